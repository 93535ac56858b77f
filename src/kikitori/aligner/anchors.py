"""The band of the search: roughly where in a long transcript each moment of the audio lies.

Every few seconds, the audio just before and just after is matched against every phone of the transcript. A true
position stands out from all the others on both sides, by a measure that needs no calibration. The positions that every
good ascending chain agrees on are the anchors (compare Moreno et al., 1998), and the search keeps between them.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d

from kikitori.aligner.filler import FillerModel, select_pdfs
from kikitori.aligner.search import SearchBand
from kikitori.base.arrays import Array, offsets_of, ranges
from kikitori.features.activity import frames_in
from kikitori.hmm.model import Emissions, Model, scores_of
from kikitori.hmm.scores import all_log_likelihoods
from kikitori.hmm.tree import CENTRE, CONTEXT_COLUMNS, PDF_CLASS, POSITION, find_pdfs
from kikitori.kernels import simd
from kikitori.kernels.compiled import hot_kernel
from kikitori.kernels.simd import LANES, aligned_rows
from kikitori.lang.lexicon import POSITIONS, SILENCE_ID, SPOKEN_NOISE_ID, LexiconArrays

_FEWEST_WORDS = 100  # a shorter transcript is searched whole
_STEP_SECONDS = 0.03
_STEPS = 80  # on each side of a moment
_CHANCE = 3.0  # standard deviations that the weaker side must stand out by
_TOLERANCE = 0.5  # a chain that falls no further short of the best is good
_SLACK = 4  # words
# At so many positions for each frame may gaps end, on average: near an anchor, and elsewhere. A wrong transcript has
# no anchors and one wide band, so the second keeps its cost from growing with the square of its length.
_EXITS_NEAR, _EXITS_FAR = 128, 2
_ACTIVE_NEAR, _ACTIVE_FAR = 2000, 150  # tokens; with wrong words none leads, so the beam alone prunes few
_NEAR_SECONDS = 20.0
_PAUSE, _UNKNOWN, _FIRST_PDF = range(3)  # columns of the scores


def diagonal_band(is_speech: Array, word_count: int) -> SearchBand:
    """The words keep pace with the speech. Wrong ones would else fall behind, and no path would reach the end."""
    due = np.cumsum(is_speech + 1e-3) / np.sum(is_speech + 1e-3) * word_count
    slack = 6 + word_count / 5
    lowest, highest = np.clip([due - slack, due + slack], 0, word_count).astype(np.int32)
    return SearchBand(lowest, highest, np.ones_like(lowest), np.full_like(lowest, _ACTIVE_NEAR))


def anchored_band(
    model: Model,
    lexicon: LexiconArrays,
    words: Array,
    features: Array,
    filler: FillerModel,
    speech: Array,
    shift: float,
) -> SearchBand:
    """Only the frames in the mask `speech` are matched."""
    step = frames_in(_STEP_SECONDS, shift)
    frames = np.flatnonzero(speech)
    moments = np.arange(step * _STEPS, len(frames) - step * _STEPS, 2 * step * _STEPS)
    candidates = []
    if len(words) >= _FEWEST_WORDS:
        pdfs, columns, offsets = _phone_string(model, lexicon, words)
        emissions = select_pdfs(model.emissions, pdfs)
        reach = step * np.arange(_STEPS, 0, -1)[:, None]
        for start in range(0, len(moments), LANES):
            lanes = np.resize(moments[start : start + LANES], LANES)
            before = _z_scores(emissions, columns, features, filler, frames[lanes - reach])
            after = _z_scores(emissions, columns[::-1].copy(), features, filler, frames[lanes + reach - step])
            evidence = np.maximum.reduceat(np.minimum(before, after[::-1]), offsets[:-1]) - _CHANCE
            candidates += [(np.flatnonzero(lane > 0), lane[lane > 0]) for lane in evidence.T[: len(moments) - start]]
    lowest = np.zeros(len(features), np.int32)
    highest = np.full(len(features), len(words), np.int32)
    is_anchor = np.isin(np.arange(len(features)), [0, len(features) - 1])
    for frame, positions in zip(frames[moments], agreed_positions(candidates, len(words)), strict=False):
        if len(positions):
            lowest[frame] = max(positions[0] - _SLACK, 0)
            highest[frame - 1] = min(positions[-1] + 1 + _SLACK, len(words))
            is_anchor[frame] = True
    highest = np.minimum.accumulate(highest[::-1])[::-1].copy()
    lowest = np.minimum(np.maximum.accumulate(lowest), highest)
    is_near = maximum_filter1d(is_anchor, 2 * frames_in(_NEAR_SECONDS, shift))
    period = 1 + (highest - lowest) // np.where(is_near, _EXITS_NEAR, _EXITS_FAR)
    max_active = np.where(is_near, _ACTIVE_NEAR, _ACTIVE_FAR)
    return SearchBand(lowest, highest, period.astype(np.int32), max_active.astype(np.int32))


def agreed_positions(candidates: list[tuple[Array, Array]], count: int) -> list[Array]:
    """For each moment's ascending positions and their evidence, those on a good chain, unless all are weak."""
    forward = _chain_totals(candidates, count)
    backward = _chain_totals([(count - 1 - positions, evidence) for positions, evidence in candidates[::-1]], count)
    good = max((totals.max(initial=0) for totals in forward), default=0) - _TOLERANCE
    agreed = []
    for (positions, evidence), ahead, behind in zip(candidates, forward, backward[::-1], strict=True):
        kept = ahead + behind - evidence >= good
        agreed.append(positions[kept] if evidence[kept].max(initial=0) > _TOLERANCE else positions[:0])
    return agreed


