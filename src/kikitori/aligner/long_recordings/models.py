"""The features and the passing models with which long recordings are cut."""

import contextlib
import dataclasses
import logging
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from kikitori.aligner.bootstrap.model import make_take
from kikitori.aligner.bootstrap.placing import MINUTE, learn_phones, place_words
from kikitori.aligner.bootstrap.speech import find_speech, sketch
from kikitori.aligner.long_recordings.pieces import Span, choose_pieces
from kikitori.base.arrays import Array
from kikitori.base.options import FeatureOptions, Schedule, TreeOptions
from kikitori.features.cepstra import stream_features
from kikitori.features.normalise import cmvn_stats
from kikitori.hmm.model import Model
from kikitori.io.ark import Location, read_at, write_ark
from kikitori.io.audio import UnusableAudio, read_blocks
from kikitori.io.datadir import Utterance
from kikitori.jobs.runner import Jobs
from kikitori.jobs.sharding import make_batches, split_evenly
from kikitori.lang.lexicon import Lexicon, LexiconArrays
from kikitori.train.dataset import Dataset, Item, Shard, batched
from kikitori.train.trainer import Trainer

FRAME_SECONDS = 0.01
_SEED_MINUTES = 40
_SEED_REACH = (MINUTE, 8 * MINUTE)  # the least and the most, from each end of a recording
_LEAST_SPEECH = 300  # frames, for a recording to help in starting
_NEAR_SPEECH = 101  # frames; longer pauses stay out of the cepstral mean
_MONO_MINUTES, _TRI_MINUTES = 15, 45
_MONO, _TRI = Schedule(10, 1, 0, 1200), Schedule(5, 3, 0, 3500)


def cutting_features(options: FeatureOptions) -> FeatureOptions:
    """Plain MFCCs at the usual frame rate, whatever the recipe goes on to use."""
    options = dataclasses.replace(options, frame_length_ms=25.0, frame_shift_ms=1000 * FRAME_SECONDS, dither=1.0)
    options = dataclasses.replace(options, pitch="off", encoder="")
    return dataclasses.replace(
        options, kind="mfcc", normalise="speaker", normalise_frames="all", deltas=2, static_c0=True
    )


def _speech(static: Array, options: FeatureOptions) -> Array:
    return find_speech(static[:, 0] * 10 / math.log(10) / math.sqrt(options.mel_bins))


class _Features(NamedTuple):
    place: Location
    frames: int
    stats: Array


def extract(
    utterances: Sequence[Utterance],
    seconds: Mapping[str, float],
    lexicon: Lexicon,
    options: FeatureOptions,
    jobs: Jobs,
    folder: Path,
) -> list[Item]:
    """Those whose audio can be read, each normalised with the others of its speaker."""
    ordered = sorted(utterances, key=lambda u: (u.clip.recording, u.clip.start, u.key))
    batches = list(enumerate(make_batches(ordered, [seconds[u.key] for u in ordered]), 1))
    shards = split_evenly(batches, [sum(seconds[u.key] for u in batch) for _, batch in batches], jobs.count)
    tasks = [{"batches": shard, "options": options, "folder": folder} for shard in shards]
    found = {key: own for part in jobs.map(folder / "log" / "features", _extract, tasks) for key, own in part.items()}
    usable = [(utterance, found[utterance.key]) for utterance in ordered if utterance.key in found]
    stats = defaultdict(list)
    for utterance, own in usable:
        stats[utterance.speaker].append(own.stats)
    cmvn = write_ark(folder / "cmvn.ark", ((speaker, np.sum(own, axis=0)) for speaker, own in stats.items()))
    return [
        Item(u.key, u.speaker, own.frames, tuple(lexicon.encode(u.words).tolist()), own.place, cmvn[u.speaker])
        for u, own in usable
    ]


