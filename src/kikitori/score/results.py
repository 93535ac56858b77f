"""All the scores of a run in one place: RESULTS for people, results.tsv for programs."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from kikitori.decode.lattice import Weights
from kikitori.io.files import write_lines
from kikitori.io.tsv import write_tsv
from kikitori.score.errors import ErrorCounts, sum_counts
from kikitori.score.scoring import SYNTHETIC_NOTE


@dataclass(frozen=True)
class Result:
    system: str
    test_set: str
    utterances: dict[str, ErrorCounts]
    best: tuple[Weights, ErrorCounts] | None
    phones: ErrorCounts | None = None

    @property
    def counts(self) -> ErrorCounts:
        return sum_counts(self.utterances.values())


def write_results(exp: Path, results: Sequence[Result], final: str, synthetic: bool) -> None:
    write_tsv(exp / "results.tsv", [_row(result, final, synthetic) for result in results])
    table = _table(results, final) + ([SYNTHETIC_NOTE] if synthetic else [])
    lines = [f"{result.counts.line()} exp/{result.system}/decode_{result.test_set}/wer" for result in results]
    write_lines(exp / "RESULTS", [*table, "", *lines])


def _row(result: Result, final: str, synthetic: bool) -> dict[str, object]:
    counts = result.counts
    weights, best = result.best or (None, None)
    return {
        "system": result.system,
        "set": result.test_set,
        "wer": f"{counts.rate:.2f}",
        "errors": counts.errors,
        **counts._asdict(),
        "wer_best": f"{best.rate:.2f}" if best else "",
        "best_lm_weight": f"{weights.lm_weight:g}" if weights else "",
        "best_word_penalty": f"{weights.word_penalty:g}" if weights else "",
        "per": f"{result.phones.rate:.2f}" if result.phones else "",
        "final": "yes" if result.system == final else "no",
        "speech": "synthetic" if synthetic else "real",
    }


def _table(results: Sequence[Result], final: str) -> list[str]:
    cells = {
        (r.system, r.test_set): f"{r.counts.rate:.2f}" + (f" ({r.best[1].rate:.2f})" if r.best else "") for r in results
    }
    systems, sets = (list(dict.fromkeys(key[side] for key in cells)) for side in (0, 1))
    rows = [["system", *sets]]
    rows += [[s + " (final)" * (s == final), *(cells.get((s, name), "-") for name in sets)] for s in systems]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    aligned = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
    return ["Word error rate in percent. In brackets wer_best, whose weights are tuned on the test set.", *aligned]
