"""From normalised static features to what a model scores: deltas or splicing, then linear maps."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from kikitori.base.arrays import Array, offsets_of, ranges
from kikitori.base.errors import KikitoriError
from kikitori.base.options import FeatureOptions
from kikitori.features.encoders.stream import ROW_SECONDS
from kikitori.features.spectrum import frame_seconds
from kikitori.kernels.repeatable import coarsened, product

_DELTA_FILTER = np.array([-2, -1, 0, 1, 2]) / 10


def splice(features: Array, reach: int) -> Array:
    """Each frame with `reach` neighbours on either side, earliest first. The end frames are repeated.

    The rows overlap in memory, so the result is small, and cannot be written to.
    """
    padded = np.ascontiguousarray(np.concatenate([*[features[:1]] * reach, features, *[features[-1:]] * reach]))
    spliced = np.ndarray((len(features), (2 * reach + 1) * features.shape[1]), padded.dtype, padded, 0, padded.strides)
    spliced.flags.writeable = False
    return spliced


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
    moved = product(features, transform[:, :-1].T)
    moved += transform[:, -1]
    return np.asarray(moved)


def rows_at_frames(rows: Array, frames: int, options: FeatureOptions) -> Array:
    """An encoder's rows, interpolated to the times of so many frames."""
    places = np.minimum(np.arange(frames) * (frame_seconds(options) / ROW_SECONDS), len(rows) - 1)
    before = places.astype(int)
    share = (places - before).astype(np.float32)[:, None]
    return np.asarray((1 - share) * rows[before] + share * rows[np.minimum(before + 1, len(rows) - 1)])


def without_encoder(options: FeatureOptions) -> FeatureOptions:
    """For a model that does not use it, and so must not need it."""
    return dataclasses.replace(options, encoder="", encoder_layer=0, encoder_checksum="")


@dataclass(frozen=True, eq=False)
class FrontEnd:
    """Deltas, LDA and STC are all one projection of spliced frames.

    With an encoder, its rows are first reduced and joined to the static features.
    """

    options: FeatureOptions
    reach: int
    projection: Array  # (dimension, (2 * reach + 1) * static dimension)
    reduction: Array | None = None  # [A b]: (what is kept, the encoder's width + 1)
    scale: float = 1.0  # for the log-likelihoods of a new model on these features

    @staticmethod
    def with_deltas(options: FeatureOptions, static_dimension: int) -> "FrontEnd":
        projection = delta_projection(static_dimension, options.deltas)
        projection = projection if options.static_c0 else projection[1:]
        return FrontEnd(without_encoder(options), 2 * options.deltas, projection)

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
        return dataclasses.replace(self, projection=coarsened(matrix @ self.projection))

    def joined(self, normalised: Array, encoded: Array) -> Array:
        """What is spliced, if there is a reduction."""
        assert self.reduction is not None
        if encoded.shape[1] != self.reduction.shape[1] - 1:
            raise KikitoriError("These features are from another encoder than the model's. Run again from stage 2.")
        reduced = apply_affine(encoded, self.reduction)
        return np.hstack([normalised, rows_at_frames(reduced, len(normalised), self.options)])

    def apply(self, normalised: Array) -> Array:
        return product(splice(normalised, self.reach), self.projection.T)

    def apply_to_each(self, utterances: Iterable[Array]) -> Array:
        """Their results end to end. One product serves all, with each utterance's end frames repeated around it."""
        parts, reach = list(utterances), self.reach
        joined = np.concatenate(
            [block for part in parts for block in (*[part[:1]] * reach, part, *[part[-1:]] * reach)]
        )
        lengths = np.array([len(part) for part in parts if len(part)])
        return self.apply(joined).take(ranges(offsets_of(lengths + 2 * reach)[:-1] + reach, lengths), axis=0)
