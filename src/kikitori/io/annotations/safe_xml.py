"""XML with line numbers and comments, read without expanding an entity or fetching anything."""

import re
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, TreeBuilder, tostring
from xml.parsers import expat

from kikitori.base.errors import KikitoriError
from kikitori.io.text import decode_text, read_unzipped

MAX_DEPTH = 100

_DECLARATION = re.compile(r"\A\s*+<\?xml\s[^>]*+>")
_DECLARED = re.compile(rb"""\s*+<\?xml\s[^>]{0,200}?encoding\s*=\s*["']([\w.:-]+)""")
_FORBIDDEN = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


class Document(NamedTuple):
    path: Path
    top: Element  # holds the root, and any comments around it
    lines: dict[Element, int]

    @property
    def root(self) -> Element:
        return next(element for element in self.top if isinstance(element.tag, str))

    def where(self, element: Element) -> str:
        return f"{self.path}:{self.lines[element]}"

    def error(self, element: Element, message: str) -> KikitoriError:
        return KikitoriError(f"{self.where(element)}: {message}")

    def text(self) -> str:
        """To be saved as UTF-8. Control characters, which XML cannot hold, become spaces."""
        parts = [
            '<?xml version="1.0" encoding="UTF-8"?>',
            *(tostring(element, encoding="unicode") for element in self.top),
        ]
        return _FORBIDDEN.sub(" ", "\n".join(parts)).replace("\r", "&#13;") + "\n"


def read_xml(path: Path, encoding: str = "") -> Document:
    """Not through read_lines: the file may name its own encoding, and may be one line of any length."""
    data = read_unzipped(path)
    text = decode_text(path, data, _own_encoding(path, data) or encoding).lstrip("\ufeff").rstrip("\x1a")
    return parse_xml(path, _DECLARATION.sub(lambda match: re.sub(r"[^\r\n]", "", match[0]), text))


def _own_encoding(path: Path, data: bytes) -> str:
    """An editor that saves in another encoding leaves the declaration as it was, so a "UTF" there says nothing."""
    if unmarked := {b"<\0": "utf-16-le", b"\0<": "utf-16-be"}.get(data[:2]):
        return unmarked
    name = match[1].decode() if (match := _DECLARED.match(data)) else ""
    if not name or name.lower().startswith("utf"):
        return ""
    try:
        if "<a.>".encode(name) == b"<a.>" and b"\xff<".decode(name, errors="replace"):
            return name
    except (LookupError, ValueError):
        pass
    raise KikitoriError(f"{path}:1: the encoding {name} is unknown. Save the file as UTF-8, and name that in line 1.")


def parse_xml(path: Path, text: str) -> Document:
    parser = expat.ParserCreate("utf-8")
    builder = TreeBuilder(insert_comments=True, insert_pis=True)
    document, depth = Document(path, builder.start("top", {}), {}), 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        element = builder.start(tag, attributes)
        document.lines[element] = parser.CurrentLineNumber
        if depth > MAX_DEPTH:
            raise document.error(element, f"elements are nested more than {MAX_DEPTH} deep. Save the file again.")

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(tag)

    def doctype(name: str, system: str | None, public: str | None, has_definitions: bool) -> None:
        if system is not None or has_definitions:
            raise KikitoriError(
                f"{path}:{parser.CurrentLineNumber}: a DOCTYPE can define entities and name other files, so it is not "
                "read. Remove it."
            )

    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler, parser.StartDoctypeDeclHandler = start, end, doctype
    parser.CharacterDataHandler, parser.CommentHandler = builder.data, builder.comment
    parser.ProcessingInstructionHandler = builder.pi
    try:
        parser.Parse(text.encode(errors="surrogatepass"), True)
    except expat.ExpatError as error:
        raise KikitoriError(
            f"{path}:{error.lineno}: the XML is damaged or cut off ({expat.ErrorString(error.code)}). "
            "Copy or save the file again."
        ) from None
    return document
