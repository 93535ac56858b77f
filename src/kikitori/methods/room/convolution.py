"""Convolving a split model with a room (eqs. 10-12): what came before each substate leaves a tail in its mel energies.

The paper guesses what came before from within the phone. The extension reads it from the model's history.
"""

import dataclasses
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array, ranges, rows_of
from kikitori.base.options import FeatureOptions, RoomOptions
from kikitori.features.cepstra import cosine_transform
from kikitori.hmm.history import History
from kikitori.hmm.mixtures import Mixtures
from kikitori.hmm.model import Model
from kikitori.hmm.topology import Topology
from kikitori.kernels.compiled import hot_kernel
from kikitori.methods.room import splitting
from kikitori.methods.room.response import at_equal_power, band_gains
from kikitori.train.contexts import sum_groups

_PRIOR_FRAMES = 2.0  # a substate's history counts against so many frames of its phone state's in all contexts
_VARIANCE_RANGE = (0.3, 3.0)  # of the clean variance


class Tails(NamedTuple):
    """A row for each kind of history of each pdf of a split model."""

    weights: Array  # (pdfs, kinds): how often each kind comes before the pdf
    energies: Array  # (rows, mel bins): the mean that earlier frames add
    variances: Array  # of those energies
    shifts: Array  # (rows, dimension): what the derivatives then add to the features


class MelDomain(NamedTuple):
    """Between liftered cepstra and log mel energies. The cepstra that were cut off are taken to be zero."""

    forward: Array  # (mel bins, cepstra)
    back: Array

    @staticmethod
    def of(options: FeatureOptions) -> "MelDomain":
        forward = cosine_transform(options).astype(np.float64)
        return MelDomain(forward, np.linalg.pinv(forward))

    def logs(self, means: Array) -> Array:
        return np.asarray(means[:, : len(self.back)] @ self.back)

    def log_variances(self, variances: Array) -> Array:
        return np.asarray(variances[:, : len(self.back)] @ self.back**2)


def adapt_by_splitting(model: Model, response: Array, options: RoomOptions, use_history: bool) -> Model:
    """The model's front end must return to the mel domain. `use_history` and gamma durations need its history."""
    features, mixtures, history = model.front_end.options, model.mixtures, model.history
    counts = splitting.substate_counts(model.topology, options.substates, options.proportional)
    stays = splitting.geometric_stays(model.topology, counts)
    if options.gamma_durations and history:
        stays = splitting.gamma_stays(model.topology, counts, history)
    split, mel = splitting.split_states(model, stays), MelDomain.of(features)
    gains = at_equal_power(
        band_gains(response, features), mixtures.occupancies @ np.exp(mel.logs(mixtures.means)), features
    )
    means, variances = _pdf_moments(mixtures)
    sources = (np.exp(mel.logs(means)), mel.log_variances(variances))
    if use_history and history:
        tails = _tails_from_history(model, history, split.offsets, sources, gains, mel, options.histories)
    else:
        tails = _tails_within_phones(model, split.offsets, sources, gains)
    adapted = _add_tails(split.model.mixtures, tails, gains[0], mel, options.variances)
    if features.normalise != "none":
        adapted = _with_mean_of(mixtures, adapted, splitting.substate_shares(model, stays), features)
    return dataclasses.replace(split.model, emissions=adapted)


def _with_mean_of(clean: Mixtures, adapted: Mixtures, shares: Array, features: FeatureOptions) -> Mixtures:
    """Normalising takes away whatever the room adds to the cepstra's mean. `shares` are those of the split pdfs."""
    weights, cepstra = shares[adapted.pdf_of_member] * adapted.weights, slice(features.cepstra)
    means = adapted.means.copy()
    means[:, cepstra] -= np.average(means[:, cepstra], 0, weights)
    means[:, cepstra] += np.average(clean.means[:, cepstra], 0, clean.occupancies + 1e-3)
    return dataclasses.replace(adapted, means=means)


