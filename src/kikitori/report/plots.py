"""Line and bar charts in one style, without a display."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

Point = tuple[str, float, float]  # the name of its line, x and y
_MARKERS = "os^Dv<>PX"


def panels(
    count: int, columns: int = 0, size: tuple[float, float] = (4.6, 3.4), fitted: bool = True
) -> tuple[Figure, list[Axes]]:
    columns = columns or count
    rows = max(1, -(-count // columns))
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained" if fitted else None)
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def draw_lines(axes: Axes, points: Iterable[Point], title: str, x: str, y: str, log_x: bool = False) -> None:
    """A line through the points of each name. `x` and `y` label the axes."""
    lines = defaultdict(list)
    for name, *place in points:
        lines[name].append(place)
    for index, (name, places) in enumerate(lines.items()):
        xs, ys = zip(*sorted(places), strict=True)
        axes.plot(xs, ys, marker=_MARKERS[index % len(_MARKERS)], markersize=4, label=_plain(name))
    if log_x:
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:.0f}")
    _label(axes, title, x, y)


def draw_bars(
    axes: Axes,
    groups: Sequence[str],
    series: Mapping[str, Sequence[float]],
    title: str,
    y: str,
    intervals: Mapping[str, tuple[Sequence[float], Sequence[float]]] | None = None,
) -> None:
    """A bar in each group for each of the series. `intervals` are the lows and highs of each series."""
    width = 0.8 / len(series)
    for index, (name, values) in enumerate(series.items()):
        places = [place + (index + 0.5) * width - 0.4 for place in range(len(groups))]
        axes.bar(places, values, width, label=_plain(name))
        if intervals:
            axes.vlines(places, *intervals[name], color="black", linewidth=0.8)
    axes.set_xticks(range(len(groups)), [_plain(group) for group in groups], fontsize=8)
    _label(axes, title, "", y)


def _label(axes: Axes, title: str, x: str, y: str) -> None:
    axes.set(title=_plain(title), xlabel=x, ylabel=y, axisbelow=True)
    axes.grid(alpha=0.3)
    if len(axes.get_legend_handles_labels()[0]) > 1:
        axes.legend(fontsize=7, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)  # beside what it explains


def _plain(text: str) -> str:
    """Between dollar signs matplotlib would read mathematics."""
    return text.replace("$", r"\$")
