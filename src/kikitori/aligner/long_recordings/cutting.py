"""Cutting long training recordings, whose transcripts have no times, into utterances. No earlier model is needed.

A coarse model that can start flat finds the first pieces. Triphones are trained on those and on any short utterances,
and align everything. Where that leaves much out, they are trained again on what matched, and have another try.
"""

import dataclasses
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from kikitori.aligner import results
from kikitori.aligner.long_recordings.models import (
    FRAME_SECONDS,
    as_utterances,
    cutting_features,
    extract,
    first_pieces,
    train_triphones,
)
from kikitori.aligner.long_recordings.pieces import Span, choose_pieces
from kikitori.aligner.passes import align_speech
from kikitori.base.errors import KikitoriError, counted, examples
from kikitori.base.options import FeatureOptions, TrainOptions
from kikitori.io.datadir import Utterance
from kikitori.io.files import remove
from kikitori.jobs.runner import Jobs
from kikitori.lang.lexicon import Lexicon
from kikitori.train.dataset import Dataset, Item, batched
from kikitori.train.trainer import Trainer

log = logging.getLogger(__name__)

LONG_SECONDS = 40.0
_ENOUGH_SHORT, _MOST_SHORT = 120, 1800  # seconds of short utterances: to start from them alone; to use at all
_ROUNDS = 3
_WORTH_A_ROUND = 0.02  # of the words: left out after the first round, or gained in a later one
_BY_CHANCE = 0.3  # so little of both the text and the time may match in a recording whose transcript is another's
_LEAST_KEPT, _USUAL_KEPT = 0.3, 0.75  # of the words: less is an error; less is worth a warning
_REMEDY = (
    "Check that each transcript belongs to its recording and follows it in order, and that the lexicon has its words. "
    f"If so, add a few minutes of utterances under {LONG_SECONDS:.0f} s, or give times for part of a recording; "
    "training then starts from those."
)


class Piece(NamedTuple):
    """Seconds from the start of the utterance's clip, and the words `words[first_word:end_word]`."""

    start: float
    end: float
    first_word: int
    end_word: int


class Problem(NamedTuple):
    """With times and words as in a piece. Untranscribed speech has no words, and unspoken words may take no time."""

    kind: Literal["untranscribed", "unspoken", "mismatch"]
    start: float
    end: float
    first_word: int
    end_word: int


@dataclass(frozen=True)
class Cut:
    """Both tables have the key of every long utterance, and are in order of time. One may have no piece."""

    pieces: dict[str, list[Piece]]
    problems: dict[str, list[Problem]]


class _Outcome(NamedTuple):
    pieces: list[Span]
    problems: tuple[results.Problem, ...]

    @property
    def kept(self) -> int:
        return sum(piece.end_word - piece.first_word for piece in self.pieces)


def is_long(seconds: float) -> bool:
    return seconds > LONG_SECONDS


def cut_recordings(
    utterances: Sequence[Utterance],
    seconds: Mapping[str, float],
    lexicon: Lexicon,
    features: FeatureOptions,
    train: TrainOptions,
    jobs: Jobs,
    folder: Path,
) -> Cut:
    """Cut the long ones among all the training `utterances`. `folder` is emptied first, and only logs stay in it."""
    long = [utterance for utterance in utterances if is_long(seconds[utterance.key])]
    if not long:
        return Cut({}, {})
    short = sorted((u for u in utterances if not is_long(seconds[u.key]) and u.words), key=lambda u: u.key)
    short_seconds = sum(seconds[u.key] for u in short)
    folder, options = folder.absolute(), cutting_features(features)
    remove(folder)
    used = [*long, *short[:: 1 + int(short_seconds / _MOST_SHORT)]]
    items = extract(used, seconds, lexicon, options, jobs, folder / "features")
    long_items = [item for item in items if is_long(seconds[item.key]) and item.words]
    short_items = [item for item in items if not is_long(seconds[item.key])]
    outcomes = {}
    if long_items:
        # Three states and Viterbi, whatever the recipe goes on to use.
        trainer = Trainer(lexicon, dataclasses.replace(train, method="viterbi", states=3), jobs, folder)
        outcomes = _find_pieces(batched(options, long_items), short_items, short_seconds >= _ENOUGH_SHORT, trainer)
    for pattern in ("**/*.ark", "*/work"):
        for path in list(folder.glob(pattern)):
            remove(path)

    cut = Cut({}, {})
    for utterance in long:
        key, words = utterance.key, len(utterance.words)
        whole = Problem("mismatch" if words else "untranscribed", 0.0, seconds[key], 0, words)
        pieces, problems = outcomes.get(key, _Outcome([], ()))
        cut.pieces[key] = [Piece(*_in_seconds(*piece)) for piece in pieces]
        listed = [Problem("mismatch" if kind == "silent" else kind, *_in_seconds(*rest)) for kind, *rest in problems]
        cut.problems[key] = listed if pieces else [whole]
    return cut


