"""Reading ELAN's .eaf files.

An annotation without times of its own gets the shortest span that the file vouches for: that of its parent on a
symbolic tier, and that between the nearest aligned slots otherwise. No time is made up.

pympi is the peer in the tests but not the reader: it gives no line numbers, expands entities, ignores TIME_ORIGIN, has
no time for an unaligned slot, and writes back only the elements that it knows.
"""

import bisect
import itertools
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from urllib.parse import unquote
from xml.etree.ElementTree import Element

from kikitori.io.annotations.authorship import boundaries_of, elan_check, kind_of
from kikitori.io.annotations.safe_xml import MAX_DEPTH, Document, read_xml
from kikitori.io.annotations.tiers import Annotation, Interval, Tier, checked, labelled
from kikitori.io.text import parse_number

OUR_TYPE = "kikitori"  # how the linguistic types of our tiers start
CHECKS = "kikitori checks 1: "  # and a tier's name: the property with its check numbers, in their version 1
_ALIGNABLE, _REFERRING = "ANNOTATION/ALIGNABLE_ANNOTATION", "ANNOTATION/REF_ANNOTATION"
_SLOTS = ("TIME_SLOT_REF1", "TIME_SLOT_REF2")
_REPAIR = "Correct the file, or restore it from ELAN's backup."


def read_elan(path: Path, encoding: str = "") -> Annotation:
    document = open_elan(path, encoding)
    origin = time_origin(document)
    offsets = {
        name: (time_origin(document, descriptor) - origin) / 1000
        for descriptor in descriptors(document)
        for name in linked(descriptor)
    }
    media = [
        *offsets,
        *filter(None, (_path(header.get("MEDIA_FILE", "")) for header in document.root.iterfind("HEADER"))),
    ]
    media = sorted(dict.fromkeys(media), key=lambda name: bool(re.match(r"/|\w+:", name)))
    return Annotation(read_tiers(document, origin), media, {Path(name).name: offsets[name] for name in offsets})


def read_tiers(document: Document, origin: float) -> list[Tier]:
    timeline = Timeline(document, origin)
    elements = document.root.findall("TIER")
    found = {tier.get("TIER_ID", ""): [one for _, one in timeline.annotations_of(tier)] for tier in elements}
    checks = {note.get("NAME"): set((note.text or "").split()) for note in document.root.iterfind("HEADER/PROPERTY")}
    tiers = []
    for element in elements:
        name, parent, kind = (element.get(key, "") for key in ("TIER_ID", "PARENT_REF", "LINGUISTIC_TYPE_REF"))
        intervals = [one for _, one in timeline.annotations_of(element)]
        empty = [one for one in intervals if not one.text.strip()] + _childless(found.get(parent, []), intervals)
        tier = Tier(
            name, labelled(intervals), element.get("PARTICIPANT", "").strip(), parent, kind, empty=sorted(empty)
        )
        if kind.startswith(OUR_TYPE) and kind_of(name):
            ours = checks.get(CHECKS + name, set())
            boundaries = boundaries_of(tier).items()
            moved = (time for time, label in boundaries if elan_check(round(1000 * time - origin), label) not in ours)
            tier = tier._replace(moved=frozenset(moved))
        tiers.append(tier)
    return tiers


def _childless(parents: Sequence[Interval], children: Sequence[Interval]) -> list[Interval]:
    starts = sorted(child.start for child in children)
    return [
        parent._replace(text="")
        for parent in parents
        if bisect.bisect_left(starts, parent.start) == bisect.bisect_left(starts, parent.end)
    ]


def open_elan(path: Path, encoding: str) -> Document:
    document = read_xml(path, encoding)
    if document.root.tag != "ANNOTATION_DOCUMENT":
        raise document.error(document.root, "this is not an ELAN file. Save it from ELAN as .eaf.")
    for header in document.root.iterfind("HEADER"):
        if header.get("TIME_UNITS", "milliseconds") != "milliseconds":
            raise document.error(header, "the times are not in milliseconds. Save the file again from ELAN.")
    return document


def descriptors(document: Document) -> list[Element]:
    return document.root.findall("HEADER/MEDIA_DESCRIPTOR")


def linked(descriptor: Element, kind: str = "MEDIA") -> list[str]:
    return [name for key in (f"RELATIVE_{kind}_URL", f"{kind}_URL") if (name := _path(descriptor.get(key, "")))]


def locate(document: Document, names: list[str]) -> Path | None:
    """Files that have moved together are still side by side."""
    paths = (document.path.parent / name for name in (*names, *(name.rpartition("/")[2] for name in names)))
    return next((Path(os.path.realpath(p.parent), p.name) for p in paths if os.path.isfile(p)), None)  # noqa: PTH113


def time_origin(document: Document, descriptor: Element | None = None) -> float:
    """The millisecond of the media at which ELAN's clock starts.

    Of several media, one that is at hand counts before one that is not, and sound before video.
    """

    def rank(candidate: Element) -> tuple[bool, bool]:
        return not locate(document, linked(candidate)), not candidate.get("MIME_TYPE", "").startswith("audio")

    if descriptor is None:
        descriptor = min(descriptors(document), key=rank, default=None)
    return 0.0 if descriptor is None else _milliseconds(document, descriptor, "TIME_ORIGIN", signed=True) or 0.0


def _path(url: str) -> str:
    name = unquote(url.strip()).replace("\\", "/").replace("\0", "")
    name = re.sub(r"(?i)^file:(//(localhost)?(?=/)|//(?=\.|[a-z]:))?", "", name)
    return re.sub(r"^/(?=[A-Za-z]:/)|^(\./)+", "", name)


