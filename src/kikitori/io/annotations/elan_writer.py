"""Writing ELAN's .eaf files: tiers and drafts are added to the user's own document, or to an empty one."""

import mimetypes
import os
import re
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote
from xml.etree.ElementTree import Element

from kikitori.base.errors import KikitoriError
from kikitori.io.annotations.authorship import boundaries_of, elan_check, is_untouched_draft
from kikitori.io.annotations.elan import (
    CHECKS,
    OUR_TYPE,
    Timeline,
    descriptors,
    linked,
    locate,
    open_elan,
    read_tiers,
    text_of,
    time_origin,
)
from kikitori.io.annotations.elan_editor import ElanEditor
from kikitori.io.annotations.safe_xml import Document, parse_xml
from kikitori.io.annotations.tiers import Copy, Interval, Tier, laid_out

# The date is required. A fixed one lets the same input give the same file.
_EMPTY = '<ANNOTATION_DOCUMENT AUTHOR="" DATE="1970-01-01T00:00:00Z" FORMAT="2.8" VERSION="2.8"/>'


def elan_text(tiers: Sequence[Tier], media: Path | None, copy: Copy | None, folder: Path | None) -> str:
    """`folder` is where the file will lie, for the relative links."""
    document = open_elan(copy.path, copy.encoding) if copy else parse_xml(Path(), _EMPTY)
    editor = ElanEditor(document)
    origin = _link_media(document, editor.header, media, folder)
    if copy:
        _remove_ours(editor, [tier for tier in read_tiers(document, origin) if copy.replaces(tier)])
        drafting = _Drafting(editor)
        for tier in copy.drafts:
            for interval in _on_elan_clock(tier, origin, document).intervals:
                drafting.write(editor.tiers[tier.name], *_milliseconds(interval), interval.text)
    for tier in laid_out([_on_elan_clock(tier, origin, document) for tier in tiers], editor.tiers, 3):
        kind = "speech" if tier.moved is None else OUR_TYPE
        element = editor.add_tier(tier.name, kind, tier.speaker, _with_times(editor, tier.parent))
        for interval in tier.intervals:
            editor.add_aligned(element, *_milliseconds(interval), interval.text)
        if tier.moved is not None:
            ours = [(time, label) for time, label in boundaries_of(tier).items() if time not in tier.moved]
            checks = (elan_check(round(1000 * time), label) for time, label in ours)
            editor.header_property(CHECKS + tier.name).text = " ".join(checks)
    return editor.text()


def _remove_ours(editor: ElanEditor, ours: Sequence[Tier]) -> None:
    """But not one from which the user has hung a tier."""
    parents = {tier.get("PARENT_REF") for tier in editor.tiers.values()}
    for tier in ours:
        if tier.name not in parents:
            editor.remove_tier(editor.tiers[tier.name])
            editor.header.remove(editor.header_property(CHECKS + tier.name))


def _with_times(editor: ElanEditor, name: str) -> str:
    """A tier with times can only hang from one that has times, so this goes up from a symbolic one."""
    tiers = editor.tiers
    for _ in tiers:
        if name in tiers and editor.constraint_of(tiers[name]).startswith("Symbolic"):
            name = tiers[name].attrib["PARENT_REF"]
    return name if name in tiers else ""


class _Drafting:
    """Puts text on the user's tiers. It replaces no text but that of an untouched draft."""

    def __init__(self, editor: ElanEditor) -> None:
        self._editor = editor
        timeline = Timeline(editor.document, 0)
        self._spans = {
            tier: {_milliseconds(interval): annotation for annotation, interval in timeline.annotations_of(tier)}
            for tier in editor.tiers.values()
        }

    def write(self, tier: Element, start: int, end: int, text: str) -> None:
        annotation = self._annotation(tier, start, end)
        if not (old := text_of(annotation)).strip() or is_untouched_draft(old):
            annotation[:] = [value := Element("ANNOTATION_VALUE")]
            value.text = text

    def _annotation(self, tier: Element, start: int, end: int) -> Element:
        """The one with these times. If there is none, it is made, with an empty parent if it needs one."""
        editor, spans = self._editor, self._spans[tier]
        if (start, end) not in spans:
            parent, constraint = editor.tiers.get(tier.get("PARENT_REF", "")), editor.constraint_of(tier)
            if parent is None or constraint == "Included_In":
                if parent is not None and not any(a <= start and end <= b for a, b in self._spans[parent]):
                    self._annotation(parent, start, end)
                spans[start, end] = editor.add_aligned(tier, start, end, "")
            else:
                spans[start, end] = editor.add_below(tier, self._annotation(parent, start, end), "")
        return spans[start, end]


def _milliseconds(interval: Interval) -> tuple[int, int]:
    return round(1000 * interval.start), round(1000 * interval.end)


def _on_elan_clock(tier: Tier, origin: float, document: Document) -> Tier:
    """From the media's clock. ELAN's has no time before 0."""
    offset = origin / 1000
    if early := [interval for interval in tier.intervals if interval.end < offset]:
        raise KikitoriError(
            f"{document.path}: {early[0].text!r} lies before the media's offset of {offset:g} s, where ELAN has "
            "no place for it. Choose another format."
        )
    tier = tier.shifted(-offset)
    intervals = [interval._replace(start=max(interval.start, 0)) for interval in tier.intervals]
    return tier._replace(name=tier.name or "text", intervals=intervals)


def _link_media(document: Document, header: Element, media: Path | None, folder: Path | None) -> float:
    """Makes the links true from the new folder. Gives the origin of `media`."""

    def link(descriptor: Element, kind: str, path: Path) -> None:
        descriptor.set(f"{kind}_URL", f"file://{_escaped(path)}")
        if folder:
            relative = _escaped(Path(os.path.relpath(path.parent.resolve() / path.name, folder.resolve())))
            descriptor.set(f"RELATIVE_{kind}_URL", relative if relative.startswith("../") else f"./{relative}")

    named = [d for d in descriptors(document) if media and any(Path(n).name == media.name for n in linked(d))]
    origin = time_origin(document, named[0] if named else None)
    for tag, kind in (("MEDIA_DESCRIPTOR", "MEDIA"), ("LINKED_FILE_DESCRIPTOR", "LINK")):
        for descriptor in header.iterfind(tag):
            if found := locate(document, linked(descriptor, kind)):
                link(descriptor, kind, found)
    if media and not named:
        mime = "audio/x-wav" if media.suffix.lower() == ".wav" else mimetypes.guess_type(media.name)[0] or "unknown"
        named = [Element("MEDIA_DESCRIPTOR", {"TIME_ORIGIN": str(round(origin))} if origin else {}, MIME_TYPE=mime)]
        header.insert(0, named[0])
    if media:
        link(named[0], "MEDIA", media)
    return origin


def _escaped(path: Path) -> str:
    """Spaces and accents stay, as in ELAN's own files. What would end the path or be decoded is escaped."""
    return re.sub(r"[#?]|%(?=[0-9A-Fa-f]{2})", lambda mark: quote(mark[0]), path.as_posix())