def _pdf_moments(mixtures: Mixtures) -> tuple[Array, Array]:
    """The mean and variance of each mixture as a whole."""
    means, weights = mixtures.means[mixtures.members].astype(np.float64), mixtures.weights[:, None]
    first, second = (
        sum_groups(weights * values, mixtures.pdf_of_member, mixtures.pdf_count)
        for values in (means, means**2 + mixtures.variances[mixtures.members])
    )
    return first, second - first**2


def _tails_within_phones(model: Model, offsets: Array, sources: tuple[Array, Array], gains: Array) -> Tails:
    """Before substate k come k frames of its own state, then each earlier state of the phone for its mean duration."""
    topology, states = model.topology, splitting.states_of_pdfs(model)
    energies, spreads = sources[0], sources[0] ** 2 * np.expm1(sources[1])
    weights = model.mixtures.sum_by_pdf(model.mixtures.occupancies[model.mixtures.members]) + 1e-3
    totals = np.maximum(np.bincount(states, weights, len(topology.pdf_classes)), 1e-10)[:, None]
    parents = rows_of(offsets)
    elapsed = np.arange(len(parents)) - offsets[parents]
    results = []
    for values, taps in ((energies, gains), (spreads, gains**2)):
        of_states = sum_groups(values * weights[:, None], states, len(totals)) / totals  # over all their contexts
        results.append(_sum_over_phone(topology, values[parents], of_states, states[parents], elapsed, taps))
    return Tails(
        np.ones((len(parents), 1)), results[0], results[1], np.zeros((len(parents), model.front_end.dimension))
    )


def _sum_over_phone(
    topology: Topology, of_pdfs: Array, of_states: Array, states: Array, elapsed: Array, taps: Array
) -> Array:
    reached = np.cumsum(taps, axis=0) - taps[0]
    durations = np.round(splitting.mean_durations(topology)).astype(int)
    firsts = topology.state_offsets[rows_of(topology.state_offsets)][states]
    total = of_pdfs * reached[np.minimum(elapsed, len(taps) - 1)]
    for back in range(1, np.diff(topology.state_offsets).max()):
        earlier = np.maximum(states - back, 0)
        further = elapsed + durations[earlier] * (states - back >= firsts)
        near, far = (reached[np.minimum(frames, len(taps) - 1)] for frames in (elapsed, further))
        total, elapsed = total + of_states[earlier] * (far - near), further
    return np.asarray(total)


def _tails_from_history(
    model: Model,
    history: History,
    offsets: Array,
    sources: tuple[Array, Array],
    gains: Array,
    mel: MelDomain,
    kinds: int,
) -> Tails:
    """Convolve the means along the stored alignments, and average the logarithm of the result for each substate.

    A phone after a pause has no tail, and after a vowel a loud one. So each substate's frames are sorted into `kinds`.
    """
    parents, options = rows_of(offsets), model.front_end.options
    pdfs = np.repeat(history.pdfs, history.lengths)
    elapsed = ranges(0 * history.lengths, history.lengths)
    dry = sources[0].astype(np.float32)[pdfs]
    wet = convolved(dry, gains, history.starts)
    rise = np.log(wet / (dry * gains[0].astype(np.float32)))  # over the direct sound alone
    change = rise @ mel.forward.astype(np.float32)

    substates = np.minimum(offsets[pdfs] + elapsed, offsets[pdfs + 1] - 1)
    # A rare substate leans on its group: the same substate in all the contexts of its phone.
    groups = (
        splitting.states_of_pdfs(model)[parents] * np.diff(offsets).max() + np.arange(len(parents)) - offsets[parents]
    )
    rows = substates * kinds + sort_into_kinds(change[:, 0], groups[substates], kinds)
    columns = [np.ones((len(pdfs), 1), np.float32), rise, rise**2, model.front_end.apply(change)]
    sums = np.hstack([sum_groups(column, rows, len(parents) * kinds) for column in columns]).reshape(
        len(parents), kinds, -1
    )
    pooled = sum_groups(sums.reshape(len(parents), -1), groups, int(groups.max()) + 1)[groups].reshape(sums.shape)
    pooled += 1e-2 * sums.sum(axis=0) / len(pdfs) + 1e-9 * np.eye(1, sums.shape[2])
    sums += _PRIOR_FRAMES * pooled / pooled[..., :1].sum(axis=1, keepdims=True)
    weights = sums[..., 0] / sums[..., 0].sum(axis=1, keepdims=True)
    means = (sums / sums[..., :1]).reshape(-1, sums.shape[2])
    _, mean, square, shifts = np.split(means, np.cumsum([1, options.mel_bins, options.mel_bins]), axis=1)

    shifts[:, : options.cepstra] = 0
    direct = sources[0][np.repeat(parents, kinds)] * gains[0]
    spreads = (direct * np.exp(mean)) ** 2 * np.maximum(square - mean**2, 0)
    return Tails(weights, direct * np.expm1(np.maximum(mean, 0)), spreads, shifts)


