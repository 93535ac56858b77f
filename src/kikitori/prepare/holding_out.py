"""--test-fraction: a test set from the one set that the user has."""

import hashlib
import logging
from collections import Counter
from collections.abc import Mapping

from kikitori.base.errors import KikitoriError, counted
from kikitori.io.datadir import DataDir

log = logging.getLogger(__name__)

_MIN_SPEAKERS = 4
_TOLERANCE = 3  # the test may be so many times larger or smaller than asked, to keep speakers or recordings whole


def hold_out(data: DataDir, fraction: float, name: str) -> tuple[DataDir, DataDir]:
    """The rest, and about that share of the words: whole speakers if that can be, else whole recordings."""
    sizes = {u.key: max(len(u.words), 1) for u in data.utterances}
    speakers, recordings = (
        {u.key: group_of(u) for u in data.utterances} for group_of in (lambda u: u.speaker, lambda u: u.clip.recording)
    )
    named = any(speakers[key] not in (key, recordings[key]) for key in sizes)
    flatter = "Its speakers may be in the training set too, so its scores flatter."
    if named and len(set(speakers.values())) >= _MIN_SPEAKERS and (held := _whole(speakers, sizes, fraction)):
        log.info("%s: held out %s.", name, counted(len({speakers[key] for key in held}), "whole speaker"))
    elif held := _whole(recordings, sizes, fraction):
        few = "there are too few speakers to hold out a whole one"
        why = few if named else "the speakers are not known (see --speaker-pattern)"
        log.warning(
            "%s: held out %s, as %s. %s",
            name,
            counted(len({recordings[k] for k in held}), "whole recording"),
            why,
            flatter,
        )
    elif len(sizes) > 1:
        ordered = sorted(data.utterances, key=lambda u: (u.clip.recording, u.clip.start))
        held = {u.key for u in ordered[-min(max(round(fraction * len(ordered)), 1), len(ordered) - 1) :]}
        log.warning(
            "%s: held out the last %s, as there are too few recordings. %s",
            name,
            counted(len(held), "utterance"),
            flatter,
        )
    else:
        raise KikitoriError("--test-fraction needs more than one utterance. Split the recording, or give --test.")
    return data.select((data.transcripts.keys() | data.skipped.keys()) - held), data.select(held)


def _whole(groups: Mapping[str, str], sizes: Mapping[str, int], fraction: float) -> set[str]:
    """Groups are tried in an order that their names fix, so the choice changes little when the set grows."""
    totals: Counter[str] = Counter()
    for key, group in groups.items():
        totals[group] += sizes[key]
    wanted = fraction * totals.total()
    chosen = set[str]()
    size = 0
    for group in sorted(totals, key=lambda name: hashlib.sha256(name.encode()).digest()):
        if abs(size + totals[group] - wanted) < abs(size - wanted):
            chosen, size = {*chosen, group}, size + totals[group]
    if not chosen and totals:
        chosen, size = {min(totals, key=totals.__getitem__)}, min(totals.values())
    fits = len(chosen) < len(totals) and wanted / _TOLERANCE <= size <= wanted * _TOLERANCE
    return {key for key, group in groups.items() if fits and group in chosen}
