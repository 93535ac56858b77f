"""The training set as it would sound in a room, to train again on. It keeps the alignments of the clean audio."""

from pathlib import Path

from kikitori.augment.plan import Condition, Copy
from kikitori.augment.render import write_copies
from kikitori.features.extract import extract_set
from kikitori.io.audio import Clip
from kikitori.io.datadir import read_data_dir, read_label_tables
from kikitori.io.text import parse_number, read_table
from kikitori.train.dataset import Dataset, load_dataset
from kikitori.train.trainer import Trainer


def dry_originals(source: Path) -> set[str]:
    """Of a set that stage 1 has added copies to, the originals; or if those are gone, the copies in no room."""
    keys = read_table(source / "utt2spk")
    times = read_label_tables(source).get("utt2t60", {})
    origins = read_table(source / "utt2uniq") if (source / "utt2uniq").exists() else {}
    copies = {key for key, row in origins.items() if row.rest != key and row.rest in keys}
    return {key for key in keys.keys() - copies if not parse_number(times.get(key, "0"))} or keys.keys() - copies


def reverberant_copy(trainer: Trainer, data: Dataset, source: Path, response: Clip) -> Dataset:
    """The dry originals in `data` as they would sound in the room, with the alignments that they have."""
    folder = trainer.work / "data"
    if not (folder / "feats.scp").exists():
        originals = read_data_dir(source).select(dry_originals(source)).utterances
        condition = Condition(room=response.recording, room_clip=response)
        write_copies(source, folder, [Copy(u, u, condition) for u in originals], 0, trainer.jobs)
        extract_set(folder, data.options, trainer.jobs)
    return load_dataset(folder, trainer.lexicon).with_alignments(data.alignments)
