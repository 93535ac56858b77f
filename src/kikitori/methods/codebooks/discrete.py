"""Ueda and Hattori's discrete HMMs: LPC analysis in three streams, and four states with three loops."""

import dataclasses

import numpy as np

from kikitori.base.options import FeatureOptions
from kikitori.features.frontend import FrontEnd
from kikitori.hmm.codebook import Codebook, Measure
from kikitori.hmm.model import Model
from kikitori.hmm.streams import Streams
from kikitori.hmm.topology import OUTSIDE, PhoneHmm, Topology, left_to_right, make_topology
from kikitori.hmm.tree import monophone_tree, pdf_count

ORDER = 14
ANALYSIS = FeatureOptions(
    kind="lpc",
    sample_rate=12000,
    frame_length_ms=21.34,  # 256 samples
    frame_shift_ms=3,
    window="hamming",
    mel_bins=23,
    cepstra=ORDER + 1,
    dither=1,
    suppress_noise="off",
    normalise="none",
    normalise_variance=False,
    normalise_frames="all",
    deltas=0,
    static_c0=True,
)
STREAMS: dict[Measure, slice] = {
    "wlr": slice(0, 2 * ORDER),
    "power": slice(2 * ORDER, 2 * ORDER + 1),
    "euclidean": slice(2 * ORDER + 1, 3 * ORDER + 1),  # the delta cepstrum
}
FUZZY_NEIGHBOURS = 6
_DELTA_REACH = 8  # 17 frames are 51 ms


def stream_front_end() -> FrontEnd:
    """From the static features of ANALYSIS to the three STREAMS."""
    statics = np.eye(2 * ORDER + 1)
    lags = np.arange(-_DELTA_REACH, _DELTA_REACH + 1)
    power, cepstra, autocorrelation = np.split(statics, [1, ORDER + 1])
    now = np.kron(lags == 0, np.vstack([autocorrelation, cepstra, power]))
    return FrontEnd(ANALYSIS, _DELTA_REACH, np.vstack([now, np.kron(lags / (lags @ lags), cepstra)]))


def four_state_topology(phones: int) -> Topology:
    """The last state has no loop, and is tied to the one before it."""
    *transitions, (last, _, onward) = left_to_right(3).transitions
    return make_topology([PhoneHmm((0, 1, 2, 2), [*transitions, (last, 3, onward), (3, OUTSIDE, 1.0)])] * phones)


def untrained_model(
    phones: tuple[str, ...], front_end: FrontEnd, codebooks: tuple[Codebook, ...], fuzzy: bool
) -> Model:
    topology = four_state_topology(len(phones))
    tree = monophone_tree(topology, np.arange(len(phones)))
    return quantised(Model(phones, front_end, topology, tree, Streams.uniform(codebooks, pdf_count(tree), 1)), fuzzy)


def quantised(model: Model, fuzzy: bool) -> Model:
    """The same weights, under fuzzy or hard quantisation."""
    assert isinstance(model.emissions, Streams)
    emissions = dataclasses.replace(model.emissions, neighbours=FUZZY_NEIGHBOURS if fuzzy else 1)
    return dataclasses.replace(model, emissions=emissions)