def _chain_totals(candidates: list[tuple[Array, Array]], count: int) -> list[Array]:
    """The evidence of the best chain that ends in each candidate."""
    below = np.zeros(count + 1)
    totals = []
    for positions, evidence in candidates:
        totals.append(below[positions] + evidence)
        below[positions + 1] = np.maximum(below[positions + 1], totals[-1])
        np.maximum.accumulate(below, out=below)
    return totals


def _phone_string(model: Model, lexicon: LexiconArrays, words: Array) -> tuple[Array, Array, Array]:
    """The middle pdfs of the first pronunciations; the column of each phone, with a pause after each word; offsets."""
    entries = lexicon.word_offsets[words]
    lengths = np.diff(lexicon.token_offsets)[entries]
    phones, positions = np.divmod(lexicon.tokens[ranges(lexicon.token_offsets[entries], lengths)], POSITIONS)
    states = model.topology.state_offsets
    contexts = np.zeros((len(phones), CONTEXT_COLUMNS), np.int32)
    padded = np.pad(phones, 2, constant_values=SILENCE_ID)
    contexts[:, CENTRE - 2 : CENTRE + 3] = np.lib.stride_tricks.sliding_window_view(padded, 5)
    contexts[:, POSITION] = positions
    contexts[:, PDF_CLASS] = model.topology.pdf_classes[(states[phones] + states[phones + 1]) // 2]
    pdfs, columns = np.unique(find_pdfs(model.tree, contexts), return_inverse=True)
    columns = np.select([phones == SILENCE_ID, phones == SPOKEN_NOISE_ID], [_PAUSE, _UNKNOWN], columns + _FIRST_PDF)
    return pdfs, np.insert(columns, np.cumsum(lengths), _PAUSE), offsets_of(lengths + 1)


def _z_scores(emissions: Emissions, columns: Array, features: Array, filler: FillerModel, frames: Array) -> Array:
    """(phones, LANES): how far the match of each lane's (steps, LANES) frames that ends in a phone stands out."""
    flat = frames.ravel()
    scores = all_log_likelihoods(scores_of(emissions, features[flat]))
    scores = np.column_stack([filler.pause[flat], filler.chance[flat], scores])
    # One bad frame must not outweigh a word, and a pdf that suits the whole stretch tells nothing about the position.
    ratios = np.maximum((scores - filler.chance[flat, None]) / filler.spread[flat, None], -1)
    ratios = ratios.reshape(len(frames), LANES, -1)
    table = aligned_rows(ratios.size // LANES)
    table.reshape(len(frames), -1, LANES)[:] = (ratios - ratios.mean(axis=0) / 2).transpose(0, 2, 1)
    totals = aligned_rows(len(columns))
    totals[:] = 0
    _match(table, ratios.shape[2], columns, totals)
    sample = totals[:: 1 + len(totals) // 4096]
    return np.asarray((totals - sample.mean(axis=0)) / np.maximum(sample.std(axis=0), 1e-3))


@hot_kernel
def _match(table: Array, width: int, columns: Array, totals: Array) -> None:
    """The best score of ending in each phone, from any start, with one state for each phone. Pauses are optional.

    `table` is (steps * width, LANES), and `totals` is (phones, LANES).
    """
    for row in range(0, len(table), width):
        previous = entering = simd.splat(-3e38)
        for i in range(len(columns)):
            staying = simd.load(totals, i)
            simd.store(totals, i, simd.add(simd.maximum(staying, entering), simd.load(table, row + columns[i])))
            entering = simd.maximum(staying, previous) if columns[i] == _PAUSE else staying
            previous = staying
