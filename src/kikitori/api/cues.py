"""Dividing timed words into subtitles."""

import itertools
import math
import statistics
from collections.abc import Iterator, Sequence

from kikitori.api.results import Span, Transcript
from kikitori.api.sets import Done
from kikitori.io.annotations import Interval
from kikitori.io.annotations.authorship import without_draft_marks
from kikitori.io.annotations.subtitles import with_new_times
from kikitori.io.datadir import Utterance
from kikitori.io.text import LINE_BREAK

_CHARACTERS, _SECONDS, _PAUSE = 84, 7.0, 0.8  # two lines, as subtitles are usually kept
_USUAL_LINE, _LONGEST_LINE = 160, 300  # characters; longer lines of a script are paragraphs


def cue_times(done: Done) -> dict[str, tuple[float, float]]:
    """From the first word to the last, by where the user's file has the cue. One cue may hold several voices."""
    times: dict[str, tuple[float, float]] = {}
    for utterance, transcript in done:
        if transcript.words and utterance.text:
            start, end = times.get(utterance.where, (math.inf, 0.0))
            times[utterance.where] = min(start, transcript.words[0].start), max(end, transcript.words[-1].end)
    return times


def aligned_cues(done: Done) -> Iterator[Interval]:
    """The user's intervals or lines, as far as they can serve as subtitles."""
    kept = []
    for utterance, transcript in done:
        clip = utterance.clip
        if utterance.has_rough_times and 0 < len(utterance.text) <= _LONGEST_LINE:
            kept.append(
                Interval(clip.start, clip.end or clip.start, without_draft_marks(utterance.text), utterance.where)
            )
        else:
            yield from _lines(utterance, transcript)
    yield from with_new_times(kept, cue_times(done))


def _lines(utterance: Utterance, transcript: Transcript) -> Iterator[Interval]:
    lines = [line.strip() for line in " ".join(utterance.words).split(LINE_BREAK)]
    if len(lines) < 2 or statistics.median(map(len, lines)) > _USUAL_LINE:
        yield from cues(transcript.words)
        return
    for number, pairs in itertools.groupby(zip(transcript.line_of_word, transcript.words, strict=True), lambda p: p[0]):
        words = [word for _, word in pairs]
        yield from (
            cues(words)
            if len(lines[number]) > _LONGEST_LINE
            else [Interval(words[0].start, words[-1].end, lines[number])]
        )


def cues(words: Sequence[Span]) -> Iterator[Interval]:
    cue: Interval | None = None
    for word in words:
        if cue and (
            word.start - cue.end > _PAUSE
            or word.end - cue.start > _SECONDS
            or len(cue.text) + len(word.label) >= _CHARACTERS
            or (cue.text.endswith((".", "?", "!", "。")) and cue.end - cue.start > _SECONDS / 4)
        ):
            yield cue
            cue = None
        cue = (
            Interval(cue.start, word.end, f"{cue.text} {word.label}")
            if cue
            else Interval(word.start, word.end, word.label)
        )
    if cue:
        yield cue
