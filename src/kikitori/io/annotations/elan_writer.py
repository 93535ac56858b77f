"""Writing ELAN's .eaf files: tiers are added to the user's own document, or to an empty one."""

import itertools
import mimetypes
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import quote
from xml.etree.ElementTree import Element, SubElement, indent

from kikitori.base.errors import KikitoriError
from kikitori.io.annotations.elan import descriptors, linked, locate, open_elan, time_origin
from kikitori.io.annotations.safe_xml import Document, parse_xml
from kikitori.io.annotations.tiers import Interval, Tier, free_name, laid_out

# The date is required. A fixed one lets the same input give the same file.
_EMPTY = '<ANNOTATION_DOCUMENT AUTHOR="" DATE="1970-01-01T00:00:00Z" FORMAT="2.8" VERSION="2.8"/>'
_ORDER = ("LICENSE", "HEADER", "TIME_ORDER", "TIER", "LINGUISTIC_TYPE")  # as the schema has it
_INDENT = "    "


def elan_text(tiers: Sequence[Tier], media: Path | None, original: Path | None = None, encoding: str = "") -> str:
    document = open_elan(original, encoding) if original else parse_xml(Path(), _EMPTY)
    root = document.root
    if not any(key.endswith(":noNamespaceSchemaLocation") for key in root.attrib):  # pympi opens no file without it
        root.set("xmlns:xsi", "http://www.w3.org/2001/XMLSchema-instance")
        root.set("xsi:noNamespaceSchemaLocation", f"http://www.mpi.nl/tools/elan/EAFv{root.get('FORMAT', '2.8')}.xsd")
    header, order = _part(root, "HEADER", MEDIA_FILE="", TIME_UNITS="milliseconds"), _part(root, "TIME_ORDER")
    origin = _link_media(document, header, media)
    kind = free_name(
        "kikitori", {element.get("LINGUISTIC_TYPE_ID", "") for element in root.iterfind("LINGUISTIC_TYPE")}
    )
    _add(root, Element("LINGUISTIC_TYPE", GRAPHIC_REFERENCES="false", LINGUISTIC_TYPE_ID=kind, TIME_ALIGNABLE="true"))

    counter = header.find("PROPERTY[@NAME='lastUsedAnnotationId']")
    if counter is None:
        counter = SubElement(header, "PROPERTY", NAME="lastUsedAnnotationId")
    numbers, slot_numbers = _numbers(root, "ANNOTATION_ID", counter.text or ""), _numbers(root, "TIME_SLOT_ID")
    moved = [
        Tier(tier.name or "text", [_moved(interval, origin, document) for interval in tier.intervals], tier.speaker)
        for tier in tiers
    ]
    slots = []
    for tier in laid_out(moved, [element.get("TIER_ID", "") for element in root.iterfind("TIER")], 3):
        element = Element("TIER", LINGUISTIC_TYPE_REF=kind, TIER_ID=tier.name)
        if tier.speaker:
            element.set("PARTICIPANT", tier.speaker)
        for interval in tier.intervals:
            new = SubElement(
                SubElement(element, "ANNOTATION"), "ALIGNABLE_ANNOTATION", ANNOTATION_ID=f"a{next(numbers)}"
            )
            SubElement(new, "ANNOTATION_VALUE").text = interval.text
            slots += [(interval.start, new, "TIME_SLOT_REF1"), (interval.end, new, "TIME_SLOT_REF2")]
        _add(root, element)
    for seconds, annotation, key in sorted(slots, key=lambda slot: slot[0]):
        annotation.set(key, name := f"ts{next(slot_numbers)}")
        SubElement(order, "TIME_SLOT", TIME_SLOT_ID=name, TIME_VALUE=str(round(1000 * seconds)))
    counter.text = str(next(numbers) - 1)
    indent(root, _INDENT)
    return document.text()


def _add(root: Element, element: Element) -> Element:
    before = _ORDER[: _ORDER.index(element.tag) + 1]
    root.insert(max((number for number, child in enumerate(root, 1) if child.tag in before), default=0), element)
    return element


def _part(root: Element, tag: str, **attributes: str) -> Element:
    found = root.find(tag)
    return _add(root, Element(tag, attributes)) if found is None else found


def _numbers(root: Element, key: str, last: str = "") -> Iterator[int]:
    """For new ids: above all that are or were in use."""
    ids = [last.strip(), *(element.get(key, "") for element in root.iter())]
    return itertools.count(1 + max((int(m[0]) for name in ids if (m := re.search(r"[0-9]{1,30}$", name))), default=0))


def _moved(interval: Interval, origin: float, document: Document) -> Interval:
    """From the media's clock to ELAN's, which has no time before 0."""
    if interval.end < origin / 1000:
        raise KikitoriError(
            f"{document.path}: {interval.text!r} lies before the media's offset of {origin / 1000:g} s, where ELAN has "
            "no place for it. Choose another format."
        )
    return interval._replace(start=max(interval.start - origin / 1000, 0), end=interval.end - origin / 1000)


def _link_media(document: Document, header: Element, media: Path | None) -> float:
    """Makes the absolute links true, since the relative ones fail in another folder. Gives the origin of `media`."""
    origin = time_origin(document)
    for tag, kind in (("MEDIA_DESCRIPTOR", "MEDIA"), ("LINKED_FILE_DESCRIPTOR", "LINK")):
        for descriptor in header.iterfind(tag):
            if found := locate(document, linked(descriptor, kind)):
                descriptor.set(f"{kind}_URL", _url(found))
    if media is None:
        return origin
    for descriptor in descriptors(document):
        if any(name.rpartition("/")[2] == media.name for name in linked(descriptor)):
            descriptor.set("MEDIA_URL", _url(media))
            return time_origin(document, descriptor)
    mime = "audio/x-wav" if media.suffix.lower() == ".wav" else mimetypes.guess_type(media.name)[0] or "unknown"
    header.insert(0, new := Element("MEDIA_DESCRIPTOR", MEDIA_URL=_url(media), MIME_TYPE=mime))
    if origin:
        new.set("TIME_ORIGIN", str(round(origin)))
    return origin


def _url(path: Path) -> str:
    """Spaces and accents stay, as in ELAN's own files. What would end the path or be decoded is escaped."""
    return "file://" + re.sub(r"[#?]|%(?=[0-9A-Fa-f]{2})", lambda mark: quote(mark[0]), path.as_posix())
