"""Cutting long training recordings into utterances. No model of their language is needed.

The model `any`, or a coarse model that can start flat, finds the first pieces. Triphones are trained on those and on
any short utterances, and align everything. Where that leaves much out, they are trained again on what matched, and have
another try.
"""

import dataclasses
import functools
from collections.abc import Callable, Container, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kikitori.aligner.bootstrap.placing import first_alignment
from kikitori.aligner.bootstrap.thresholds import FRAME_SECONDS
from kikitori.aligner.long_recordings.pieces import Piece, choose_pieces
from kikitori.aligner.long_recordings.thresholds import CUTTING
from kikitori.aligner.long_recordings.triphones import items_of_pieces, train_triphones
from kikitori.aligner.means import guess_speech, renormalised
from kikitori.aligner.passes import align_dataset
from kikitori.aligner.results import AlignedUtterance
from kikitori.aligner.thresholds import FOR_TRAINING
from kikitori.base.options import FeatureOptions, TrainOptions
from kikitori.features.extract import extract_features
from kikitori.io.datadir import Utterance
from kikitori.io.files import remove
from kikitori.io.problems import Problem
from kikitori.jobs.runner import Jobs
from kikitori.lang.lexicon import Lexicon
from kikitori.train.dataset import Dataset, dataset_of
from kikitori.train.trainer import Trainer

SoundAligner = Callable[[Sequence[Utterance]], Mapping[str, AlignedUtterance]]


class Cut(NamedTuple):
    """Of one long utterance, in order of time. There may be no piece."""

    pieces: list[Piece]
    problems: list[Problem]

    @staticmethod
    def failed(seconds: float, words: int) -> "Cut":
        return Cut([], [Problem("mismatch" if words else "untranscribed", 0.0, seconds, end_word=words)])

    @property
    def words_kept(self) -> int:
        return sum(piece.end_word - piece.first_word for piece in self.pieces)


def is_long(seconds: float) -> bool:
    return seconds > CUTTING.long_seconds


def cutting_features(options: FeatureOptions) -> FeatureOptions:
    """Plain MFCCs at the usual frame rate, whatever the recipe goes on to use."""
    options = dataclasses.replace(options, frame_length_ms=25.0, frame_shift_ms=1000 * FRAME_SECONDS, dither=1.0)
    options = dataclasses.replace(options, kind="mfcc", pitch="off", suppress_noise="off", encoder="")
    return dataclasses.replace(options, normalise="speaker", normalise_frames="all", deltas=2, static_c0=True)


def cut_recordings(
    utterances: Sequence[Utterance],
    seconds: Mapping[str, float],
    lexicon: Lexicon,
    features: FeatureOptions,
    train: TrainOptions,
    jobs: Jobs,
    folder: Path,
    by_sounds: SoundAligner = lambda _: {},
    little_minutes: float = 0,
) -> dict[str, Cut]:
    """Cut the long ones among all the training `utterances`. `folder` is emptied first, and only logs stay in it.

    `by_sounds` aligns with a ready model. That is the start for less than `little_minutes`, or if the flat one fails.
    """
    cuts = {u.key: Cut.failed(seconds[u.key], len(u.words)) for u in utterances if is_long(seconds[u.key])}
    long = [u for u in utterances if u.words and u.key in cuts]
    if not long:
        return cuts
    short = sorted((u for u in utterances if u.words and u.key not in cuts), key=lambda u: u.key)
    short_seconds = sum(seconds[u.key] for u in short)
    used = [*long, *short[:: 1 + int(short_seconds / CUTTING.most_short_seconds)]]

    folder = folder.absolute()
    remove(folder)
    data = dataset_of(extract_features(used, seconds, cutting_features(features), jobs, folder))
    data = data.with_words({u.key: u.words for u in used}, lexicon)
    if any(item.key in cuts for item in data.items):
        parts = data.map(jobs, folder / "log" / "activity", guess_speech, options=data.options)
        data = renormalised(data, data, {k: stats for part in parts for k, stats in part.items()}, folder / "cmvn.ark")
        # Three states and Viterbi, whatever the recipe goes on to use.
        trainer = Trainer(lexicon, dataclasses.replace(train, method="viterbi", states=3), jobs, folder)
        has_enough_short = short_seconds >= CUTTING.enough_short_seconds
        by_ready_model = functools.partial(_cuts_by_sounds, data.select(cuts), long, by_sounds)
        ready = by_ready_model() if 60 * data.hours < little_minutes else {}
        pieces = _pieces_of(ready) or _pieces_from_flat_start(data.select(cuts), not has_enough_short, trainer)
        if not (pieces or has_enough_short or 60 * data.hours < little_minutes):
            pieces = _pieces_of(ready := by_ready_model())
        for found in (ready, _train_and_align(data, cuts, pieces, has_enough_short, trainer)):
            cuts |= {key: cut for key, cut in found.items() if cut.pieces and cut.words_kept >= cuts[key].words_kept}
    for path in [*folder.glob("**/*.ark"), *folder.glob("*/work")]:
        remove(path)
    return cuts