def _milliseconds(document: Document, element: Element, key: str, signed: bool = False) -> float | None:
    if not (text := element.get(key, "")):
        return None
    if (value := parse_number(text)) is None or (value < 0 and not signed):
        raise document.error(element, f"{key} is {text[:40]!r}, which is not a time in milliseconds. Correct it.")
    return value


def _follower(links: Mapping[str, str]) -> Callable[[str], tuple[str, int]]:
    """Gives the end of the chain from a key, and the steps to it. A circle ends at "", and no link is walked twice."""
    known: dict[str, tuple[str, int]] = {}

    def follow(key: str) -> tuple[str, int]:
        walked = []
        while key in links and key not in known:
            known[key] = ("", 0)
            walked.append(key)
            key = links[key]
        end, steps = known.get(key, (key, 0))
        known.update((link, (end, steps + number)) for number, link in enumerate(reversed(walked), 1))
        return end, steps + len(walked)

    return follow


class Timeline:
    """The times of annotations, in seconds of media that start `origin` milliseconds before ELAN's clock."""

    def __init__(self, document: Document, origin: float) -> None:
        self.document, self.origin, root = document, origin, document.root
        slots = self._by_id(root.iterfind("TIME_ORDER/TIME_SLOT"), "TIME_SLOT_ID")
        self.times = {key: _milliseconds(document, slot, "TIME_VALUE") for key, slot in slots.items()}
        every = [*root.iterfind(f"TIER/{_ALIGNABLE}"), *root.iterfind(f"TIER/{_REFERRING}")]
        self.annotations = self._by_id(every, "ANNOTATION_ID")
        previous = {key: annotation.get("PREVIOUS_ANNOTATION", "") for key, annotation in self.annotations.items()}
        self.place = _follower({key: before for key, before in previous.items() if before})
        # A tier's own annotations say best what lies beside an unaligned slot; then come other tiers, then the order.
        neighbours = [*itertools.pairwise(slots), *map(self._slots, root.iterfind(f"TIER/{_ALIGNABLE}"))]
        further_back, further_on = map(_follower, self._links(neighbours))
        self.spans: dict[Element, tuple[float | None, float | None, int]] = {}
        for tier in root.iterfind("TIER"):
            pairs = {annotation: self._slots(annotation) for annotation in tier.iterfind(_ALIGNABLE)}
            back, on = map(_follower, self._links(pairs.values()))
            for annotation, (first, last) in pairs.items():
                (first, steps), (last, _) = back(first), on(last)
                (first, more), (last, _) = further_back(first), further_on(last)
                self.spans[annotation] = (self.times.get(first), self.times.get(last), steps + more)

    def _by_id(self, elements: Iterable[Element], key: str) -> dict[str, Element]:
        found: dict[str, Element] = {}
        for element in elements:
            if not (name := element.get(key)) or found.setdefault(name, element) is not element:
                raise self.document.error(element, f"the {key} is missing, or is used twice. {_REPAIR}")
        return found

    def _slots(self, annotation: Element) -> tuple[str, str]:
        first, last = (annotation.get(key, "") for key in _SLOTS)
        if first not in self.times or last not in self.times:
            raise self.document.error(annotation, f"the annotation names a time slot that does not exist. {_REPAIR}")
        return first, last

    def _links(self, pairs: Iterable[tuple[str, str]]) -> tuple[dict[str, str], dict[str, str]]:
        """From each unaligned slot to the one before it, and to the one after it."""
        pairs = list(pairs)
        return {b: a for a, b in pairs if self.times[b] is None}, {a: b for a, b in pairs if self.times[a] is None}

    def annotations_of(self, tier: Element) -> list[tuple[Element, Interval]]:
        found = []
        for annotation in (*tier.iterfind(_ALIGNABLE), *tier.iterfind(_REFERRING)):
            text = text_of(annotation)
            anchor, places = self._anchor(annotation)
            start, end, steps = self.spans[anchor]
            if start is not None and end is not None:
                times = (start + self.origin) / 1000, (end + self.origin) / 1000
                found.append(((steps, places), annotation, checked(*times, text, self.document.where(annotation))))
            elif text.strip():
                raise self.document.error(
                    annotation, "the annotation is not aligned with the media. Give it times in ELAN."
                )
        return [entry[1:] for entry in sorted(found, key=lambda entry: entry[0])]

    def _anchor(self, annotation: Element) -> tuple[Element, list[int]]:
        """The ancestor that has time slots, and the place among its siblings of each generation below that."""
        ancestor: Element | None = annotation
        places: list[int] = []
        while ancestor is not None and len(places) <= MAX_DEPTH:
            if ancestor in self.spans:
                return ancestor, places[::-1]
            first, place = self.place(ancestor.attrib["ANNOTATION_ID"])
            places.append(place)
            ancestor = self.annotations.get(ancestor.get("ANNOTATION_REF", "")) if first else None
        raise self.document.error(
            annotation, f"the annotation refers to one that does not exist, or the references form a circle. {_REPAIR}"
        )


def text_of(annotation: Element) -> str:
    values = annotation.iterfind("ANNOTATION_VALUE")
    return "".join((value.text or "") + "".join(map(_inner_text, value)) for value in values)


def _inner_text(element: Element) -> str:
    """Of what stands inside a value; a comment is no text."""
    return ("".join(element.itertext()) if isinstance(element.tag, str) else "") + (element.tail or "")
