"""Scoring one decode: `wer` and its details, from hyp.txt."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from kikitori.io.files import listed, write_lines
from kikitori.io.readings import read_readings
from kikitori.io.text import read_transcripts
from kikitori.score.alternatives import closest_reference
from kikitori.score.errors import (
    ErrorCounts,
    aligned_pairs,
    character_errors,
    count_errors,
    edit_operations,
    sum_counts,
)

log = logging.getLogger(__name__)

SYNTHETIC_NOTE = "Synthetic speech: these figures say nothing about accuracy on real voices."

_MAX_GROUPS = 30

Transcripts = Mapping[str, Sequence[str]]


@dataclass(frozen=True)
class Reference:
    transcripts: Transcripts
    speakers: Mapping[str, str]
    labels: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # utt2* and spk2* tables
    unit: str = "WER"  # or "PER"
    synthetic: bool = False

    @property
    def notes(self) -> list[str]:
        return [SYNTHETIC_NOTE] if self.synthetic else []


def closest_transcripts(folder: Path, hypotheses: Transcripts) -> Transcripts:
    """Those of a set under data/. A number is right in any way that it can be spoken."""
    closest = {key: closest_reference(slots, hypotheses.get(key, ())) for key, slots in read_readings(folder).items()}
    return {**read_transcripts(folder / "text"), **closest}


def utterance_errors(references: Transcripts, hypotheses: Transcripts) -> dict[str, ErrorCounts]:
    """Joined by id. The words of an utterance without a hypothesis are deletions."""
    return {key: count_errors(edit_operations(words, hypotheses.get(key, ()))) for key, words in references.items()}


def total_character_errors(references: Transcripts, hypotheses: Transcripts) -> ErrorCounts:
    return sum_counts(character_errors(words, hypotheses.get(key, ())) for key, words in references.items())


def score_characters(folder: Path, reference: Reference) -> ErrorCounts:
    """Write cer."""
    counts = total_character_errors(reference.transcripts, read_transcripts(folder / "hyp.txt"))
    write_lines(folder / "cer", [counts.line("CER"), *reference.notes])
    return counts


def summary_lines(errors: Mapping[str, ErrorCounts], hypotheses: Transcripts, unit: str = "WER") -> list[str]:
    wrong = sum(counts.errors > 0 for counts in errors.values())
    missing = len(errors.keys() - hypotheses.keys())
    return [
        sum_counts(errors.values()).line(unit),
        f"%SER {100 * wrong / max(len(errors), 1):.2f} [ {wrong} / {len(errors)} ]",
        f"Scored {len(errors)} sentences, {missing} not present in hyp.",
    ]


def score_hypotheses(folder: Path, reference: Reference) -> dict[str, ErrorCounts]:
    """Write wer, per_spk, per_label and per_utt."""
    hypotheses = read_transcripts(folder / "hyp.txt")
    errors = utterance_errors(reference.transcripts, hypotheses)
    if missing := sorted(errors.keys() - hypotheses.keys()):
        log.warning(
            "%s: no hypothesis for %s; the words count as deletions.", folder, listed(missing, folder / "missing")
        )
    by_speaker = defaultdict(list)
    details = []
    for key in sorted(errors):
        by_speaker[reference.speakers[key]].append(errors[key])
        said, heard = reference.transcripts[key], hypotheses.get(key, ())
        details += [f"{key} {line}".rstrip() for line in _side_by_side(said, heard)]
        details.append(f"{key} {errors[key].line(reference.unit)}")
    write_lines(folder / "per_utt", details)
    groups = errors_by_label(errors, reference)
    write_lines(
        folder / "per_label",
        (f"{name} {value} {counts.line(reference.unit)}" for (name, value), counts in groups.items()),
    )
    write_lines(
        folder / "per_spk", (f"{s} {sum_counts(by_speaker[s]).line(reference.unit)}" for s in sorted(by_speaker))
    )
    write_lines(folder / reference.unit.lower(), [*summary_lines(errors, hypotheses, reference.unit), *reference.notes])
    return errors


def _side_by_side(said: Sequence[str], heard: Sequence[str]) -> Iterator[str]:
    """Three lines in columns: the reference, the hypothesis, and the letter of each operation."""
    operations = edit_operations(said, heard)
    pairs = zip(aligned_pairs(said, heard, operations), operations, strict=True)
    columns = [(word or "***", other or "***", "CSDI"[operation]) for (word, other), operation in pairs]
    for row, name in enumerate(("ref", "hyp", "op ")):
        yield " ".join([name, *(column[row].ljust(max(map(len, column))) for column in columns)])


def errors_by_label(errors: Mapping[str, ErrorCounts], reference: Reference) -> dict[tuple[str, str], ErrorCounts]:
    """By (label, value), for the labels that have few enough values to form groups."""
    groups = defaultdict(list)
    for table_name, table in reference.labels.items():
        level, _, name = table_name.partition("2")
        if level != "span" and len(set(table.values())) <= _MAX_GROUPS:
            for key, counts in errors.items():
                groups[name, table.get(key if level == "utt" else reference.speakers[key], "unknown")].append(counts)
    return {group: sum_counts(groups[group]) for group in sorted(groups)}
