"""Roughly where in a long transcript each moment of the audio lies.

Every few seconds, the audio just before and just after is matched against every phone of the transcript. A true place
stands out from all the others on both sides, by a measure that needs no calibration. The places that every good
ascending chain agrees on are the anchors (compare Moreno et al., 1998), and the search keeps between them.
"""

import numpy as np

from kikitori.aligner.filler import Background, select_pdfs
from kikitori.base.arrays import Array, offsets_of, ranges
from kikitori.features.activity import frames_in
from kikitori.hmm.model import Emissions, Model, scores_of
from kikitori.hmm.scores import all_log_likelihoods
from kikitori.hmm.tree import CENTRE, CONTEXT_COLUMNS, PDF_CLASS, POSITION, find_pdfs
from kikitori.kernels import simd
from kikitori.kernels.compiled import hot_kernel
from kikitori.kernels.simd import LANES, aligned_rows
from kikitori.lang.lexicon import POSITIONS, SILENCE_ID, SILENCE_TOKEN, SPOKEN_NOISE_ID, LexiconArrays

_FEWEST_WORDS = 100  # a shorter transcript is searched whole
_STEP_SECONDS = 0.03
_STEPS = 80  # on each side of a moment
_CHANCE = 3.0  # standard deviations that the weaker side must stand out by
_TOLERANCE = 0.5  # a chain that falls no further short of the best is good
_SLACK = 4  # words
_PAUSE, _UNKNOWN, _FIRST_PDF = range(3)  # columns of the scores


def word_band(
    model: Model,
    emissions: Emissions,
    lexicon: LexiconArrays,
    words: Array,
    features: Array,
    background: Background,
    speech: Array,
    shift: float,
) -> tuple[Array, Array]:
    """The lowest and the highest place in the transcript for each frame. Only the frames of `speech` count."""
    step, frames = frames_in(_STEP_SECONDS, shift), np.flatnonzero(speech)
    moments = np.arange(step * _STEPS, len(frames) - step * _STEPS, 2 * step * _STEPS)
    candidates = []
    if len(words) >= _FEWEST_WORDS:
        pdfs, columns, offsets = _phone_string(model, lexicon, words)
        chosen = select_pdfs(emissions, pdfs)
        for start in range(0, len(moments), LANES):
            own = moments[start : start + LANES]
            reach = step * np.arange(_STEPS, 0, -1)[:, None]
            before = _standing(chosen, columns, features, background, frames[np.resize(own, LANES) - reach])
            after = _standing(
                chosen, columns[::-1].copy(), features, background, frames[np.resize(own, LANES) + reach - step]
            )
            evidence = np.maximum.reduceat(np.minimum(before, after[::-1]), offsets[:-1]) - _CHANCE
            candidates += [(np.flatnonzero(lane > 0), lane[lane > 0]) for lane in evidence.T[: len(own)]]
    lowest, highest = np.zeros(len(moments) + 1, np.int32), np.full(len(moments) + 1, len(words), np.int32)
    for i, places in enumerate(agreed_places(candidates, len(words))):
        if len(places):
            lowest[i + 1], highest[i] = max(places[0] - _SLACK, 0), min(places[-1] + 1 + _SLACK, len(words))
    lowest, highest = np.maximum.accumulate(lowest), np.minimum.accumulate(highest[::-1])[::-1]
    lengths = np.diff([0, *frames[moments], len(features)])
    return np.repeat(np.minimum(lowest, highest), lengths), np.repeat(highest, lengths)


def agreed_places(candidates: list[tuple[Array, Array]], count: int) -> list[Array]:
    """For each moment's ascending places and their evidence, those on a good chain, unless all are weak."""
    forward = _chain(candidates, count)
    backward = _chain([(count - 1 - places, evidence) for places, evidence in candidates[::-1]], count)[::-1]
    good = max((totals.max(initial=0) for totals in forward), default=0) - _TOLERANCE
    agreed = []
    for (places, evidence), ahead, behind in zip(candidates, forward, backward, strict=True):
        kept = ahead + behind - evidence >= good
        agreed.append(places[kept] if evidence[kept].max(initial=0) > _TOLERANCE else places[:0])
    return agreed


