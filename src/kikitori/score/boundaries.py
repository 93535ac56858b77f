"""Comparing two alignments of the same speech by the error of their boundaries."""

import re
import unicodedata
from collections import defaultdict, deque
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array
from kikitori.base.errors import KikitoriError, counted, examples
from kikitori.io.alignments import read_alignments
from kikitori.io.annotations import Interval
from kikitori.score.errors import MAX_CELLS, safest_cut

TOLERANCES_MS = (10, 25, 50)

_PAUSES = {"", "sil", "sp", "!sil", "<sil>", "<eps>", "<p:>", "<p>", "<s>", "</s>", "h#"}
_PHONE_PAUSES = _PAUSES | {"pau", "epi"}
_BURSTS = {"bcl": ("b",), "dcl": ("d", "jh"), "gcl": ("g",), "pcl": ("p",), "tcl": ("t", "ch"), "kcl": ("k",)}
# CMUdict has no glottal stop, and writes most flaps as T.
_TIMIT = {"ax": "ah", "ax-h": "ah", "axr": "er", "ix": "ih", "ux": "uw", "hv": "hh", "dx": "t", "q": ""}
_TIMIT |= {"el": "l", "em": "m", "en": "n", "nx": "n", "eng": "ng"}
_MAX_TABLE_CELLS = 1 << 22  # of a table of edit distances that is held whole

Alignments = Mapping[str, Sequence[Interval]]  # by recording, in order of time


class BoundaryErrors(NamedTuple):
    unit: str
    offsets: Array  # (pairs, 2): the hypothesis's start and end less the reference's, in ms
    unpaired_labels: tuple[int, int]  # of the reference and of the hypothesis, within the paired recordings
    recordings: int  # that were paired
    unpaired_recordings: tuple[list[str], list[str]]

    @property
    def mean(self) -> float:
        """Absolute error in ms, over starts and ends alike."""
        return float(np.abs(self.offsets).mean())

    @property
    def median(self) -> float:
        return float(np.median(np.abs(self.offsets)))

    def within(self, milliseconds: float) -> float:
        """In percent."""
        return 100 * float((np.abs(self.offsets) <= milliseconds).mean())

    def lines(self) -> list[str]:
        noun = self.unit.removesuffix("s")
        missed, extra = self.unpaired_labels
        lines = [f"Boundary error of {counted(len(self.offsets), noun)} in {counted(self.recordings, 'recording')}:"]
        for name, columns in (("all", [0, 1]), ("starts", [0]), ("ends", [1])):
            part = self._replace(offsets=self.offsets[:, columns])
            shares = ", ".join(f"{part.within(limit):.1f}% within {limit} ms" for limit in TOLERANCES_MS)
            lines.append(f"{name:6} mean {part.mean:.1f} ms, median {part.median:.1f} ms, {shares}")
        share = 100 * missed / (missed + len(self.offsets))
        lines.append(
            f"No partner: {counted(missed, noun)} of the reference ({share:.1f}%), {extra:,} of the hypothesis."
        )
        for side, keys in zip(("reference", "hypothesis"), self.unpaired_recordings, strict=True):
            if keys:
                lines.append(f"No partner: {counted(len(keys), 'recording')} of the {side} ({examples(keys)}).")
        return lines


def compare_files(
    reference: Path, hypothesis: Path, unit: str = "words", reference_tier: str = "", encoding: str = ""
) -> BoundaryErrors:
    """Each is a file or a folder. Two files of one recording each are compared whatever their names."""
    said = read_alignments(reference, unit, reference_tier, encoding)
    heard = read_alignments(hypothesis, unit, "", encoding, prefer_added=True)
    if reference.is_file() and hypothesis.is_file() and len(said) == len(heard) == 1:
        heard = dict(zip(said, heard.values(), strict=True))
    try:
        return compare_alignments(said, heard, unit)
    except KikitoriError as error:
        raise KikitoriError(f"{reference} and {hypothesis}: {error}") from None


def compare_alignments(reference: Alignments, hypothesis: Alignments, unit: str = "words") -> BoundaryErrors:
    """Only labels that are the same form a pair: the boundaries of different words are not the same boundaries."""
    partners = pair_recordings(reference, hypothesis)
    if not partners:
        raise KikitoriError(
            f"no recording is in both; one has {examples(sorted(reference)) or 'none'}, and the other "
            f"{examples(sorted(hypothesis)) or 'none'}. Give the files the same names."
        )
    # Other phone sets have a q or an en too, so the folding waits for a label that only TIMIT has.
    texts = {label.text.lower() for side in (reference, hypothesis) for labels in side.values() for label in labels}
    timit = not texts.isdisjoint({"h#", *_BURSTS})
    offsets = []
    missed = extra = 0
    for key, partner in partners.items():
        said, heard = (
            plain_words(labels) if unit == "words" else plain_phones(labels, timit)
            for labels in (reference[key], hypothesis[partner])
        )
        pairs = pair_labels(said, heard)
        offsets += [(heard[j].start - said[i].start, heard[j].end - said[i].end) for i, j in pairs]
        missed += len(said) - len(pairs)
        extra += len(heard) - len(pairs)
    if not offsets:
        raise KikitoriError(f"they have no {unit} in common. Check that the tiers hold {unit}, spelt in the same way.")
    alone = sorted(reference.keys() - partners.keys()), sorted(hypothesis.keys() - partners.values())
    return BoundaryErrors(unit, np.round(1000 * np.array(offsets), 6), (missed, extra), len(partners), alone)


