"""Moving the edges of aligned phones to where the sound changes.

Triphones on spliced frames shift the boundaries: a state may take its neighbour's frames at no loss of likelihood. So a
simple monophone model, the shapes, refines them: a mean for each half of each phone, on unspliced cepstra, with one
variance for all. An edge is the mean of its posterior, and so is finer than a frame.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kikitori.aligner.boundaries.kernels import add_moments, edge_posteriors, edge_scores
from kikitori.aligner.boundaries.loudness import fading_end, falling, released_end, smoothed
from kikitori.aligner.confidence import edge_confidences
from kikitori.base.arrays import Array, offsets_of, ranges, rows_of
from kikitori.base.options import FeatureOptions
from kikitori.features.cepstra import decibels
from kikitori.features.spectrum import first_edge, frame_seconds
from kikitori.lang.lexicon import SILENCE_ID, SPOKEN_NOISE_ID

# Chosen on synthetic and spliced speech, dry and in rooms, and on half of VoxAngeles. Times are in seconds.
_REACH = 0.12  # the furthest that an edge moves
_SPREAD = 0.1  # of the Laplace prior around the aligner's edge, as a share of the two phones' length
_PAUSE_SPREAD = 0.04  # the same next to a pause
_SHORTEST_PAUSE = 0.075  # anything shorter between two words is a stop's closure or a glottal onset
_DECAY = 0.03  # the first half of a pause, in which the last sound dies away
_EVIDENCE = 20.0  # independent frames in a second
_ENERGY_WEIGHT, _SLOPE_WEIGHT = 1.5, 0.5
_ITEM_PRIOR, _CORPUS_PRIOR, _FLAT_PRIOR = 5.0, 20.0, 0.5  # frames
_ENOUGH_FRAMES = 500  # for a half to count fully toward its classes
_VARIANCE_FLOOR = 0.02  # of the variance over all phones
_ADAPTATIONS = 2


class PhoneSegments(NamedTuple):
    """Those of one item's words, in order. A frame that lies in no phone and no gap is a pause."""

    ids: Array
    starts: Array  # frames
    lengths: Array
    is_stop: Array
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


class Edges(NamedTuple):
    times: Array  # (phones, 2): start and end, in seconds of the item's audio
    confidences: Array  # (phones,): the chance that both are within 50 ms


def refine_edges(phones: PhoneSegments, static: Array, shapes: Shapes, lag: float, options: FeatureOptions) -> Edges:
    """`static` need not be normalised. `lag` is from `lag_of_falls`."""
    shift = frame_seconds(options)
    parts = _segmentation(phones, len(static), shift)
    features = _features(phones, static, options)
    edges, variances = _expected_edges(parts, features, shapes, shift)
    for _ in range(_ADAPTATIONS):
        moments = _moments(parts, edges, features, len(shapes.means), shift)
        edges, variances = _expected_edges(parts, features, estimate_shapes(moments, shapes, _ITEM_PRIOR), shift)
    spans = _corrected(phones, parts, edges, decibels(static, options), lag, shift)
    halved = np.isin(parts.spans, parts.spans[_doubled(phones, parts), 1])
    whitened = (features / np.sqrt(shapes.variances).astype(np.float32))[:, : options.cepstra]
    moves = spans - parts.edges[parts.spans]
    confidences = edge_confidences(spans, np.sqrt(variances[parts.spans]), moves, halved, whitened, shift)
    return Edges(first_edge(options) + shift * spans, confidences.prod(axis=1))


def _joined(parts: _Segmentation) -> Array:
    """The phones that end where the next one starts, at an edge that may move."""
    starts, ends = parts.spans.T
    return np.flatnonzero((ends[:-1] == starts[1:]) & (parts.spreads[ends[:-1]] > 0))


def _doubled(phones: PhoneSegments, parts: _Segmentation) -> Array:
    """Of those, the ones whose next is of the same kind, as in aa."""
    joined = _joined(parts)
    return np.asarray(joined[phones.ids[joined] == phones.ids[joined + 1]])


def _corrected(
    phones: PhoneSegments, parts: _Segmentation, edges: Array, level: Array, lag: float, shift: float
) -> Array:
    """(phones, 2) in frames, after the corrections that need no shapes."""
    starts, ends = parts.spans.T
    edges, joined = edges.copy(), _joined(parts)
    inner = ends[joined]
    room = edges[inner] - edges[starts[joined]] - 1
    edges[inner] -= np.minimum(lag * falling(edges[inner], level, shift), room / 2)
    for phone in _doubled(phones, parts):  # nothing is heard between them, so they share their time
        edges[ends[phone]] = (edges[starts[phone]] + edges[ends[phone + 1]]) / 2

    spans, smooth = edges[parts.spans], smoothed(level, shift)
    others = np.sort(np.concatenate([spans[:, 0], phones.gaps[:, 0], [len(level)]]))
    before_pause = np.append(ends[:-1] != starts[1:], True) & (parts.spreads[ends] > 0)
    for phone in np.flatnonzero((before_pause | (ends == len(edges) - 1)) & (phones.ids > SPOKEN_NOISE_ID)):
        start, end = spans[phone]
        limit = int(others[np.searchsorted(others, start, "right")])
        find_end, heard = (released_end, level) if phones.is_stop[phone] else (fading_end, smooth)
        spans[phone, 1] = max(find_end(heard, start, end, limit, shift), start + 1)
    return np.asarray(spans)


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


def shapes_by_class(moments: Array, classes: Sequence[frozenset[int]]) -> Shapes:
    """Each half of a phone as a sum of terms for the classes that it is in, by ridge regression."""
    shapes = estimate_shapes(moments)
    members = np.array(
        [[True, *(phone in members for members in classes)] for phone in range(len(moments) // 2)], float
    )
    for half in (0, 1):
        weighted = members.T * np.minimum(moments[half::2, 0] / _ENOUGH_FRAMES, 1)
        terms = np.linalg.solve(weighted @ members + np.eye(len(weighted)), weighted @ shapes.means[half::2])
        shapes.means[half::2] = members @ terms
    return shapes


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
    between_phones = _SPREAD * (np.append(sizes, 0) + np.append(0, sizes))
    spreads[offsets] = np.where(
        np.append(pause, False) | np.append(False, pause), _PAUSE_SPREAD / shift, between_phones
    )
    spreads[offsets[np.append(unknown, True) | np.append(True, unknown)]] = 0
    edges = np.append(bounds[owners] + is_second * first_half[owners], frames)
    return _Segmentation(halves, edges, spreads, offsets[spans])


def _moments(parts: _Segmentation, edges: Array, features: Array, halves: int, shift: float) -> Array:
    moments = np.zeros((halves, 1 + 2 * features.shape[1]))
    add_moments(features, parts.halves, (edges + 0.5).astype(np.int64), round(_REACH / shift), moments)
    return moments


def _expected_edges(parts: _Segmentation, features: Array, shapes: Shapes, shift: float) -> tuple[Array, Array]:
    precisions = _EVIDENCE * shift / shapes.variances
    precisions[0] *= _ENERGY_WEIGHT
    precisions[len(precisions) // 2 :] *= _SLOPE_WEIGHT
    weights = shapes.means * precisions
    biases = -0.5 * (weights * shapes.means).sum(axis=1)
    scores = edge_scores(features, weights, biases, parts.halves, parts.edges, parts.spreads, round(_REACH / shift))
    return edge_posteriors(scores, parts.edges)
