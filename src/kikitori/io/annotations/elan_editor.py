"""Changes to an ELAN document that keep it valid: its elements in the schema's order, and its ids unique."""

import itertools
import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element, SubElement, indent

from kikitori.io.annotations.safe_xml import Document
from kikitori.io.annotations.tiers import free_name

_ORDER = ("LICENSE", "HEADER", "TIME_ORDER", "TIER", "LINGUISTIC_TYPE", "LOCALE", "LANGUAGE", "CONSTRAINT")
_SLOTS = ("TIME_SLOT_REF1", "TIME_SLOT_REF2")
_TYPE_ATTRIBUTES = ("TIME_ALIGNABLE", "CONSTRAINTS", "CONTROLLED_VOCABULARY_REF")
_INCLUDED = "Time alignable annotations within the parent annotation's time interval, gaps are allowed"


class ElanEditor:
    """Times are milliseconds on ELAN's clock."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self.root = root = document.root
        if not any(key.endswith(":noNamespaceSchemaLocation") for key in root.attrib):  # pympi needs it
            root.set("xmlns:xsi", "http://www.w3.org/2001/XMLSchema-instance")
            schema = f"http://www.mpi.nl/tools/elan/EAFv{root.get('FORMAT', '2.8')}.xsd"
            root.set("xsi:noNamespaceSchemaLocation", schema)
        self.header = self._part("HEADER", MEDIA_FILE="", TIME_UNITS="milliseconds")
        self._order = self._part("TIME_ORDER")
        self._counter = self.header_property("lastUsedAnnotationId")
        self._numbers = _numbers(root, "ANNOTATION_ID", self._counter.text or "")
        self._slot_numbers = _numbers(root, "TIME_SLOT_ID")
        self._slots: list[tuple[int, Element]] = []

    @property
    def tiers(self) -> dict[str, Element]:
        return {tier.get("TIER_ID", ""): tier for tier in self.root.iterfind("TIER")}

    def constraint_of(self, tier: Element) -> str:
        """Such as Included_In; empty for a tier that depends on none."""
        kind = self._types().get(tier.get("LINGUISTIC_TYPE_REF", ""))
        if not tier.get("PARENT_REF"):
            return ""
        if tier.find("ANNOTATION/REF_ANNOTATION") is not None or kind is None:
            return "Symbolic_Association" if tier.find("ANNOTATION/ALIGNABLE_ANNOTATION") is None else "Included_In"
        return kind.get("CONSTRAINTS", "Included_In")

    def header_property(self, name: str) -> Element:
        found = [element for element in self.header.iterfind("PROPERTY") if element.get("NAME") == name]
        return found[0] if found else SubElement(self.header, "PROPERTY", NAME=name)

    def add_tier(self, name: str, kind: str, participant: str, parent: str) -> Element:
        """Of a linguistic type like `kind`. Under a `parent`, its annotations must lie within those of the parent."""
        constraint = {"CONSTRAINTS": "Included_In"} if parent else {}
        wanted = {"GRAPHIC_REFERENCES": "false", "TIME_ALIGNABLE": "true", **constraint}
        types = self._types()
        unfit = {key for key, other in types.items() if any(other.get(a) != wanted.get(a) for a in _TYPE_ATTRIBUTES)}
        if (kind := free_name(f"{kind}-included" if parent else kind, unfit)) not in types:
            self._add(Element("LINGUISTIC_TYPE", wanted, LINGUISTIC_TYPE_ID=kind))
        if parent and self.root.find("CONSTRAINT[@STEREOTYPE='Included_In']") is None:
            self._add(Element("CONSTRAINT", DESCRIPTION=_INCLUDED, STEREOTYPE="Included_In"))
        given = {"PARENT_REF": parent, "PARTICIPANT": participant}
        attributes = {"LINGUISTIC_TYPE_REF": kind, **{key: value for key, value in given.items() if value}}
        return self._add(Element("TIER", attributes, TIER_ID=name))

    def remove_tier(self, tier: Element) -> None:
        """With the time slots that it alone used."""
        self.root.remove(tier)
        unused = _slots_in(tier) - _slots_in(self.root)
        self._order[:] = [slot for slot in self._order if slot.get("TIME_SLOT_ID") not in unused]

    def add_aligned(self, tier: Element, start: int, end: int, text: str) -> Element:
        slots = {key: f"ts{next(self._slot_numbers)}" for key in _SLOTS}
        for time, name in zip((start, end), slots.values(), strict=True):
            self._slots.append((time, Element("TIME_SLOT", TIME_SLOT_ID=name, TIME_VALUE=str(time))))
        return self._annotation(tier, "ALIGNABLE_ANNOTATION", text, slots)

    def add_below(self, tier: Element, parent: Element, text: str) -> Element:
        """For the whole of the annotation `parent`."""
        if self.constraint_of(tier).startswith("Symbolic"):
            return self._annotation(tier, "REF_ANNOTATION", text, {"ANNOTATION_REF": parent.attrib["ANNOTATION_ID"]})
        return self._annotation(tier, "ALIGNABLE_ANNOTATION", text, {key: parent.attrib[key] for key in _SLOTS})

    def text(self) -> str:
        self._order.extend(slot for _, slot in sorted(self._slots, key=lambda pair: pair[0]))
        self._counter.text = str(next(self._numbers) - 1)
        indent(self.root, "    ")
        return self.document.text()

    def _annotation(self, tier: Element, tag: str, text: str, links: dict[str, str]) -> Element:
        new = SubElement(SubElement(tier, "ANNOTATION"), tag, {"ANNOTATION_ID": f"a{next(self._numbers)}", **links})
        SubElement(new, "ANNOTATION_VALUE").text = text
        return new

    def _types(self) -> dict[str, Element]:
        return {kind.get("LINGUISTIC_TYPE_ID", ""): kind for kind in self.root.iterfind("LINGUISTIC_TYPE")}

    def _add(self, element: Element) -> Element:
        before = _ORDER[: _ORDER.index(element.tag) + 1]
        place = max((number for number, child in enumerate(self.root, 1) if child.tag in before), default=0)
        self.root.insert(place, element)
        return element

    def _part(self, tag: str, **attributes: str) -> Element:
        found = self.root.find(tag)
        return self._add(Element(tag, attributes)) if found is None else found


def _slots_in(element: Element) -> set[str | None]:
    return {annotation.get(key) for annotation in element.iter("ALIGNABLE_ANNOTATION") for key in _SLOTS}


def _numbers(root: Element, key: str, last: str = "") -> Iterator[int]:
    """For new ids: above all that are or were in use."""
    ids = [last.strip(), *(element.get(key, "") for element in root.iter())]
    return itertools.count(1 + max((int(m[0]) for name in ids if (m := re.search(r"[0-9]{1,30}$", name))), default=0))
