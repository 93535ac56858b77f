"""Moving the edges of aligned phones to where the sound changes.

Triphones on spliced frames shift the boundaries: a state may take its neighbour's frames at no loss of likelihood. So a
simple monophone model, the shapes, refines them: a mean for each half of each phone, on unspliced cepstra, with one
variance for all. An edge is the mean of its posterior, and so is finer than a frame.
"""

from typing import NamedTuple

import numpy as np

from kikitori.aligner.boundaries.kernels import add_moments, edge_scores, posterior_means
from kikitori.base.arrays import Array, offsets_of, ranges, rows_of
from kikitori.base.options import FeatureOptions
from kikitori.features.spectrum import first_edge, frame_seconds
from kikitori.lang.lexicon import SILENCE_ID, SPOKEN_NOISE_ID

# Chosen on synthetic and spliced speech, dry and in rooms. Times are in seconds.
_REACH = 0.12  # the furthest that an edge moves
_SPREAD = 0.015  # of the Laplace prior around the aligner's edge
_PAUSE_SPREAD = 0.06  # the same next to a pause, where the aligner is less sure
_SHORTEST_PAUSE = 0.075  # anything shorter between two words is a stop's closure or a glottal onset
_DECAY = 0.03  # the first half of a pause, in which the last sound dies away
_EVIDENCE = 20.0  # independent frames in a second
_ENERGY_WEIGHT, _SLOPE_WEIGHT = 1.5, 0.5
_ITEM_PRIOR, _CORPUS_PRIOR, _FLAT_PRIOR = 5.0, 40.0, 0.5  # frames
_VARIANCE_FLOOR = 0.02  # of the variance over all phones
_ADAPTATIONS = 2


class PhoneSegments(NamedTuple):
    """Those of one item's words, in order. A frame that lies in no phone and no gap is a pause."""

    ids: Array
    starts: Array  # frames
    lengths: Array
    gaps: Array  # (gaps, 2): first and end frame of sound that is not in the transcript


class Shapes(NamedTuple):
    """Row 2p is the first half of phone p, and row 2p + 1 the second."""

    means: Array  # (halves, dimension)
    variances: Array  # (dimension,)


class _Segmentation(NamedTuple):
    """Halves that cover every frame. Half k runs from edge k to edge k + 1."""

    halves: Array  # rows of Shapes; -1 for a gap or an unknown sound, whose edges stay
    edges: Array
    spreads: Array  # of each edge, in frames; 0 if it cannot move
    spans: Array  # (phones, 2): the edges that each starts and ends at


def refine_edges(phones: PhoneSegments, static: Array, shapes: Shapes, options: FeatureOptions) -> Array:
    """(phones, 2): start and end, in seconds of the item's audio. `static` need not be normalised."""
    shift = frame_seconds(options)
    parts = _segmentation(phones, len(static), shift)
    features = _features(phones, static, options)
    edges = _expected_edges(parts, features, shapes, shift)
    for _ in range(_ADAPTATIONS):
        moments = _moments(parts, edges, features, len(shapes.means), shift)
        edges = _expected_edges(parts, features, estimate_shapes(moments, shapes, _ITEM_PRIOR), shift)
    return np.asarray(first_edge(options) + shift * edges[parts.spans])


def half_moments(phones: PhoneSegments, static: Array, phone_count: int, options: FeatureOptions) -> Array:
    """(halves, 1 + 2 * dimension): count, sums and sums of squares. Those of several items add."""
    shift = frame_seconds(options)
    parts = _segmentation(phones, len(static), shift)
    return _moments(parts, parts.edges, _features(phones, static, options), 2 * phone_count, shift)


def estimate_shapes(moments: Array, prior: Shapes | None = None, weight: float = _CORPUS_PRIOR) -> Shapes:
    """A half with few frames leans on the prior, or without one on the mean of all."""
    counts, (sums, squares) = moments[:, :1], np.split(moments[:, 1:], 2, axis=1)
    frames = max(counts.sum(), 1)
    mean = sums.sum(axis=0) / frames
    overall = np.maximum(squares.sum(axis=0) / frames - mean**2, 1e-6)
    centres, spreads = prior or (mean, overall)
    weight = weight if prior else _FLAT_PRIOR
    means = (sums + weight * centres) / (counts + weight)
    scatter = np.maximum(squares - 2 * means * sums + counts * means**2, 0).sum(axis=0)
    return Shapes(means, (scatter + weight * spreads) / (counts.sum() + weight) + _VARIANCE_FLOOR * overall)