def sort_into_kinds(levels: Array, groups: Array, kinds: int) -> Array:
    """From 0, by how far each level lies from its group's mean; normally spread levels would fill the kinds evenly."""
    counts = np.bincount(groups)[groups]
    deviations = levels - np.bincount(groups, levels)[groups] / counts
    scores = deviations / np.sqrt(np.bincount(groups, deviations**2)[groups] / counts + 1e-6)
    return np.asarray(np.searchsorted([NormalDist().inv_cdf(k / kinds) for k in range(1, kinds)], scores))


def convolved(energies: Array, gains: Array, starts: Array) -> Array:
    """(frames, mel bins), along time. No tail crosses one of the `starts`, of which the last is the end."""
    wet = np.zeros(energies.shape, np.float32)
    _convolve(np.ascontiguousarray(energies, np.float32), gains.astype(np.float32), starts, wet)
    return wet


@hot_kernel
def _convolve(dry: Array, gains: Array, starts: Array, wet: Array) -> None:
    """`dry` and `wet` are (frames, mel bins), and `wet` starts at zero."""
    for u in range(len(starts) - 1):
        for t in range(starts[u], starts[u + 1]):
            out = wet[t]
            for delay in range(min(len(gains), t - starts[u] + 1)):
                heard, gain = dry[t - delay], gains[delay]
                for k in range(len(out)):
                    out[k] += gain[k] * heard[k]


def _add_tails(mixtures: Mixtures, tails: Tails, direct_gain: Array, mel: MelDomain, variances: bool) -> Mixtures:
    """Every Gaussian gets a copy for each of its pdf's tails. With `variances`, the sum is taken to be log-normal."""
    kinds = tails.weights.shape[1]
    mixtures = splitting.copy_pdfs(mixtures, np.repeat(np.arange(mixtures.pdf_count), kinds))
    pdfs, cepstra = mixtures.pdf_of_member, len(mel.back)
    direct = np.exp(mel.logs(mixtures.means)) * direct_gain
    heard = direct + tails.energies[pdfs]
    means, new_variances = mixtures.means + tails.shifts[pdfs], mixtures.variances.copy()
    means[:, :cepstra] = np.log(heard) @ mel.forward + tails.shifts[pdfs, :cepstra]
    if variances:
        before = mel.log_variances(mixtures.variances)
        after = np.log1p((direct**2 * np.expm1(before) + tails.variances[pdfs]) / heard**2)
        # Only the ratio is trusted: a diagonal model does not know how the bands vary together.
        ratios = (after @ mel.forward**2) / (before @ mel.forward**2)
        new_variances[:, :cepstra] *= np.clip(ratios, *_VARIANCE_RANGE)
    shares = tails.weights.ravel()[pdfs]
    return Mixtures(
        means.astype(np.float32),
        new_variances,
        mixtures.offsets[::kinds].copy(),
        mixtures.members,
        mixtures.weights * shares,
        mixtures.occupancies * shares,
        mixtures.leaves,
    )
