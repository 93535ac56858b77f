"""Finding every problem of a set at once, and repairing a data directory by leaving the bad entries out."""

from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

from kikitori.errors import KikitoriError
from kikitori.io.datadir import DataDir, has_table, is_label_table, read_label_tables, write_speaker_tables
from kikitori.io.files import write_lines
from kikitori.io.folder import is_data_dir, read_source
from kikitori.io.text import Row, read_rows
from kikitori.jobs.runner import Jobs
from kikitori.lang.lexicon import Lexicon
from kikitori.lang.spelling import Spelling
from kikitori.options import DataOptions, FeatureOptions
from kikitori.prepare.audio_checks import check_audio, shortest_seconds
from kikitori.prepare.backup import claim_folder

_CORE_TABLES = ("wav.scp", "text", "segments", "utt2spk", "spk2utt")


@dataclass
class Findings:
    problems: list[str] = field(default_factory=list)
    usable: DataDir | None = None  # None if some file could not be read at all
    seconds: float = 0.0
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
    data = read_source(
        source, options.encoding, None if options.channel < 0 else options.channel, options.pipes, problems
    )
    if is_data_dir(source):
        read_label_tables(source, options.encoding, problems)
    spelling = Spelling(lexicon.words[1:] if lexicon else ())
    if lexicon:
        spelled = (spelling.spoken(word, lexicon) for words in data.transcripts.values() for word in words)
        findings.unknown.update(word for word in spelled if word and word not in lexicon.word_ids)
    lengths = lexicon.phones_per_word() if lexicon else None
    phones = {}
    for utterance in data.utterances:
        spoken = [own for word in utterance.words if (own := spelling.match(word))]
        phones[utterance.key] = (
            len(spoken) if lexicon is None or lengths is None else lengths[lexicon.encode(spoken)].sum()
        )
    checked = check_audio(
        data, lambda u: shortest_seconds(phones[u.key], states, features), jobs, log, problems, thorough=True
    )
    reported = {problem.partition(": ")[0] for problem in problems}
    problems += [
        f"{why}; {key} is skipped."
        for key, why in checked.data.skipped.items()
        if why.partition(": ")[0] not in reported
    ]
    findings.usable, findings.seconds = checked.data, sum(checked.seconds.values())
    return findings


def repair(folder: Path, usable: DataDir, encoding: str) -> int:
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
    kept = [u for u in usable.utterances if u.key not in doubtful and u.clip.recording not in torn["wav.scp"]]
    if not kept:
        raise KikitoriError(
            f"{folder}: no utterance is usable, so nothing was changed. Correct the problems above first."
        )
    claim_folder(
        folder, [f"{name}{ending}" for name in (*tables, "spk2utt") for ending in ("", ".gz")], holds_source=True
    )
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


def _tables(folder: Path) -> list[str]:
    names = {path.name.removesuffix(".gz") for path in folder.iterdir()}
    return [name for name in _CORE_TABLES if has_table(folder, name)] + sorted(filter(is_label_table, names))