def _pieces_from_flat_start(long: Dataset, persist: bool, trainer: Trainer) -> dict[str, list[Piece]]:
    long = long.subset(long.items)
    given = {"data": long, "lexicon": trainer.lexicon.arrays, "phones": len(trainer.lexicon.phones), "persist": persist}
    times = trainer.jobs.call(trainer.log("bootstrap"), first_alignment, **given)
    pieces = {item.key: choose_pieces(*times[item.key], item.frames) for item in long.items if item.key in times}
    return pieces if any(pieces.values()) else {}


def _cuts_by_sounds(long: Dataset, utterances: Sequence[Utterance], align: SoundAligner) -> dict[str, Cut]:
    frames = {item.key: item.frames for item in long.spread_sample(CUTTING.triphone_minutes).items}
    alignments = align([utterance for utterance in utterances if utterance.key in frames])
    return {key: _cut_aligned(alignment, frames[key]) for key, alignment in alignments.items()}


def _pieces_of(cuts: Mapping[str, Cut]) -> dict[str, list[Piece]]:
    return {key: cut.pieces for key, cut in cuts.items() if cut.pieces}


def _train_and_align(
    data: Dataset, long_keys: Container[str], pieces: Mapping[str, list[Piece]], enough_short: bool, trainer: Trainer
) -> dict[str, Cut]:
    """From the first `pieces`. Empty if there is nothing to start from."""
    jobs = trainer.jobs
    lexicon = trainer.lexicon.arrays
    short = [item for item in data.items if item.key not in long_keys]
    long = unsettled = data.subset(item for item in data.items if item.key in long_keys)
    words = sum(len(item.words) for item in long.items)
    cuts: dict[str, Cut] = {}
    model = None
    for number in range(1, CUTTING.rounds + 1):
        if not any(pieces.values()) and (cuts or not enough_short):
            break
        folder = trainer.folder / f"round{number}"
        training = data.subset([*short, *items_of_pieces(long, pieces, jobs, folder)])
        model = train_triphones(dataclasses.replace(trainer, folder=folder), training, model)
        alignments = align_dataset(unsettled, model, lexicon, jobs, folder, thresholds=FOR_TRAINING)
        kept_before = sum(cut.words_kept for cut in cuts.values())
        cuts |= {item.key: _cut_aligned(alignments[item.key], item.frames) for item in unsettled.items}
        kept = sum(cut.words_kept for cut in cuts.values())
        if min(words - kept, kept - kept_before) < CUTTING.worth_a_round * words:
            break
        pieces = {key: cut.pieces for key, cut in cuts.items()}
        unsettled = long.select({key for key, cut in cuts.items() if cut.problems})
    return cuts


def _cut_aligned(alignment: AlignedUtterance, frames: int) -> Cut:
    words = np.array([(word.first, word.end) if word else (-1, -1) for word in alignment.words])
    for problem in alignment.problems:
        words[problem.first_word : problem.end_word] = -1
    faults = np.array([(problem.start, problem.end) for problem in alignment.problems if problem.kind != "unspoken"])
    cut = Cut(choose_pieces(words, np.rint(faults / FRAME_SECONDS), frames), list(alignment.problems))
    seconds = frames * FRAME_SECONDS
    share = max(cut.words_kept / len(words), sum(piece.end - piece.start for piece in cut.pieces) / seconds)
    return cut if share >= CUTTING.by_chance else Cut.failed(seconds, len(words))
