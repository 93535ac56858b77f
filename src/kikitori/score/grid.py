"""wer_best: the best of a grid of weights on the test set itself, as Kaldi reports it."""

from collections.abc import Sequence
from pathlib import Path

from kikitori.base.options import DecodeOptions, ScoreOptions
from kikitori.decode.hypotheses import grid_path, hypothesis
from kikitori.decode.lattice import Weights, read_lattices, weight_grid
from kikitori.decode.spellings import WordNames
from kikitori.io.files import write_lines
from kikitori.io.text import read_rows, read_transcripts
from kikitori.jobs.runner import Jobs
from kikitori.jobs.sharding import split_evenly
from kikitori.score.errors import ErrorCounts, count_errors, edit_operations, sum_counts
from kikitori.score.scoring import Reference, Transcripts, utterance_errors


def score_grid(
    folder: Path, reference: Reference, options: ScoreOptions, decode: DecodeOptions, jobs: Jobs
) -> tuple[Weights, ErrorCounts] | None:
    """Write wer_grid and wer_best. None if the decode has neither lattices nor hypotheses for the grid."""
    grid = weight_grid(options)
    if not grid:
        return None
    if any(folder.glob("lat.*.npz")):
        totals = _from_lattices(folder, reference.transcripts, grid, decode, jobs)
    elif all(grid_path(folder, weights).exists() for weights in grid):
        decodes = (read_transcripts(grid_path(folder, weights)) for weights in grid)
        totals = [sum_counts(utterance_errors(reference.transcripts, hypotheses).values()) for hypotheses in decodes]
    else:
        return None
    lines = [
        f"{counts.line(reference.unit)} lm_weight {weights.lm_weight:g} word_penalty {weights.word_penalty:g}"
        for weights, counts in zip(grid, totals, strict=True)
    ]
    best = min(range(len(grid)), key=lambda i: totals[i].errors)
    note = "The best of the grid on this test set, and so an optimistic figure."
    write_lines(folder / f"{reference.unit.lower()}_grid", [*lines, *reference.notes])
    write_lines(folder / f"{reference.unit.lower()}_best", [lines[best], note, *reference.notes])
    return grid[best], totals[best]


def _from_lattices(
    folder: Path, references: Transcripts, grid: Sequence[Weights], decode: DecodeOptions, jobs: Jobs
) -> list[ErrorCounts]:
    archives = sorted(folder.absolute().glob("lat.*.npz"))
    words = [row.fields[0] for row in read_rows(folder / "words.txt")]
    shared = {"references": references, "words": words, "grid": grid, "decode": decode}
    shards = split_evenly(archives, [path.stat().st_size for path in archives], jobs.count)
    parts = jobs.map(folder / "log" / "score", _score_lattices, [{"archives": shard, **shared} for shard in shards])
    found = {key: row for part in parts for key, row in part.items()}
    deleted = sum(len(words) for key, words in references.items() if key not in found)
    return [
        sum_counts([ErrorCounts(deleted, 0, deleted), *(row[i] for row in found.values())]) for i in range(len(grid))
    ]


def _score_lattices(
    archives: Sequence[Path],
    references: Transcripts,
    words: Sequence[str],
    grid: Sequence[Weights],
    decode: DecodeOptions,
) -> dict[str, list[ErrorCounts]]:
    found = {}
    for archive in archives:
        names = WordNames(words, archive)
        for key, lattice in read_lattices(archive).items():
            if key in references:
                heard = [
                    tuple(hypothesis(lattice, weights, decode.mbr, decode.min_confidence).tolist()) for weights in grid
                ]
                counts = {
                    ids: count_errors(edit_operations(references[key], [names[word] for word in ids]))
                    for ids in set(heard)
                }
                found[key] = [counts[ids] for ids in heard]
    return found
