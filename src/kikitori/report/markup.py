"""Pieces of HTML. Whatever is not `Html` already is escaped, so that a word or an id always stays text."""

import base64
import html
from collections.abc import Iterable, Sequence

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 72em; margin: 2em auto; padding: 0 1em; color: #222 }
h2 { margin-top: 1.8em; border-bottom: 1px solid #ddd } nav a { margin-right: 1em; white-space: nowrap }
table { border-collapse: collapse; margin: .6em 0; font-variant-numeric: tabular-nums }
th, td { padding: .2em .8em; text-align: left; border-bottom: 1px solid #eee; vertical-align: top }
small { display: block; color: #666; white-space: nowrap } img { max-width: 100% }
audio { height: 2em; width: 16em } .wide { overflow-x: auto } summary { cursor: pointer }
.note { background: #fff4d6; padding: .5em 1em } .pair { display: inline-block; margin: 0 .15em .4em; padding: 0 .2em }
.pair span { display: block } .wrong { background: #fde0dc; border-radius: 3px }
"""


class Html(str):
    """Text that is markup already."""


def join(parts: Iterable[object]) -> Html:
    return Html("".join(part if isinstance(part, Html) else html.escape(str(part)) for part in parts))


def tag(name: str, *content: object, **attributes: str) -> Html:
    """A trailing _ is dropped from an attribute's name, as in class_."""
    written = "".join(f' {key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items())
    return Html(f"<{name}{written}>{join(content)}</{name}>")


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> Html:
    lines = [tag("tr", *(tag("td", cell) for cell in row)) for row in rows]
    return tag("div", tag("table", tag("tr", *(tag("th", cell) for cell in header)), *lines), class_="wide")


def picture(svg: str, description: str) -> Html:
    """As an image, in which no script can run and no id can clash with another picture's."""
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg.encode()).decode()}"
    return Html(f'<img alt="{html.escape(description)}" src="{source}">' if svg else "")


def page(title: str, *content: object) -> str:
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    body = tag("body", tag("h1", title), *content)
    return (
        f'<!doctype html><html lang="en"><head>{head}{tag("title", title)}<style>{_STYLE}</style></head>{body}</html>'
    )