def _extract(
    batches: Sequence[tuple[int, Sequence[Utterance]]], options: FeatureOptions, folder: Path
) -> dict[str, _Features]:
    found: dict[str, _Features] = {}
    described = {}

    def compute(batch: Sequence[Utterance]) -> Iterator[tuple[str, Array]]:
        for utterance in batch:
            with contextlib.suppress(UnusableAudio):
                static = stream_features(read_blocks(utterance.clip, options.sample_rate), options, utterance.key)
                if len(static):
                    near = maximum_filter1d(_speech(static, options), _NEAR_SPEECH)
                    described[utterance.key] = (
                        len(static),
                        cmvn_stats(static[near] if near.any() else static[:1], options),
                    )
                    yield utterance.key, np.ascontiguousarray(static)

    for number, batch in batches:
        places = write_ark(folder / f"feats.{number}.ark", compute(batch))
        found |= {key: _Features(place, *described[key]) for key, place in places.items()}
    return found


def first_pieces(
    items: Sequence[Item], lexicon: LexiconArrays, phones: int, options: FeatureOptions, persist: bool
) -> dict[str, list[Span]]:
    """Pieces of some of the recordings, found without a model. None at all if that does not take hold."""
    takes, covered = {}, 0
    for index in np.random.default_rng(0).permutation(len(items)):
        item = items[index]
        (static,) = read_at([item.features])
        if item.words and (speech := _speech(static, options)).sum() >= _LEAST_SPEECH:
            takes[item] = make_take(sketch(static, speech), np.array(item.words), lexicon)
            covered += min(len(takes[item].centres), 2 * _SEED_REACH[0])
        if covered >= _SEED_MINUTES * MINUTE:
            break
    if not takes or not (model := learn_phones(list(takes.values()), phones, persist)):
        return {}
    reach = int(np.clip(_SEED_MINUTES * MINUTE / (2 * len(takes)), *_SEED_REACH))
    return {item.key: choose_pieces(*place_words(take, model, reach), item.frames) for item, take in takes.items()}


def as_utterances(data: Dataset, pieces: Mapping[str, Sequence[Span]], jobs: Jobs, folder: Path) -> list[Item]:
    """As many of the pieces as a model needs, taken evenly, with features of their own in `folder`."""
    total = sum(piece.end - piece.first for own in pieces.values() for piece in own) * FRAME_SECONDS
    stride = max(1, int(total / 60 / _TRI_MINUTES))
    listed = [(key, piece) for key in sorted(pieces) for piece in pieces[key]][::stride]
    chosen = defaultdict(list)
    for key, piece in listed:
        chosen[key].append(piece)
    parts = data.select(chosen).map(jobs, folder / "log" / "pieces", _slice, pieces=chosen, folder=folder)
    return [item for part in parts for item in part]


def _slice(shard: Shard, pieces: Mapping[str, Sequence[Span]], folder: Path) -> list[Item]:
    items = []
    for batch in shard:
        for number, item in enumerate(batch.items):
            (static,) = read_at([item.features])
            # No id of the user's has a tab, and an archive's keys are never read here.
            own = {f"{item.key}\t{piece.first_word}": piece for piece in pieces[item.key]}
            parts = ((key, static[piece.first : piece.end]) for key, piece in own.items())
            places = write_ark(folder / f"feats.{batch.number}.{number}.ark", parts)
            items += [
                Item(key, item.speaker, end - first, item.words[first_word:end_word], places[key], item.cmvn)
                for key, (first, end, first_word, end_word) in own.items()
            ]
    return items


def train_triphones(trainer: Trainer, options: FeatureOptions, items: Sequence[Item], earlier: Model | None) -> Model:
    """A small model, from the alignments of an `earlier` one or else from a flat start."""
    data = batched(options, items).spread_sample(_TRI_MINUTES)
    with _unheard(logging.getLogger(Trainer.__module__)):
        if earlier is None:
            earlier, _ = trainer.train(*trainer.flat_start(data.spread_sample(_MONO_MINUTES)), _MONO, name="mono")
        data = trainer.align(data, earlier)
        tree = TreeOptions(3, False, 0, 2.0, 5 * trainer.options.min_occupancy)
        model = trainer.build_tree(data, earlier.front_end, earlier.topology, tree, [])
        return trainer.train(model, data, _TRI, name="tri")[0]


@contextlib.contextmanager
def _unheard(logger: logging.Logger) -> Iterator[None]:
    """What the trainer says of a passing model, such as the phones that its sample lacks, would mislead."""
    before, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = before