def _in_seconds(first: int, end: int, first_word: int, end_word: int) -> tuple[float, float, int, int]:
    return round(first * FRAME_SECONDS, 2), round(end * FRAME_SECONDS, 2), int(first_word), int(end_word)


def _find_pieces(data: Dataset, short: Sequence[Item], enough_short: bool, trainer: Trainer) -> dict[str, _Outcome]:
    """Empty if there is nothing to start from."""
    jobs, lexicon = trainer.jobs, trainer.lexicon
    shared = {"lexicon": lexicon.arrays, "phones": len(lexicon.phones), "options": data.options}
    pieces = jobs.call(trainer.log("bootstrap"), first_pieces, items=data.items, persist=not enough_short, **shared)
    outcomes: dict[str, _Outcome] = {}
    model, words, kept, unsettled = None, sum(len(item.words) for item in data.items), 0, data
    for number in range(1, _ROUNDS + 1):
        if not any(pieces.values()) and (outcomes or not enough_short):
            break
        folder = trainer.folder / f"round{number}"
        items = [*short, *as_utterances(data, pieces, jobs, folder)]
        model = train_triphones(dataclasses.replace(trainer, folder=folder), data.options, items, model)
        alignments = align_speech(unsettled, model, lexicon.arrays, jobs, folder)
        outcomes |= {item.key: _outcome(alignments[item.key], item.frames) for item in unsettled.items}
        before, kept = kept, sum(outcome.kept for outcome in outcomes.values())
        if min(words - kept, kept - before) < _WORTH_A_ROUND * words:
            break
        pieces = {key: outcome.pieces for key, outcome in outcomes.items()}
        unsettled = data.select({key for key, outcome in outcomes.items() if outcome.problems})
    return outcomes


def _outcome(alignment: results.Alignment, frames: int) -> _Outcome:
    words = np.array([(word.first, word.end) if word else (-1, -1) for word in alignment.words])
    for problem in alignment.problems:
        words[problem.first_word : problem.end_word] = -1
    faults = [(problem.first, problem.end) for problem in alignment.problems if problem.kind != "unspoken"]
    outcome = _Outcome(choose_pieces(words, np.array(faults), frames), alignment.problems)
    share = max(outcome.kept / len(words), sum(piece.end - piece.first for piece in outcome.pieces) / frames)
    if share < _BY_CHANCE:
        return _Outcome([], (results.Problem("mismatch", 0, frames, 0, len(words)),))
    return outcome


def judge_cut(cut: Cut, utterances: Sequence[Utterance], listing: Path) -> None:
    """A failure is an error, unless the short utterances are most of the corpus and can do without the rest."""
    long = [utterance for utterance in utterances if utterance.key in cut.pieces]
    short_words = sum(len(utterance.words) for utterance in utterances if utterance.key not in cut.pieces)
    kept = {key: sum(piece.end_word - piece.first_word for piece in own) for key, own in cut.pieces.items()}
    words, found = sum(len(utterance.words) for utterance in long), sum(kept.values())
    poor = [u.key for u in long if 2 * kept[u.key] <= len(u.words)]
    share = f"{found:,} of the {counted(words, 'word')} of {counted(len(long), 'long recording')} ({examples(poor)})"
    if found + short_words <= _LEAST_KEPT * (words + short_words):
        raise KikitoriError(
            f"Training cannot start: only {share} could be found in the audio; see {listing}.\n{_REMEDY}"
        )
    pieces = sum(map(len, cut.pieces.values()))
    log.info(
        "Cut %s into %s, with %s.",
        counted(len(long), "long recording"),
        counted(pieces, "piece"),
        f"{found / max(words, 1):.1%} of the words",
    )
    if poor:
        log.warning(
            "Most of the text of %s was not found in the audio, and is left out: %s. %s",
            *(counted(len(poor), "long recording"), examples(poor), _REMEDY),
        )
    elif found < _USUAL_KEPT * words:
        log.warning(
            "Only %.0f%% of the words of the long recordings were found in the audio. %s", 100 * found / words, _REMEDY
        )