def _features(phones: PhoneSegments, static: Array, options: FeatureOptions) -> Array:
    """Cepstra less their mean over the speech, and their slope over one frame on either side."""
    cepstra = static[:, : options.cepstra]
    spoken = phones.ids != SILENCE_ID
    speech = ranges(phones.starts[spoken], phones.lengths[spoken])
    features = np.zeros((len(static), 2, cepstra.shape[1]), np.float32)
    np.subtract(cepstra, cepstra[speech].sum(axis=0, dtype=np.float64) / max(len(speech), 1), out=features[:, 0])
    np.subtract(cepstra[2:], cepstra[:-2], out=features[1:-1, 1])
    return features.reshape(len(static), -1)


def _segmentation(phones: PhoneSegments, frames: int, shift: float) -> _Segmentation:
    """The aligned phones as halves, with the pauses and gaps between them."""
    # Close the short pauses.
    starts = phones.starts.astype(np.int64)
    ends = (phones.starts + phones.lengths).astype(np.int64)
    spoken = phones.ids > SPOKEN_NOISE_ID
    gaps_before = np.searchsorted(phones.gaps[:, 0], starts)
    short = (starts[1:] - ends[:-1]) * shift < _SHORTEST_PAUSE
    joined = np.flatnonzero(short & spoken[:-1] & spoken[1:] & (np.diff(gaps_before) == 0))
    ends[joined] = starts[joined + 1] = (ends[joined] + starts[joined + 1]) // 2

    # Cut the frames into phones, pauses and gaps.
    bounds = np.unique(np.concatenate([[0, frames], starts, ends, phones.gaps.ravel()]).astype(np.int64))
    spans = np.searchsorted(bounds, np.column_stack([starts, ends]))
    sizes = np.diff(bounds)
    ids = np.full(len(sizes), SILENCE_ID)
    ids[np.searchsorted(bounds, phones.gaps[:, 0])] = SPOKEN_NOISE_ID
    ids[spans[:, 0]] = phones.ids
    pause, unknown = ids == SILENCE_ID, ids == SPOKEN_NOISE_ID
    first_half = np.where(pause, round(_DECAY / shift), sizes // 2)  # frames
    follows_no_phone = np.append(True, ids[:-1] <= SPOKEN_NOISE_ID)
    is_unsplit = unknown | (first_half == 0) | (first_half >= sizes) | (pause & follows_no_phone)

    # Halve those, and set how far each edge may move.
    offsets = offsets_of(np.where(is_unsplit, 1, 2))
    owners = rows_of(offsets)
    is_second = np.arange(len(owners)) - offsets[owners]
    halves = np.where(unknown[owners], -1, 2 * ids[owners] + (is_second | is_unsplit[owners]))
    spreads = np.full(len(halves) + 1, np.inf)
    spreads[offsets] = np.where(np.append(pause, False) | np.append(False, pause), _PAUSE_SPREAD, _SPREAD) / shift
    spreads[offsets[np.append(unknown, True) | np.append(True, unknown)]] = 0
    edges = np.append(bounds[owners] + is_second * first_half[owners], frames)
    return _Segmentation(halves, edges, spreads, offsets[spans])


def _moments(parts: _Segmentation, edges: Array, features: Array, halves: int, shift: float) -> Array:
    moments = np.zeros((halves, 1 + 2 * features.shape[1]))
    add_moments(features, parts.halves, (edges + 0.5).astype(np.int64), round(_REACH / shift), moments)
    return moments


def _expected_edges(parts: _Segmentation, features: Array, shapes: Shapes, shift: float) -> Array:
    precisions = _EVIDENCE * shift / shapes.variances
    precisions[0] *= _ENERGY_WEIGHT
    precisions[len(precisions) // 2 :] *= _SLOPE_WEIGHT
    weights = shapes.means * precisions
    biases = -0.5 * (weights * shapes.means).sum(axis=1)
    scores = edge_scores(features, weights, biases, parts.halves, parts.edges, parts.spreads, round(_REACH / shift))
    return posterior_means(scores, parts.edges)