def pair_recordings(references: Collection[str], hypotheses: Collection[str]) -> dict[str, str]:
    """By the whole path, or else by as much of its end as is found just once on each side: at least the stem."""
    partners = {key: key for key in references if key in hypotheses}
    for parts in range(max((key.count("/") + 1 for key in (*references, *hypotheses)), default=0), 0, -1):
        sides: dict[str, tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
        for side, keys in enumerate((references, hypotheses)):
            for key in keys:  # an id in a CTM file may have - or _ where the path has a slash
                sides[re.sub(r"[_\s]", "-", _folded("-".join(key.split("/")[-parts:])))][side].append(key)
        taken = set(partners.values())
        for said, heard in sides.values():
            if len(said) == len(heard) == 1 and heard[0] not in taken:
                partners.setdefault(said[0], heard[0])
    return dict(sorted(partners.items()))


def plain_words(labels: Sequence[Interval]) -> list[Interval]:
    found = []
    for label in labels:
        text = _folded(label.text).replace("’", "'")
        marks = "".join(mark for mark in text if unicodedata.category(mark)[0] in "PZ")
        if text not in _PAUSES and (word := text.strip(marks)):
            found.append(label._replace(text=word))
    return found


def plain_phones(labels: Sequence[Interval], timit: bool) -> list[Interval]:
    """Without stress and Kaldi's marks of position. With `timit` they are CMUdict's, and a stop has its closure."""
    found: list[Interval] = []
    previous = ""
    for label in labels:
        phone = re.sub(r"(?<=[a-z])[012]$", "", _folded(re.sub(r"(?<=.)_[BEIS]$", "", label.text)))
        if timit and phone in _BURSTS.get(previous, ()) and label.start - found[-1].end < 0.001:
            found[-1] = found[-1]._replace(end=label.end, text=phone)
        else:
            text = phone if not timit else _BURSTS[phone][0] if phone in _BURSTS else _TIMIT.get(phone, phone)
            found.append(label._replace(text=text))
        previous = phone
    return [label for label in found if label.text not in _PHONE_PAUSES]


def _folded(text: str) -> str:
    return unicodedata.normalize("NFC", text.casefold())


def pair_labels(reference: Sequence[Interval], hypothesis: Sequence[Interval]) -> list[tuple[int, int]]:
    """The indices of the equal labels on a path of least edit distance. Of such paths, the nearest in time wins."""
    ids: dict[str, int] = {}
    said, heard = (
        np.array([(ids.setdefault(label.text, len(ids)), label.start + label.end, n) for n, label in enumerate(side)])
        for side in (reference, hypothesis)
    )
    return _pairs(said, heard, 1 / (len(said) + 1)) if len(said) and len(heard) else []


def _pairs(said: Array, heard: Array, nearness: float) -> list[tuple[int, int]]:
    """Rows are (label, time, index). A large table is cut in two, to keep memory linear."""
    if len(said) > 1 and len(said) * len(heard) > _MAX_TABLE_CELLS:
        half, cut = _halves(said, heard, nearness)
        return _pairs(said[:half], heard[:cut], nearness) + _pairs(said[half:], heard[cut:], nearness)
    table = list(_savings(said, heard, nearness))
    pairs = []
    i, j = len(said), len(heard)
    while i and j:
        if table[i][j] == table[i - 1][j]:
            i -= 1
        elif table[i][j] == table[i][j - 1]:
            j -= 1
        else:
            i, j = i - 1, j - 1
            if said[i, 0] == heard[j, 0]:
                pairs.append((int(said[i, 2]), int(heard[j, 2])))
    return pairs[::-1]


def _halves(said: Array, heard: Array, nearness: float) -> tuple[int, int]:
    """A point on the best path, found as Hirschberg (1975) does. For hours of labels that would take minutes."""
    if len(said) * len(heard) > MAX_CELLS:
        return safest_cut(said[:, 0].tolist(), heard[:, 0].tolist(), np.arange(len(said) + 1))
    half = len(said) // 2
    (forward,) = deque(_savings(said[:half], heard, nearness), maxlen=1)
    (backward,) = deque(_savings(said[half:][::-1], heard[::-1], nearness), maxlen=1)
    return half, int((forward + backward[::-1]).argmax())


def _savings(said: Array, heard: Array, nearness: float) -> Iterator[Array]:
    """Row by row, the edits saved against deleting and inserting all: 1 by a substitution, and 2 by a match.

    A match saves up to `nearness` more, which over a whole path stays below one edit.
    """
    labels, times = heard[:, :2].T.copy()
    yield (row := np.zeros(len(heard) + 1))
    for label, time, _ in said:
        diagonal = row[:-1] + 1
        same = np.flatnonzero(labels == label)
        diagonal[same] += 1 + nearness / (1 + np.abs(times[same] - time))
        row = np.concatenate(([0], np.maximum.accumulate(np.maximum(diagonal, row[1:]))))
        yield row
