"""For models that have no way back to the mel domain: training again on convolved audio, with the clean alignments."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

from kikitori.augment.plan import Condition, Copy
from kikitori.augment.render import write_copies
from kikitori.base.options import LdaOptions, MergedOptions, MmiOptions, SatOptions, TreeOptions
from kikitori.features.extract import extract_set
from kikitori.hmm.model import Model
from kikitori.io.audio import Clip
from kikitori.io.datadir import read_data_dir, read_label_tables
from kikitori.io.text import parse_number, read_table
from kikitori.methods.mmi import make_lattices, train_mmi
from kikitori.train.dataset import Dataset, load_dataset
from kikitori.train.trainer import Trainer


def dry_originals(source: Path) -> set[str]:
    """Of a set that stage 1 has added copies to, the originals; or if those are gone, the copies in no room."""
    keys, times = read_table(source / "utt2spk"), read_label_tables(source).get("utt2t60", {})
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


@dataclasses.dataclass(frozen=True)
class Retraining:
    """Stages 5 to 7 over again."""

    lda: LdaOptions
    tree: TreeOptions
    merged: MergedOptions
    sat: SatOptions
    mmi: MmiOptions
    phone_sets: Sequence[frozenset[int]]

    def train(self, trainer: Trainer, aligned_by: Model, data: Dataset) -> Model:
        front_end = trainer.estimate_lda(data, aligned_by, self.lda) if self.lda.dimension else aligned_by.front_end
        model = trainer.build_tree(data, front_end, aligned_by.topology, self.tree, self.phone_sets)
        options = self.merged
        model, data = trainer.train(model, data, options, options.stc_updates, 0, options.gaussians_per_leaf, "merged")
        if self.sat.enabled:
            model, data = trainer.train_adapted(model, data, self.tree, self.phone_sets, self.sat)
        if self.mmi.enabled:
            lattices = make_lattices(trainer, model, data, self.mmi)
            model = train_mmi(trainer, model, data, lattices, self.mmi, "mmi_passes")
        return model
