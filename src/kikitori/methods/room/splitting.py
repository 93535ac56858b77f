"""Splitting each state into a chain of substates, so that a frame's state tells how long ago that state began."""

import dataclasses
from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array, offsets_of, ranges, rows_of
from kikitori.hmm.history import History
from kikitori.hmm.mixtures import Mixtures
from kikitori.hmm.model import Model
from kikitori.hmm.topology import OUTSIDE, PhoneHmm, Topology, make_topology
from kikitori.hmm.tree import LEAF, Tree

_MIN_STAYS = 10  # to fit a state's durations
_LONGEST_STAY = 400  # frames over which a gamma density is summed
_STAY_RANGE = (0.02, 0.98)


class SplitModel(NamedTuple):
    model: Model  # each substate has copies of its parent's Gaussians
    offsets: Array  # old pdf p has become the pdfs offsets[p] to offsets[p + 1]; the last is for the looping substate


def loop_probabilities(topology: Topology) -> Array:
    loops = topology.sources == topology.targets
    return np.bincount(topology.sources[loops], topology.probabilities[loops], len(topology.pdf_classes))


def mean_durations(topology: Topology) -> Array:
    """Eq. 14."""
    return np.asarray(1 / (1 - loop_probabilities(topology)))


def states_of_pdfs(model: Model) -> Array:
    """A state in which each pdf is used. Where a family of phones shares a tree, that of the first."""
    tree, topology = model.tree, model.topology
    states = np.zeros(len(tree.columns), np.int64)
    roots = tree.roots[rows_of(topology.state_offsets), topology.pdf_classes]
    states[roots[::-1]] = np.arange(len(roots))[::-1]
    for node in np.flatnonzero(tree.columns != LEAF):
        states[tree.yes[node]] = states[tree.no[node]] = states[node]
    result = np.zeros(model.emissions.pdf_count, np.int64)
    result[tree.yes[tree.columns == LEAF]] = states[tree.columns == LEAF]
    return result


def substate_counts(topology: Topology, count: int, proportional: bool) -> Array:
    durations = mean_durations(topology)
    shares = durations / durations.mean() if proportional else np.ones(len(durations))
    return np.where(durations > 1, np.clip(np.round(count * shares), 1, 4 * count), 1).astype(np.int64)


def geometric_stays(topology: Topology, counts: Array) -> list[Array]:
    """For each state, the probability of staying in it after each of its substates: always that of its loop."""
    return [np.full(count, loop) for count, loop in zip(counts, loop_probabilities(topology), strict=True)]


def gamma_stays(topology: Topology, counts: Array, history: History) -> list[Array]:
    """The same from a gamma density with the mean and variance of the state's durations."""
    stays = geometric_stays(topology, counts)
    frames = np.arange(1, _LONGEST_STAY + counts.max() + 1)
    for state, count in enumerate(counts):
        lengths = history.lengths[history.states == state]
        if len(lengths) >= _MIN_STAYS and lengths.var() > 0 and stays[state][0] > 0:
            rate = lengths.mean() / lengths.var()
            logs = (rate * lengths.mean() - 1) * np.log(frames) - rate * frames
            lasting = np.cumsum(np.exp(logs - logs.max())[::-1])[::-1] + 1e-200  # P(duration ≥ frames)
            onward = lasting[1 : count + 1] / lasting[:count]
            onward[-1] = 1 - lasting[count - 1] / lasting[count - 1 :].sum()  # keeps the mean of what remains
            stays[state] = np.clip(onward, *_STAY_RANGE)
    return stays


def substate_shares(model: Model, stays: list[Array]) -> Array:
    """For each pdf of the split model, its part of the training frames."""
    mixtures, of_states = model.mixtures, []
    for stay in stays:
        visits = np.cumprod([1, *stay[:-1]])
        visits[-1] /= 1 - stay[-1]
        of_states.append(visits / visits.sum())
    shares = mixtures.weights / mixtures.sum_by_gaussian(mixtures.weights)[mixtures.members]
    frames = mixtures.sum_by_pdf(shares * (mixtures.occupancies + 1e-3)[mixtures.members])
    return np.concatenate(
        [counts * of_states[state] for counts, state in zip(frames, states_of_pdfs(model), strict=True)]
    )


def split_states(model: Model, stays: list[Array]) -> SplitModel:
    """Only the last substate loops, and each can leave as its parent could."""
    counts = np.array([len(stay) for stay in stays])
    per_pdf = counts[states_of_pdfs(model)]
    offsets, widest = offsets_of(per_pdf), int(counts.max())
    split = dataclasses.replace(
        model,
        topology=_split_topology(model.topology, stays, widest),
        tree=_split_tree(model.tree, offsets, widest),
        emissions=copy_pdfs(model.mixtures, rows_of(offsets)),
        factors=None,
        history=None,
    )
    return SplitModel(split, offsets)


def _split_topology(topology: Topology, stays: list[Array], widest: int) -> Topology:
    loops = loop_probabilities(topology)
    firsts = offsets_of([len(stay) for stay in stays])
    hmms = []
    for phone, (start, end) in enumerate(zip(topology.state_offsets, topology.state_offsets[1:], strict=False)):
        transitions = []
        for t in range(topology.transition_offsets[phone], topology.transition_offsets[phone + 1]):
            source, target, probability = topology.sources[t], topology.targets[t], topology.probabilities[t]
            entry = OUTSIDE if target == OUTSIDE else firsts[target] - firsts[start]
            if source == OUTSIDE:
                transitions.append((OUTSIDE, entry, probability))
                continue
            first, last = firsts[source] - firsts[start], len(stays[source]) - 1
            for k, stay in enumerate(stays[source]):
                if source == target:
                    transitions.append((first + k, first + min(k + 1, last), stay))
                else:
                    transitions.append((first + k, entry, probability * (1 - stay) / (1 - loops[source])))
        classes = [topology.pdf_classes[s] * widest + k for s in range(start, end) for k in range(len(stays[s]))]
        hmms.append(PhoneHmm(classes, transitions))
    return make_topology(hmms)


def _split_tree(tree: Tree, offsets: Array, widest: int) -> Tree:
    """A copy of the tree for each number of a substate."""
    nodes, leaves = len(tree.columns), tree.columns == LEAF
    pdfs = np.where(leaves, tree.yes, 0)
    yes = [
        np.where(leaves, np.minimum(offsets[pdfs] + k, offsets[pdfs + 1] - 1), tree.yes + k * nodes)
        for k in range(widest)
    ]
    shifts = nodes * np.arange(widest)
    roots = (tree.roots[:, :, None] + shifts).reshape(len(tree.roots), -1)
    no = (tree.no + shifts[:, None]).ravel()
    return Tree(roots, np.tile(tree.columns, widest), np.tile(tree.answers, (widest, 1)), np.concatenate(yes), no)


def copy_pdfs(mixtures: Mixtures, pdfs: Array) -> Mixtures:
    sizes = np.diff(mixtures.offsets)[pdfs]
    places = ranges(mixtures.offsets[pdfs], sizes)
    old = mixtures.members[places]
    gaussians = (mixtures.means[old], mixtures.variances[old])
    return Mixtures(
        *gaussians,
        offsets_of(sizes),
        np.arange(len(old)),
        mixtures.weights[places],
        mixtures.occupancies[old],
        mixtures.leaves[old],
    )
