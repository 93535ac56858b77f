"""Scoring one decode: `wer` and its details from hyp.txt, and `wer_best` from the lattices."""

import itertools
import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from kikitori.decode.hypotheses import hypothesis
from kikitori.decode.lattice import Weights, read_lattices
from kikitori.errors import examples
from kikitori.io.files import write_lines
from kikitori.io.text import read_rows, read_transcripts
from kikitori.jobs.runner import Jobs
from kikitori.jobs.sharding import split_evenly
from kikitori.options import ScoreOptions
from kikitori.score.errors import ErrorCounts, aligned_pairs, count_errors, edit_operations, sum_counts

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


def utterance_errors(references: Transcripts, hypotheses: Transcripts) -> dict[str, ErrorCounts]:
    """Joined by id. The words of an utterance without a hypothesis are deletions."""
    return {key: count_errors(edit_operations(words, hypotheses.get(key, ()))) for key, words in references.items()}


def summary_lines(errors: Mapping[str, ErrorCounts], hypotheses: Transcripts, unit: str = "WER") -> list[str]:
    wrong, missing = sum(counts.errors > 0 for counts in errors.values()), len(errors.keys() - hypotheses.keys())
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
        log.warning("%s: no hypothesis for %s; the words count as deletions.", folder, examples(missing))
    by_speaker = defaultdict(list)
    details = []
    for key in sorted(errors):
        by_speaker[reference.speakers[key]].append(errors[key])
        said, heard = reference.transcripts[key], hypotheses.get(key, ())
        pairs = aligned_pairs(said, heard, edit_operations(said, heard))
        columns = [(a or "***", b or "***", "C" if a == b else "S" if a and b else "D" if a else "I") for a, b in pairs]
        for row, name in enumerate(("ref", "hyp", "op ")):
            details.append(f"{key} {name} {' '.join(c[row].ljust(max(map(len, c))) for c in columns)}".rstrip())
        details.append(f"{key} {errors[key].line(reference.unit)}")
    write_lines(folder / "per_utt", details)
    groups = errors_by_label(errors, reference)
    write_lines(
        folder / "per_label", (f"{name} {value} {own.line(reference.unit)}" for (name, value), own in groups.items())
    )
    write_lines(
        folder / "per_spk", (f"{s} {sum_counts(by_speaker[s]).line(reference.unit)}" for s in sorted(by_speaker))
    )
    write_lines(folder / reference.unit.lower(), [*summary_lines(errors, hypotheses, reference.unit), *reference.notes])
    return errors


def errors_by_label(errors: Mapping[str, ErrorCounts], reference: Reference) -> dict[tuple[str, str], ErrorCounts]:
    """By (label, value), for the labels that have few enough values to form groups."""
    groups = defaultdict(list)
    for table_name, table in reference.labels.items():
        level, _, name = table_name.partition("2")
        if level != "span" and len(set(table.values())) <= _MAX_GROUPS:
            for key, counts in errors.items():
                groups[name, table.get(key if level == "utt" else reference.speakers[key], "unknown")].append(counts)
    return {group: sum_counts(groups[group]) for group in sorted(groups)}


def score_grid(
    folder: Path, reference: Reference, options: ScoreOptions, minimise_risk: bool, jobs: Jobs
) -> tuple[Weights, ErrorCounts] | None:
    """Write wer_grid and wer_best. None if the decode has no lattices."""
    archives = sorted(folder.absolute().glob("lat.*.npz"))
    if not archives:
        return None
    grid = [Weights(*point) for point in itertools.product(options.lm_weights, options.word_penalties)]
    words = [row.fields[0] for row in read_rows(folder / "words.txt")]
    shared = {"references": reference.transcripts, "words": words, "grid": grid, "minimise_risk": minimise_risk}
    shards = split_evenly(archives, [path.stat().st_size for path in archives], jobs.count)
    parts = jobs.map(folder / "log" / "score", _score_lattices, [{"archives": shard, **shared} for shard in shards])
    found = {key: row for part in parts for key, row in part.items()}
    deleted = sum(len(words) for key, words in reference.transcripts.items() if key not in found)
    totals = [
        sum_counts([ErrorCounts(deleted, 0, deleted), *(row[i] for row in found.values())]) for i in range(len(grid))
    ]
    lines = [
        f"{counts.line(reference.unit)} lm_weight {weights.lm_weight:g} word_penalty {weights.word_penalty:g}"
        for weights, counts in zip(grid, totals, strict=True)
    ]
    best = min(range(len(grid)), key=lambda i: totals[i].errors)
    note = "The best of the grid on this test set, and so an optimistic figure."
    write_lines(folder / f"{reference.unit.lower()}_grid", [*lines, *reference.notes])
    write_lines(folder / f"{reference.unit.lower()}_best", [lines[best], note, *reference.notes])
    return grid[best], totals[best]


def _score_lattices(
    archives: Sequence[Path],
    references: Transcripts,
    words: Sequence[str],
    grid: Sequence[Weights],
    minimise_risk: bool,
) -> dict[str, list[ErrorCounts]]:
    found = {}
    for archive in archives:
        for key, lattice in read_lattices(archive).items():
            if key in references:
                heard = [tuple(hypothesis(lattice, weights, minimise_risk).tolist()) for weights in grid]
                counts = {h: count_errors(edit_operations(references[key], [words[w] for w in h])) for h in set(heard)}
                found[key] = [counts[own] for own in heard]
    return found
