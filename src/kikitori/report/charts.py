"""The report's charts, each as the text of an SVG file."""

import io
import math
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from kikitori.decode.systems import CHAIN
from kikitori.io.text import parse_level
from kikitori.io.tsv import read_tsv
from kikitori.report.plots import draw_bars, draw_lines, panels
from kikitori.score.errors import sum_counts
from kikitori.score.results import Result
from kikitori.score.scoring import Reference

_MAX_STEPS = 12  # more values of a label than this are put into bins
_CLEAN_AND_DRY = {"snr": "inf", "t60": "0"}


def systems_chart(rows: Sequence[Mapping[str, str]]) -> str:
    """From rows of results.tsv."""
    sets, systems = (list(dict.fromkeys(row[column] for row in rows)) for column in ("set", "system"))
    cells = {(row["system"], row["set"]): row for row in rows}
    values = {
        column: {
            system: [float(cells.get((system, name), {}).get(column) or "nan") for name in sets] for system in systems
        }
        for column in ("wer", "wer_low", "wer_high")
    }
    figure, (axes,) = panels(1, size=(min(11.0, 5.0 + 0.2 * len(sets) * len(systems)), 3.4))
    intervals = {system: (values["wer_low"][system], values["wer_high"][system]) for system in systems}
    draw_bars(axes, sets, values["wer"], "", "WER %", intervals)
    return _svg(figure)


def label_chart(results: Sequence[Result], references: Mapping[str, Reference], label: str, axis: str) -> str:
    """Error against `label` (snr or t60), over the test sets that have it; empty if none has.

    A set with neither label counts as clean and dry.
    """
    table = f"utt2{label}"
    if not any(table in reference.labels for reference in references.values()):
        return ""
    scored = []
    for result in results:
        labels = references[result.test_set].labels
        default = "" if {"utt2snr", "utt2t60"} & labels.keys() else _CLEAN_AND_DRY[label]
        for key, counts in result.utterances.items():
            if (level := parse_level(labels.get(table, {}).get(key, default))) is not None:
                scored.append((result.system, level, counts))
    levels = sorted({level for _, level, _ in scored} - {math.inf})
    if not levels:
        return ""
    step = (levels[-1] - levels[0]) / _MAX_STEPS if len(levels) > _MAX_STEPS else 0
    clean = levels[-1] + 10
    groups = defaultdict(list)
    for system, level, counts in scored:
        groups[system, clean if level == math.inf else round(level / step) * step if step else level].append(counts)
    figure, (axes,) = panels(1, size=(5.8, 3.6))
    draw_lines(axes, [(*group, sum_counts(counts).rate) for group, counts in groups.items()], "", axis, "WER %")
    ticks = sorted({level for _, level in groups})
    axes.set_xticks(ticks, ["clean" if tick == clean else f"{tick:.3g}" for tick in ticks])
    return _svg(figure)


def training_chart(exp: Path) -> str:
    curves = {name: read_tsv(exp / name / "passes.tsv") for name in CHAIN if (exp / name / "passes.tsv").exists()}
    if not curves:
        return ""
    figure, axes = panels(len(curves), size=(2.2, 2.2), fitted=False)  # fitting would take longer than all the scoring
    figure.subplots_adjust(0.3 / len(curves), 0.22, 0.99, 0.86, wspace=0.45)
    for panel, (name, rows) in zip(axes, curves.items(), strict=True):
        points = [(name, n, float(row.get("objective") or row["log_likelihood"])) for n, row in enumerate(rows, 1)]
        draw_lines(panel, points, name, "pass", "")
        panel.locator_params(nbins=4)
    return _svg(figure)


def _svg(figure: Figure) -> str:
    """The browser sets the text, so it does not matter which scripts matplotlib's own font lacks."""
    text = io.StringIO()
    with warnings.catch_warnings(), matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "kikitori"}):
        warnings.simplefilter("ignore", UserWarning)
        figure.savefig(text, format="svg", metadata={"Date": None})
    return text.getvalue()
