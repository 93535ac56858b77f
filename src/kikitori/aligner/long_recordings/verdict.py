"""Telling the user how much of the long recordings was kept."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

from kikitori.aligner.long_recordings.cutting import Cut
from kikitori.aligner.long_recordings.thresholds import CUTTING
from kikitori.base.errors import KikitoriError, counted, examples
from kikitori.io.datadir import Utterance

log = logging.getLogger(__name__)

_REMEDY = (
    "Check that each transcript belongs to its recording and follows it in order, and that the lexicon has its words. "
    f"If so, add a few minutes of utterances under {CUTTING.long_seconds:.0f} s, or give times for part of a "
    "recording; training then starts from those."
)


def judge_cuts(cuts: Mapping[str, Cut], utterances: Sequence[Utterance], listing: Path) -> None:
    """A failure is an error, unless the short utterances are most of the corpus and can do without the rest."""
    short_words = sum(len(u.words) for u in utterances if u.key not in cuts)
    words = sum(len(u.words) for u in utterances if u.key in cuts)
    kept = sum(cut.words_kept for cut in cuts.values())
    poor = [u.key for u in utterances if u.key in cuts and 2 * cuts[u.key].words_kept <= len(u.words)]
    recordings = counted(len(cuts), "long recording")
    if kept + short_words <= CUTTING.least_kept * (words + short_words):
        raise KikitoriError(
            f"Training cannot start: only {kept:,} of the {counted(words, 'word')} of {recordings} "
            f"({examples(poor)}) could be found in the audio; see {listing}.\n{_REMEDY}"
        )
    pieces = counted(sum(len(cut.pieces) for cut in cuts.values()), "piece")
    percent = 100 * kept / max(words, 1)
    log.info("Cut %s into %s, with %.1f%% of the words.", recordings, pieces, percent)
    if poor:
        message = "Most of the text of %s was not found in the audio, and is left out: %s. %s"
        log.warning(message, counted(len(poor), "long recording"), examples(poor), _REMEDY)
    elif kept < CUTTING.usually_kept * words:
        log.warning("Only %.0f%% of the words of the long recordings were found in the audio. %s", percent, _REMEDY)
