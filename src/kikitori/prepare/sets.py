"""Writing one checked data directory."""

import dataclasses
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from kikitori.base.errors import EXAMPLES, KikitoriError, counted
from kikitori.base.options import DataOptions, FeatureOptions
from kikitori.io.corrections import write_corrections
from kikitori.io.datadir import (
    KALDI_KIND,
    DataDir,
    Utterance,
    check_losses,
    in_kaldi_order,
    is_label_table,
    write_data_dir,
)
from kikitori.io.files import write_lines
from kikitori.io.problems import silent_row, write_problems
from kikitori.io.readings import write_readings
from kikitori.io.sets import SourceSet, read_source
from kikitori.io.text import read_numbers, write_table
from kikitori.jobs.runner import Jobs
from kikitori.lang.lexicon import Lexicon
from kikitori.lang.normaliser import Normaliser
from kikitori.prepare.audio_checks import CheckedSet, check_audio, shortest_seconds
from kikitori.prepare.joining import join_sets
from kikitori.prepare.label_sheets import read_label_sheet
from kikitori.prepare.transcripts import respell, unknown_words

log = logging.getLogger(__name__)

MEASURED_FILES = ("utt2dur", "utt2sample_rate", "skipped", "oov.txt", "problems.tsv", "readings.json")


def read_set(sources: Sequence[Path], options: DataOptions) -> DataDir:
    """Of one source, or of several to train on."""
    return join_sets({source: _read_transcribed(source, options) for source in sources})


def _read_transcribed(source: Path, options: DataOptions) -> SourceSet:
    data = read_source(source, options)
    if not data.transcripts:
        reasons = "".join(f"{reason}.\n" for reason in list(data.skipped.values())[:EXAMPLES])
        raise KikitoriError(
            f"{reasons}{source} has no transcripts. Put a .txt, TextGrid, ELAN or subtitle file beside each recording, "
            "or a table with the columns 'file' and 'text' in the folder."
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
    data = respell(data, Normaliser.of(lexicon), folder.name)
    if not data.transcripts:
        raise KikitoriError(f"{source}: its transcripts hold only tags. Check them, and any --tier.")
    unknown = unknown_words(
        data.transcripts.values(), lexicon, source if options.lexicon and not lexicon.spelled else None
    )
    sheet_labels = read_label_sheet(sheet, data.speakers, options.encoding) if sheet else {}
    data = dataclasses.replace(data, labels=data.labels | sheet_labels)
    if data.kind != KALDI_KIND:  # those ids are the user's
        data = in_kaldi_order(data)
    checked = check_audio(data, shortest_of(lexicon, states, features), jobs, folder / "log" / "check")
    write_table(folder / "skipped", {key: " ".join(why.split()) for key, why in checked.data.skipped.items()})
    write_problems(folder / "problems.tsv", map(silent_row, checked.silent))
    check_losses(folder / "skipped", checked.data.skipped, len(data.transcripts.keys() | data.skipped.keys()))
    write_checked_set(folder, checked)
    write_labels(folder, data.labels)
    write_lines(folder / "oov.txt", (f"{word} {count}" for word, count in unknown.most_common()))
    outside = f"; {counted(unknown.total(), 'word')} outside the lexicon, listed in oov.txt" if unknown else ""
    log.info("%s: %s%s.", folder.name, summary(checked, "utterance"), outside)
    return checked.data


def shortest_of(lexicon: Lexicon | None, states: int, features: FeatureOptions) -> Callable[[Utterance], float]:
    """The least audio that an utterance's words can fit. Without a lexicon, each counts as one phone."""
    if lexicon is None:
        return lambda utterance: shortest_seconds(len(utterance.words), states, features)
    lengths = lexicon.phones_per_word()
    return lambda utterance: shortest_seconds(lengths[lexicon.encode(utterance.words)].sum(), states, features)


def summary(checked: CheckedSet, noun: str, plural: str = "") -> str:
    utterances, speakers = checked.data.utterances, len(set(checked.data.speakers.values()))
    words = counted(sum(len(utterance.words) for utterance in utterances), "word")
    minutes = sum(checked.seconds.values()) / 60
    return f"{counted(len(utterances), noun, plural)}, {counted(speakers, 'speaker')}, {minutes:.1f} minutes, {words}"


def write_labels(folder: Path, tables: Mapping[str, Mapping[str, str]]) -> None:
    """In place of the label tables that were there."""
    for path in folder.iterdir():
        if is_label_table(path.name):
            path.unlink()
    for name, table in tables.items():
        write_table(folder / name, table)


def write_checked_set(folder: Path, checked: CheckedSet) -> None:
    write_data_dir(folder, checked.data)
    write_readings(folder, checked.data.readings)
    corrected = {
        u.key: [word.on_clock(u.clip.start) for word in u.earlier] for u in checked.data.utterances if u.earlier
    }
    write_corrections(folder, corrected)
    write_table(folder / "utt2dur", {key: f"{seconds:.3f}" for key, seconds in checked.seconds.items()})
    write_table(folder / "utt2sample_rate", checked.rates)


def has_same_tables(source: Path, checked: Path) -> bool:
    """Did checking the data directory `source` into the folder `checked` leave every table as it was?"""

    def tables(folder: Path) -> dict[str, bytes]:
        names = {"wav.scp", "text", "segments", "utt2spk"} | set(filter(is_label_table, os.listdir(folder)))  # noqa: PTH208
        return {name: (folder / name).read_bytes() for name in names if (folder / name).is_file()}

    return tables(source) == tables(checked)


def read_checked_set(folder: Path, data: DataDir) -> CheckedSet:
    """With the lengths and rates that were written for it."""
    rates = {key: int(rate) for key, rate in read_numbers(folder / "utt2sample_rate").items()}
    return CheckedSet(data, read_numbers(folder / "utt2dur"), rates)
