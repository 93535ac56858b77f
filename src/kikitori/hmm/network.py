"""Emissions from a small convolutional network over an encoder's rows, as plain arrays.

Its first layer is the model's front end. Residual convolutions follow, at the encoder's rate. A pdf's score is its
output less its log prior (Bourlard and Morgan, 1994). A term that all pdfs of a frame share is left out.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import erf

from kikitori.base.arrays import Array


class Layer(NamedTuple):
    weights: Array  # (taps, width, width); the taps are centred on the row
    biases: Array
    dilation: int


@dataclass(frozen=True, eq=False)
class Network:
    layers: tuple[Layer, ...]
    weights: Array  # (width, pdfs)
    biases: Array  # (pdfs,)
    step: int  # frames from one row to the next

    @property
    def pdf_count(self) -> int:
        return len(self.biases)

    @property
    def dimension(self) -> int:
        return len(self.weights)

    @property
    def size(self) -> int:
        return self.weights.size + sum(layer.weights.size for layer in self.layers)

    def log_likelihoods(self, features: Array) -> Array:
        """(frames, pdfs). Each frame has the scores of the row at or before it."""
        hidden = np.array(features[:: self.step], np.float32)
        for weights, biases, dilation in self.layers:
            reach = dilation * (len(weights) // 2)
            padded = np.pad(_normalised(hidden), ((reach, reach), (0, 0)))
            total = biases + sum(padded[tap * dilation :][: len(hidden)] @ matrix for tap, matrix in enumerate(weights))
            hidden += 0.5 * total * (1 + erf(total * np.float32(0.5**0.5)))  # GELU
        return np.repeat(_normalised(hidden) @ self.weights + self.biases, self.step, axis=0)[: len(features)]


def _normalised(rows: Array) -> Array:
    centred = rows - rows.mean(axis=1, keepdims=True)
    return np.asarray(centred / np.sqrt((centred**2).mean(axis=1, keepdims=True) + 1e-5))
