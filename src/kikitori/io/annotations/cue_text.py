"""The text of a subtitle: its markup, entities and voices."""

import html
import re
from collections import defaultdict
from html.entities import html5

# Only what the formats define is markup: <noise> and "a < b" are text.
_MARKUP = re.compile(
    r"(</?(?:[bciusv]|br|em|font|lang|rt|ruby|span|strong)(?:[.\s][^<>]*+|/)?>|<\d[\d:.]*+>|\{\\[^{}]*+\}|\{/?[biu]\})",
    re.IGNORECASE,
)
_TAG = re.compile(r"<(/?\w+)\S*?(?:\s(.*))?>", re.DOTALL)
_ENTITY = re.compile(r"&(#[0-9]{1,7};|#[xX][0-9a-fA-F]{1,6};|\w{1,32};)")


def voices(text: str) -> dict[str, list[str]]:
    """The lines that each voice says, as plain text. What stands outside any voice is under ""."""
    said: dict[str, list[str]] = defaultdict(list)
    voice, reading = "", False
    for number, piece in enumerate(_MARKUP.split(text)):
        if number % 2 == 0:
            said[voice].append("" if reading else piece)
        elif tag := _TAG.fullmatch(piece):
            name = tag[1].lower()
            if name in ("v", "/v"):
                said[voice].append(" ")
                voice = " ".join(_unescaped(tag[2] or "").split()) if name == "v" else ""
            elif name == "br":
                said[voice].append("\n")
            elif name in ("rt", "/rt", "/ruby"):  # ruby text gives the reading of words that are there already
                reading = name == "rt"
    plain = {voice: _unescaped("".join(pieces)).split("\n") for voice, pieces in said.items()}
    return {voice: spoken for voice, lines in plain.items() if (spoken := [s.strip() for s in lines if s.strip()])}


def _unescaped(text: str) -> str:
    return _ENTITY.sub(
        lambda match: html.unescape(match[0]) if match[1][0] == "#" else html5.get(match[1], match[0]), text
    )


def escaped(line: str, webvtt: bool) -> str:
    """SubRip has no escapes of its own and not every player takes HTML's, so it gets them only where it must."""
    line = html.escape(line, quote=False) if webvtt else _ENTITY.sub(r"&amp;\1", line).replace("-->", "--&gt;")
    return _MARKUP.sub(lambda match: html.escape(match[0], quote=False).replace("{", "&#123;"), line)
