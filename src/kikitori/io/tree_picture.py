"""Drawing a binary tree as SVG."""

import html
from typing import NamedTuple

_COLUMN, _ROW, _BOX_WIDTH, _BOX_HEIGHT, _MARGIN = 210, 34, 170, 24, 14
_LONGEST_LABEL = 26


class DrawnNode(NamedTuple):
    label: str
    children: tuple["DrawnNode", ...] = ()  # yes, then no
    marked: bool = False


def tree_svg(root: DrawnNode, title: str) -> str:
    """The root is at the left, and yes is the upper branch. A long label is shown in full on hovering."""
    shapes: list[str] = []
    rows, columns = 0, 0

    def place(node: DrawnNode, depth: int) -> float:
        nonlocal rows, columns
        x, columns = _MARGIN + depth * _COLUMN, max(columns, depth + 1)
        ends = [place(child, depth + 1) for child in node.children]
        rows += not ends
        y = sum(ends) / len(ends) if ends else _MARGIN + (rows + 0.5) * _ROW
        for end, answer in zip(ends, ("yes", "no"), strict=False):
            shapes.append(f'<path d="M{x + _BOX_WIDTH} {y}h10V{end}H{x + _COLUMN}" fill="none" stroke="#777"/>')
            shapes.append(f'<text x="{x + _BOX_WIDTH + 15}" y="{end - 3}" font-size="10" fill="#555">{answer}</text>')
        fill = "#fde3c0" if node.marked else "#dce9f7" if ends else "#f3f3f3"
        short = node.label if len(node.label) <= _LONGEST_LABEL else node.label[: _LONGEST_LABEL - 1] + "…"
        shapes.append(
            f'<g><title>{html.escape(node.label)}</title><rect x="{x}" y="{y - _BOX_HEIGHT / 2}" width="{_BOX_WIDTH}" '
            f'height="{_BOX_HEIGHT}" rx="4" fill="{fill}" stroke="#999"/><text x="{x + _BOX_WIDTH / 2}" y="{y + 4}" '
            f'text-anchor="middle">{html.escape(short)}</text></g>'
        )
        return y

    place(root, 0)
    width, height = max(columns * _COLUMN, 8 * len(title)), 2 * _MARGIN + (rows + 1) * _ROW
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" '
        f'font-family="sans-serif" font-size="11"><rect width="100%" height="100%" fill="white"/>'
        f'<text x="{_MARGIN}" y="{_MARGIN + 10}" font-size="13">{html.escape(title)}</text>{"".join(shapes)}</svg>'
    )
