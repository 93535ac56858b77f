"""A transcript as a chain with one state for each phone, and forward-backward over a band of it.

A flat model prefers no path, so a beam would keep everything or lose the right path. A band has a fixed cost.
The trellis of hmm/ has neither a band nor jumps from any state to any other, so these kernels are separate.
"""

from typing import NamedTuple

import numpy as np

from kikitori.aligner.bootstrap.thresholds import BOOTSTRAP
from kikitori.base.arrays import Array, offsets_of, ranges
from kikitori.kernels.compiled import kernel
from kikitori.lang.lexicon import POSITIONS, SILENCE_ID, SPOKEN_NOISE_ID, LexiconArrays

_LEAST_POSTERIOR = 1e-5


class Chain(NamedTuple):
    """An optional silence lies before, between and after the words."""

    phones: Array  # (states,) uint16
    silences: Array  # (words + 1,): the state of each silence
    arrivals: Array  # (3, states + 2) float32: the probability of coming from 0, 1 and 2 states back


def make_chain(lexicon: LexiconArrays, words: Array, frames: int, pauses: int) -> Chain:
    """Of first pronunciations, with the transitions that suit so many frames of speech and so many pauses."""
    entries = lexicon.word_offsets[words]
    starts = lexicon.token_offsets[entries]
    lengths = lexicon.token_offsets[entries + 1] - starts
    phones = lexicon.tokens[ranges(starts, lengths)] // POSITIONS
    copies = np.where(phones == SPOKEN_NOISE_ID, BOOTSTRAP.unknown_phones, 1)
    edges = offsets_of(copies)[offsets_of(lengths)]
    phones = np.insert(np.repeat(phones, copies), edges, SILENCE_ID)
    silences = edges + np.arange(len(edges))
    leave = np.where(phones == SILENCE_ID, 1 - BOOTSTRAP.silence_loop, np.clip(edges[-1] / max(frames, 1), 0.05, 0.9))
    pause = np.clip(pauses / len(words), 0.03, 0.9)
    arrivals = np.zeros((3, len(phones) + 2), np.float32)
    arrivals[0, :-2] = 1 - leave
    arrivals[1, 1:-2] = leave[:-1]
    arrivals[1, silences] *= pause
    arrivals[2, silences[1:-1] + 1] = leave[silences[1:-1] - 1] * (1 - pause)
    return Chain(phones.astype(np.uint16), silences, arrivals)


class Band(NamedTuple):
    firsts: Array  # (frames,): the first state of each frame's band; never falls
    before: Array  # (width,) float32: the probability of each state of the first band, one frame earlier
    after: Array  # (width,) float32: the weight of ending in each state of the last band
    jumps: Array  # (frames,) float32: the probability of coming to a state from anywhere, which is how faults pass


class Occupancy(NamedTuple):
    phones: Array  # (frames, phones): posteriors
    states: Array  # (frames,): the likeliest state
    log_likelihood: float


def occupancy(chain: Chain, band: Band, likelihoods: Array) -> Occupancy:
    """`likelihoods` is (frames, phones) float32, and not logarithmic."""
    forward = np.empty((len(likelihoods), len(band.before)), np.float32)
    log_likelihood = _forward(chain, band, likelihoods, forward)
    posteriors, states = _backward(chain, band, likelihoods, forward)
    return Occupancy(posteriors, states, log_likelihood)


@kernel
def _scale_to_one(values: Array) -> float:
    """Returns the sum that they had."""
    sums = np.zeros(16, np.float32)  # independent sums, which the compiler may keep in one vector
    whole = len(values) // 16 * 16
    for start in range(0, whole, 16):
        for lane in range(16):
            sums[lane] += values[np.uint64(start + lane)]
    total = sums.sum() + values[whole:].sum()
    factor = np.float32(1) / total
    for i in range(len(values)):
        values[i] *= factor
    return float(total)


@kernel
def _forward(chain: Chain, band: Band, likelihoods: Array, forward: Array) -> float:
    """Each row of `forward` sums to one. Jumps keep every entry within the range of a float32."""
    width = forward.shape[1]
    last = band.firsts[0]
    log_likelihood = 0.0
    held = np.zeros(len(chain.phones) + 2, np.float32)  # state s is at s + 2
    held[last + 2 : last + 2 + width] = band.before
    for t in range(len(forward)):
        first, row, jump, emitted = band.firsts[t], forward[t], band.jumps[t], likelihoods[t]
        same, one, two = held[first + 2 :], held[first + 1 :], held[first:]
        phones = chain.phones[first:]
        loop, step, over = chain.arrivals[0, first:], chain.arrivals[1, first:], chain.arrivals[2, first:]
        for i in range(width):
            row[i] = same[i] * loop[i] + one[i] * step[i] + two[i] * over[i] + jump
        for i in range(width):
            row[i] *= emitted[phones[i]]
        log_likelihood += np.log(_scale_to_one(row))
        held[last : first + 2] = 0
        for i in range(width):
            same[i] = row[i]
        last = first
    return log_likelihood + np.log((forward[-1] * band.after).sum())


@kernel
def _backward(chain: Chain, band: Band, likelihoods: Array, forward: Array) -> tuple[Array, Array]:
    """Overwrites `forward`."""
    frames, width = forward.shape
    posteriors = np.zeros(likelihoods.shape, np.float32)
    states = np.zeros(frames, np.int64)
    row = band.after.copy()
    held = np.zeros(len(chain.phones) + 2, np.float32)
    last = band.firsts[-1]
    for t in range(frames - 1, -1, -1):
        first, gamma, emitted, shares = band.firsts[t], forward[t], likelihoods[t], posteriors[t]
        same, one, two = held[first:], held[first + 1 :], held[first + 2 :]
        phones = chain.phones[first:]
        loop, step, over = chain.arrivals[0, first:], chain.arrivals[1, first + 1 :], chain.arrivals[2, first + 2 :]
        if t < frames - 1:
            jump = band.jumps[t + 1]
            for i in range(width):
                row[i] = same[i] * loop[i] + one[i] * step[i] + two[i] * over[i] + jump
        for i in range(width):
            gamma[i] *= row[i]
        _scale_to_one(gamma)
        best = 0.0
        for i in range(width):
            if gamma[i] > _LEAST_POSTERIOR:
                shares[phones[i]] += gamma[i]
                if gamma[i] > best:
                    best, states[t] = gamma[i], first + i
        held[first + width : last + width] = 0
        for i in range(width):
            same[i] = row[i] * emitted[phones[i]]
        _scale_to_one(same[:width])
        last = first
    return posteriors, states
