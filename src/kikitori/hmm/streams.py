"""Emissions over codebooks, in independent streams: semi-continuous, or discrete with hard or fuzzy quantisation.

All three have one form. In each stream a frame has a value for a few codewords (a density, a 1, or a membership), and a
pdf weighs those values with its own weights.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array, offsets_of
from kikitori.hmm.codebook import Codebook, fuzzy_memberships
from kikitori.kernels.compiled import hot_kernel


class Codes(NamedTuple):
    codewords: Array  # (frames, streams, neighbours), numbered across all codebooks
    values: Array  # like `codewords`; relative to the frame's scale
    log_scales: Array  # (frames,)


@dataclass(frozen=True, eq=False)
class Streams:
    """The features are the vectors of the streams side by side, in the order of `codebooks`."""

    codebooks: tuple[Codebook, ...]
    weights: Array  # (codewords of all codebooks, pdfs) float32
    neighbours: int  # 1 is hard quantisation
    fuzziness: float = 1.6

    @staticmethod
    def uniform(codebooks: tuple[Codebook, ...], pdfs: int, neighbours: int) -> "Streams":
        sizes = np.array([len(codebook.centres) for codebook in codebooks])
        return Streams(codebooks, np.tile(np.repeat(1 / sizes, sizes)[:, None], pdfs).astype(np.float32), neighbours)

    @property
    def pdf_count(self) -> int:
        return int(self.weights.shape[1])

    @property
    def dimension(self) -> int:
        return sum(codebook.centres.shape[1] for codebook in self.codebooks)

    @property
    def size(self) -> int:
        return len(self.weights)

    @property
    def offsets(self) -> Array:
        """Of each codebook's codewords."""
        return offsets_of([len(codebook.centres) for codebook in self.codebooks])

    def split(self, features: Array) -> list[Array]:
        return np.split(features, np.cumsum([codebook.centres.shape[1] for codebook in self.codebooks])[:-1], axis=1)

    def encode(self, features: Array) -> Codes:
        shape = (len(features), len(self.codebooks), self.neighbours)
        codes = Codes(np.empty(shape, np.int32), np.empty(shape, np.float32), np.zeros(len(features)))
        for s, (codebook, vectors) in enumerate(zip(self.codebooks, self.split(features), strict=True)):
            indices, distances = codebook.nearest(vectors, self.neighbours)
            codes.codewords[:, s] = indices + self.offsets[s]
            if codebook.measure == "gaussian":
                codes.values[:, s] = np.exp(np.maximum(distances[:, :1] - distances, -40)) * np.isfinite(distances)
                codes.log_scales[:] -= distances[:, 0]
            else:
                codes.values[:, s] = fuzzy_memberships(distances, self.fuzziness)
        return codes

    def log_likelihoods(self, features: Array) -> Array:
        """(frames, pdfs)."""
        codes = self.encode(features)
        table = np.ones((len(features), self.pdf_count), np.float32)
        _multiply_streams(self.weights, codes.codewords, codes.values, table, np.empty(self.pdf_count, np.float32))
        np.log(table, out=table)
        table += codes.log_scales.astype(np.float32)[:, None]
        return table


@hot_kernel
def _multiply_streams(weights: Array, codewords: Array, values: Array, table: Array, sums: Array) -> None:
    """Multiply `table` (frames, pdfs) by each stream's weighted sum. `sums` (pdfs,) is scratch."""
    for t in range(len(table)):
        row = table[t]
        for s in range(codewords.shape[1]):
            sums[:] = 0
            for n in range(codewords.shape[2]):
                value, pdf_weights = values[t, s, n], weights[codewords[t, s, n]]
                for pdf in range(len(sums)):
                    sums[pdf] += value * pdf_weights[pdf]
            for pdf in range(len(sums)):
                row[pdf] *= sums[pdf]
