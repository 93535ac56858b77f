"""Finding every problem of a set at once, and repairing a data directory by leaving the bad entries out."""

import itertools
import logging
import shutil
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from kikitori.base.errors import KikitoriError
from kikitori.base.options import DataOptions, FeatureOptions
from kikitori.io.datadir import Utterance, has_table, is_label_table, write_speaker_tables
from kikitori.io.files import write_lines
from kikitori.io.sets import read_source
from kikitori.io.sets.files import is_data_dir
from kikitori.io.text import Row, read_rows
from kikitori.jobs.runner import Jobs
from kikitori.lang.lexicon import Lexicon
from kikitori.lang.normaliser import Normaliser
from kikitori.lang.writing import Writing
from kikitori.prepare.audio_checks import CheckedSet, check_audio
from kikitori.prepare.sets import shortest_of
from kikitori.prepare.transcripts import respell, unknown_words

_CORE_TABLES = ("wav.scp", "text", "segments", "utt2spk", "spk2utt")


@dataclass
class Findings:
    problems: list[str] = field(default_factory=list)
    usable: CheckedSet | None = None  # None if some file could not be read at all
    wordless: list[Utterance] = field(default_factory=list)  # only tags: not used, but no fault
    unknown: Counter[str] = field(default_factory=Counter)


def validate(
    source: Path,
    lexicon: Lexicon | None,
    options: DataOptions,
    features: FeatureOptions,
    states: int,
    jobs: Jobs,
    log: Path,
) -> Findings:
    findings = Findings()
    for name in _tables(source) if is_data_dir(source) else ():
        try:
            list(read_rows(source / name, options.encoding))
        except KikitoriError as error:
            findings.problems.append(str(error))
    if findings.problems:
        return findings
    problems = findings.problems
    data = read_source(source, options, problems)
    writing = Writing(options.language, options.letters)
    hints = (word for words in data.transcripts.values() for word in words)
    spoken = respell(data, Normaliser(writing, lexicon, hints), source)
    if lexicon:
        findings.unknown = unknown_words(spoken.transcripts.values(), lexicon)
    checked = check_audio(spoken, shortest_of(lexicon, states, features), jobs, log, problems, thorough=True)
    reported = {problem.partition(": ")[0] for problem in problems}
    problems += [
        f"{why}; {key} is skipped."
        for key, why in checked.data.skipped.items()
        if why.partition(": ")[0] not in reported
    ]
    findings.usable, findings.wordless = checked, [u for u in data.utterances if u.key not in spoken.transcripts]
    return findings


def repair(folder: Path, usable: Sequence[Utterance], encoding: str) -> int:
    """Rewrite the tables sorted and in UTF-8, with the user's own lines for the usable utterances; returns how many.

    An id that has two different lines is left out, since nothing says which is right. The originals go to .backup/.
    """
    tables: dict[str, dict[str, list[Row]]] = {name: defaultdict(list) for name in _tables(folder) if name != "spk2utt"}
    for name, table in tables.items():
        for row in read_rows(folder / name, encoding):
            table[row.fields[0]].append(row)
    torn = {
        name: {key for key, rows in table.items() if any(r.fields != rows[0].fields for r in rows)}
        for name, table in tables.items()
    }
    doubtful = {key for name in ("text", "segments", "utt2spk") for key in torn.get(name, ())}
    kept = [u for u in usable if u.key not in doubtful and u.clip.recording not in torn["wav.scp"]]
    if not kept:
        raise KikitoriError(
            f"{folder}: no utterance is usable, so nothing was changed. Correct the problems above first."
        )
    _back_up(folder, [folder / f"{name}{ending}" for name in (*tables, "spk2utt") for ending in ("", ".gz")])
    for name, table in tables.items():
        keys: Collection[str] = {
            u.clip.recording if name == "wav.scp" else u.speaker if name.startswith("spk2") else u.key for u in kept
        }
        write_lines(
            folder / name, (table[key][0].text for key in sorted(table) if key in keys and key not in torn[name])
        )
    write_speaker_tables(folder, {u.key: u.speaker for u in kept})
    for name in (*tables, "spk2utt"):
        (folder / f"{name}.gz").unlink(missing_ok=True)
    return len(kept)


def _back_up(folder: Path, paths: Sequence[Path]) -> None:
    backup = next(path for number in itertools.count(1) if not (path := folder / ".backup" / str(number)).exists())
    backup.mkdir(parents=True)
    for path in filter(Path.is_file, paths):
        shutil.copy2(path, backup)
    logging.getLogger(__name__).info("%s: the tables that were here are kept in %s.", folder, backup)


def _tables(folder: Path) -> list[str]:
    names = {path.name.removesuffix(".gz") for path in folder.iterdir()}
    return [name for name in _CORE_TABLES if has_table(folder, name)] + sorted(filter(is_label_table, names))
