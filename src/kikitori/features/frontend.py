"""From normalised static features to what a model scores: deltas or splicing, then linear maps."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kikitori.arrays import Array
from kikitori.options import FeatureOptions

_DELTA_FILTER = np.array([-2, -1, 0, 1, 2]) / 10
_FRAMES_AT_ONCE = 1 << 14  # spliced frames are large, and a recording may last hours


def splice(features: Array, reach: int) -> Array:
    """Each frame with `reach` neighbours on either side, earliest first. The end frames are repeated."""
    padded = features[np.clip(np.arange(-reach, len(features) + reach), 0, len(features) - 1)]
    dimension = features.shape[1]
    return np.ascontiguousarray(sliding_window_view(padded.ravel(), (2 * reach + 1) * dimension)[::dimension])


def delta_projection(dimension: int, order: int) -> Array:
    """The matrix that turns frames spliced at a reach of 2 * order into statics and their deltas."""
    filters = [np.ones(1)]
    for _ in range(order):
        filters.append(np.convolve(filters[-1], _DELTA_FILTER))
    taps = np.array([np.pad(taps, 2 * (order - i)) for i, taps in enumerate(filters)])
    return np.kron(taps, np.eye(dimension))


def apply_affine(features: Array, transform: Array) -> Array:
    """`transform` is [A b], of shape (D, D + 1)."""
    transform = transform.astype(np.float32)
    moved = features @ transform[:, :-1].T
    moved += transform[:, -1]
    return np.asarray(moved)


@dataclass(frozen=True, eq=False)
class FrontEnd:
    """Deltas, LDA and STC are all one projection of spliced frames."""

    options: FeatureOptions
    reach: int
    projection: Array  # (dimension, (2 * reach + 1) * static dimension)

    @staticmethod
    def with_deltas(options: FeatureOptions, static_dimension: int) -> "FrontEnd":
        projection = delta_projection(static_dimension, options.deltas)
        return FrontEnd(options, 2 * options.deltas, projection if options.static_c0 else projection[1:])

    @staticmethod
    def spliced(options: FeatureOptions, static_dimension: int, reach: int) -> "FrontEnd":
        return FrontEnd(options, reach, np.eye((2 * reach + 1) * static_dimension))

    @property
    def dimension(self) -> int:
        return len(self.projection)

    @property
    def returns_to_mel(self) -> bool:
        """Does a feature vector start with plain MFCCs, from which the mel energies can be worked out?"""
        plain = delta_projection(self.options.cepstra, self.options.deltas)
        return (
            self.options.kind == "mfcc"
            and self.options.suppress_noise != "on"
            and not self.options.normalise_variance
            and np.array_equal(self.projection, plain)
        )

    def followed_by(self, matrix: Array) -> "FrontEnd":
        return FrontEnd(self.options, self.reach, matrix @ self.projection)

    def apply(self, normalised: Array) -> Array:
        matrix, reach = self.projection.T.astype(np.float32), self.reach
        if len(normalised) <= _FRAMES_AT_ONCE:
            return np.asarray(splice(normalised, reach) @ matrix)
        blocks = []
        for start in range(0, len(normalised), _FRAMES_AT_ONCE):
            before = min(start, reach)
            spliced = splice(normalised[start - before : start + _FRAMES_AT_ONCE + reach], reach)
            blocks.append(spliced[before : before + _FRAMES_AT_ONCE] @ matrix)
        return np.concatenate(blocks)
