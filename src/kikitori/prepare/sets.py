"""Writing one checked data directory."""

import logging
from collections.abc import Mapping
from pathlib import Path

from kikitori.errors import KikitoriError
from kikitori.io.datadir import (
    DataDir,
    Utterance,
    check_losses,
    is_label_table,
    read_label_tables,
    write_data_dir,
)
from kikitori.io.files import write_lines
from kikitori.io.folder import is_data_dir, read_source
from kikitori.io.text import write_table
from kikitori.jobs.runner import Jobs
from kikitori.lang.lexicon import Lexicon
from kikitori.options import DataOptions, FeatureOptions
from kikitori.prepare.audio_checks import CheckedSet, check_audio, shortest_seconds
from kikitori.prepare.backup import claim_folder
from kikitori.prepare.label_sheets import read_label_sheet
from kikitori.prepare.transcripts import respell

log = logging.getLogger(__name__)

SET_FILES = ("wav.scp", "text", "segments", "utt2*", "spk2*", "span2*", "feats.scp", "cmvn.scp", "skipped", "oov.txt")


def read_set(source: Path, folder: Path, options: DataOptions) -> DataDir:
    """`folder` is where the set is going to be written."""
    if folder.resolve() == source.resolve() and not is_data_dir(source):
        raise KikitoriError(f"{source}: the tables would be written among your recordings. Use another --work.")
    data = read_source(source, options.encoding, None if options.channel < 0 else options.channel, options.pipes)
    if not data.transcripts:
        raise KikitoriError(
            f"{source} has no transcripts. Write 'utterance word word ...' on each line of a file named text, "
            "or put NAME.txt beside each recording."
        )
    return data


def prepare_set(
    data: DataDir,
    source: Path,
    folder: Path,
    lexicon: Lexicon,
    options: DataOptions,
    features: FeatureOptions,
    states: int,
    jobs: Jobs,
    sheet: Path | None = None,
) -> DataDir:
    """`states` in a phone's HMM, with the frame sizes, decide whether a transcript can fit its audio.

    `sheet` is a spreadsheet with more labels for the set.
    """
    data, unknown = respell(data, lexicon, source, strict=bool(options.lexicon))
    lengths = lexicon.phones_per_word()

    def shortest(utterance: Utterance) -> float:
        return shortest_seconds(lengths[lexicon.encode(utterance.words)].sum(), states, features)

    checked = check_audio(data, shortest, jobs, folder / "log" / "check")
    labels = read_label_tables(source, options.encoding) if source.is_dir() else {}
    if sheet:
        labels |= read_label_sheet(sheet, data.speakers, options.encoding)
    claim_folder(folder, SET_FILES, holds_source=folder.resolve() == source.resolve())
    write_table(folder / "skipped", checked.data.skipped)
    check_losses(folder / "skipped", checked.data.skipped, len(data.transcripts.keys() | data.skipped.keys()))
    write_checked_set(folder, checked)
    write_labels(folder, labels)
    write_lines(folder / "oov.txt", (f"{word} {count}" for word, count in unknown.most_common()))
    speakers = len({utterance.speaker for utterance in checked.data.utterances})
    outside = f"; {unknown.total()} words outside the lexicon, listed in oov.txt" if unknown else ""
    minutes = sum(checked.seconds.values()) / 60
    log.info(
        "%s: %d utterances, %d speakers, %.1f minutes%s.", folder.name, len(checked.seconds), speakers, minutes, outside
    )
    return checked.data


def write_labels(folder: Path, tables: Mapping[str, Mapping[str, str]]) -> None:
    """In place of the label tables that were there."""
    for path in folder.iterdir():
        if is_label_table(path.name):
            path.unlink()
    for name, table in tables.items():
        write_table(folder / name, table)


def write_checked_set(folder: Path, checked: CheckedSet) -> None:
    write_data_dir(folder, checked.data)
    write_table(folder / "utt2dur", {key: f"{seconds:.3f}" for key, seconds in checked.seconds.items()})
    write_table(folder / "utt2sample_rate", checked.rates)