def _chain(candidates: list[tuple[Array, Array]], count: int) -> list[Array]:
    """The evidence of the best chain that ends in each candidate."""
    below, totals = np.zeros(count + 1), []
    for places, evidence in candidates:
        totals.append(below[places] + evidence)
        below[places + 1] = np.maximum(below[places + 1], totals[-1])
        np.maximum.accumulate(below, out=below)
    return totals


def _phone_string(model: Model, lexicon: LexiconArrays, words: Array) -> tuple[Array, Array, Array]:
    """The middle pdfs of the first pronunciations; the column of each phone, with a pause after each word; offsets."""
    entries = lexicon.word_offsets[words]
    lengths = np.diff(lexicon.token_offsets)[entries]
    tokens = lexicon.tokens[ranges(lexicon.token_offsets[entries], lengths)]
    phones, states = tokens // POSITIONS, model.topology.state_offsets
    contexts = np.zeros((len(tokens), CONTEXT_COLUMNS), np.int32)
    around = np.pad(phones, 2, constant_values=SILENCE_TOKEN // POSITIONS)
    contexts[:, CENTRE - 2 : CENTRE + 3] = np.lib.stride_tricks.sliding_window_view(around, 5)
    contexts[:, POSITION] = tokens % POSITIONS
    contexts[:, PDF_CLASS] = model.topology.pdf_classes[(states[phones] + states[phones + 1]) // 2]
    pdfs, columns = np.unique(find_pdfs(model.tree, contexts), return_inverse=True)
    columns = np.select([phones == SILENCE_ID, phones == SPOKEN_NOISE_ID], [_PAUSE, _UNKNOWN], columns + _FIRST_PDF)
    return pdfs, np.insert(columns, np.cumsum(lengths), _PAUSE), offsets_of(lengths + 1)


def _standing(emissions: Emissions, columns: Array, features: Array, background: Background, frames: Array) -> Array:
    """(phones, LANES): how far the match of each lane's (steps, LANES) frames that ends in a phone stands out."""
    flat = frames.ravel()
    heard = all_log_likelihoods(scores_of(emissions, features[flat]))
    heard = np.column_stack([background.pause[flat], background.reference[flat], heard])
    # One bad frame must not outweigh a word, and a pdf that suits the whole stretch tells nothing about the place.
    levels = np.maximum((heard - background.reference[flat, None]) / background.spread[flat, None], -1)
    table, totals = aligned_rows(levels.size // LANES), aligned_rows(len(columns))
    levels = levels.reshape(len(frames), LANES, -1)
    table.reshape(len(frames), -1, LANES)[:] = (levels - levels.mean(axis=0) / 2).transpose(0, 2, 1)
    totals[:] = 0
    _match(table, levels.shape[2], columns, totals)
    some = totals[:: 1 + len(totals) // 4096]
    return np.asarray((totals - some.mean(axis=0)) / np.maximum(some.std(axis=0), 1e-3))


@hot_kernel
def _match(table: Array, width: int, columns: Array, totals: Array) -> None:
    """Viterbi from any start, with one state for each phone. A pause may be passed over.

    `table` is (steps * width, LANES), and `totals` (phones, LANES) gets the score of ending in each phone.
    """
    for row in range(0, len(table), width):
        previous = entering = simd.splat(-3e38)
        for i in range(len(columns)):
            own = simd.load(totals, i)
            simd.store(totals, i, simd.add(simd.maximum(own, entering), simd.load(table, row + columns[i])))
            entering = simd.maximum(own, previous) if columns[i] == _PAUSE else own
            previous = own
