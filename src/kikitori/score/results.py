"""All the scores of a run in one place: RESULTS for people, results.tsv for programs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kikitori.decode.lattice import Weights
from kikitori.decode.systems import ROVER
from kikitori.io.files import write_lines
from kikitori.io.tsv import write_tsv
from kikitori.score.errors import ErrorCounts, sum_counts
from kikitori.score.scoring import SYNTHETIC_NOTE
from kikitori.score.significance import interval, paired_p_value, poisson_interval, resampled_rates
from kikitori.train.contexts import sum_groups

_MIN_SPEAKERS = 20  # with fewer, a bootstrap of them gives intervals that are too narrow
MIN_UTTERANCES = 10  # with fewer there is no interval and no test: one would give no width, and two a false certainty

ORACLE = "oracle"  # each speaker's best member, chosen by the references; only results.tsv has it


@dataclass(frozen=True)
class Result:
    system: str
    test_set: str
    utterances: dict[str, ErrorCounts]
    best: tuple[Weights, ErrorCounts] | None = None
    phones: ErrorCounts | None = None
    characters: ErrorCounts | None = None
    speakers: Mapping[str, str] | None = None  # by utterance; one person in several conditions is one

    @property
    def counts(self) -> ErrorCounts:
        return sum_counts(self.utterances.values())

    @property
    def is_member(self) -> bool:
        return "/" in self.system


def write_results(exp: Path, results: Sequence[Result], final: str, synthetic: bool, advice: str = "") -> None:
    rows = []
    for name in dict.fromkeys(result.test_set for result in results):
        of_set = [result for result in results if result.test_set == name]
        for result, bounds in zip(of_set, uncertainty(of_set), strict=True):
            characters = f"{result.characters.rate:.2f}" if result.characters else ""
            rows.append(_row(result, final, synthetic) | bounds | {"cer": characters})
    write_tsv(exp / "results.tsv", rows)
    decoded = [result for result in results if result.system != ORACLE]
    notes = [SYNTHETIC_NOTE] * synthetic + [advice] * bool(advice)
    lines = [f"{r.counts.line()} exp/{r.system}/decode_{r.test_set}/wer" for r in decoded]
    write_lines(exp / "RESULTS", [*_summary([r for r in decoded if not r.is_member], final), *notes, "", *lines])


def uncertainty(results: Sequence[Result]) -> list[dict[str, str]]:
    """For results on one set: each one's 95% interval, and its p-value against each of the others.

    Speakers are resampled if there are enough, and otherwise utterances. With too few of those, the cells are empty.
    """
    keys = list(results[0].utterances)
    if len(keys) < MIN_UTTERANCES:
        return [
            dict.fromkeys(["wer_low", "wer_high", *(f"p_{other.system}" for other in results)], "") for _ in results
        ]
    errors = np.array([[result.utterances[key].errors for result in results] for key in keys])
    table = np.column_stack([errors, [results[0].utterances[key].words for key in keys]])
    if (speakers := results[0].speakers) and len(set(speakers.values())) >= _MIN_SPEAKERS:
        names, groups = np.unique([speakers[key] for key in keys], return_inverse=True)
        table = sum_groups(table, groups, len(names))
    rates = resampled_rates(table[:, :-1], table[:, -1]).T
    rows = []
    for result, replicates in zip(results, rates, strict=True):
        low, high = interval(replicates)
        if high - low < 0.005:  # every utterance has the same rate, as when there is no error
            low, high = poisson_interval(result.counts.errors, result.counts.words)
        row = {"wer_low": f"{low:.2f}", "wer_high": f"{high:.2f}"}
        for other, other_replicates in zip(results, rates, strict=True):
            row[f"p_{other.system}"] = f"{paired_p_value(replicates, other_replicates):.3f}"
        rows.append(row)
    return rows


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


def _summary(results: Sequence[Result], final: str) -> list[str]:
    if not results:
        return ["There is no test set, so nothing was scored."]
    words = {
        (r.system, r.test_set): f"{r.counts.rate:.2f}" + (f" ({r.best[1].rate:.2f})" if r.best else "") for r in results
    }
    characters = {(r.system, r.test_set): f"{r.characters.rate:.2f}" for r in results if r.characters}
    lines = ["Word errors in percent. The figure in brackets flatters, since its weights are tuned on the test set."]
    lines += _table(words, final)
    if final == ROVER and characters:
        lines += ["Character errors in percent.", *_table(characters, final)]
    elif of_final := [f"{rate} on {name}" for (system, name), rate in characters.items() if system == final]:
        lines.append(f"Character error rate of the final system: {', '.join(of_final)}.")
    return lines


def _table(cells: Mapping[tuple[str, str], str], final: str) -> list[str]:
    """A row for each system, and a column for each set."""
    systems, sets = (list(dict.fromkeys(key[side] for key in cells)) for side in (0, 1))
    rows = [["system", *sets]]
    for system in systems:
        rows.append([system + " (final)" * (system == final), *(cells.get((system, name), "-") for name in sets)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
