"""Statistics and updates for emissions over codebooks."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from kikitori.base.arrays import Array
from kikitori.base.options import TrainOptions
from kikitori.hmm.align import Posteriors
from kikitori.hmm.streams import Streams
from kikitori.train.statistics import add_frames, mean_and_variance, on_grid
from kikitori.train.update import variance_floor

UNIFORM_SHARE = 0.02  # of a pdf's weight is spread evenly, for the codewords that training never showed it
_MIN_SHARE = 1e-4


class CodePosteriors(NamedTuple):
    """How much of each entry of some state posteriors belongs to each of its frame's codewords."""

    entries: Array
    codewords: Array
    weights: Array
    log_likelihood: float

    def counts(self, rows: Array, shape: tuple[int, int]) -> scipy.sparse.csr_array:
        """(rows, codewords), given the row of each entry."""
        return scipy.sparse.csr_array((self.weights, (rows[self.entries], self.codewords)), shape)


def code_posteriors(streams: Streams, features: Array, posteriors: Posteriors) -> CodePosteriors:
    codes = streams.encode(features)
    codewords = codes.codewords[posteriors.frames]
    terms = codes.values[posteriors.frames] * streams.weights[codewords, posteriors.pdfs[:, None, None]]
    sums = terms.sum(axis=2, keepdims=True, dtype=np.float64)
    heard = np.log(sums).sum(axis=(1, 2)) + codes.log_scales[posteriors.frames]
    shares = terms / sums * posteriors.weights[:, None, None]
    kept = shares > _MIN_SHARE
    total = float(on_grid(heard * posteriors.weights).sum())
    return CodePosteriors(np.nonzero(kept)[0], codewords[kept], on_grid(shares[kept]), total)


@dataclass
class StreamStats:
    counts: Array  # (pdfs, codewords)
    moments: list[Array]  # of the codewords of each codebook; left at zero for those that are not Gaussians

    @staticmethod
    def zeros(streams: Streams) -> "StreamStats":
        moments = [
            np.zeros((len(codebook.centres), 1 + 2 * codebook.centres.shape[1])) for codebook in streams.codebooks
        ]
        return StreamStats(np.zeros((streams.pdf_count, streams.size)), moments)

    def __add__(self, other: "StreamStats") -> "StreamStats":
        return StreamStats(self.counts + other.counts, list(map(np.add, self.moments, other.moments)))

    def observe(self, streams: Streams, features: Array, posteriors: Posteriors) -> float:
        """Add these frames. Returns their log-likelihood."""
        shares = code_posteriors(streams, features, posteriors)
        self.counts += shares.counts(posteriors.pdfs, (streams.pdf_count, streams.size)).toarray()
        for s, vectors in enumerate(streams.split(features)):
            if streams.codebooks[s].measure == "gaussian":
                in_stream = (shares.codewords >= streams.offsets[s]) & (shares.codewords < streams.offsets[s + 1])
                frames = posteriors.frames[shares.entries[in_stream]]
                rows = shares.codewords[in_stream] - streams.offsets[s]
                add_frames(self.moments[s], vectors, frames, rows, shares.weights[in_stream])
        return shares.log_likelihood


def update_streams(streams: Streams, stats: StreamStats, options: TrainOptions) -> Streams:
    """A pdf without frames keeps its weights, and a Gaussian with too few keeps its mean and variance."""
    weights, codebooks = streams.weights.copy(), []
    for codebook, moments, first in zip(streams.codebooks, stats.moments, streams.offsets, strict=False):
        size = len(codebook.centres)
        counts = stats.counts[:, first : first + size]
        seen = counts.sum(axis=1) > 0
        estimates = counts[seen] / counts[seen].sum(axis=1, keepdims=True)
        weights[first : first + size, seen] = ((1 - UNIFORM_SHARE) * estimates + UNIFORM_SHARE / size).T
        if codebook.variances is not None:
            means, variances = mean_and_variance(moments)
            variances = np.maximum(variances, variance_floor(moments, options.variance_floor))
            starved = moments[:, :1] < options.min_occupancy
            codebook = dataclasses.replace(
                codebook,
                centres=np.where(starved, codebook.centres, means),
                variances=np.where(starved, codebook.variances, variances),
            )
        codebooks.append(codebook)
    return dataclasses.replace(streams, codebooks=tuple(codebooks), weights=weights)
