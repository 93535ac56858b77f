"""Checking a stored model. The kernels check no bounds, so every size and index that they rely on is checked here."""

import typing

import numpy as np

from kikitori.base.arrays import Array, rows_of
from kikitori.base.options import is_valid
from kikitori.features.frontend import FrontEnd
from kikitori.hmm.codebook import Measure
from kikitori.hmm.graph import ARC, EPSILON, STATE, Graph
from kikitori.hmm.mixtures import Mixtures
from kikitori.hmm.model import Emissions, Model
from kikitori.hmm.network import Network
from kikitori.hmm.topology import OUTSIDE, Topology
from kikitori.hmm.tree import CONTEXT_COLUMNS, LEAF
from kikitori.lang.lexicon import POSITIONS


def is_consistent(model: Model) -> bool:
    front_end, history, pdfs = model.front_end, model.history, model.emissions.pdf_count
    return bool(
        is_valid(front_end.options)
        and front_end.options.sample_rate >= 2000
        and front_end.reach >= 0
        and front_end.projection.shape[1] % (2 * front_end.reach + 1) == 0
        and np.isfinite(front_end.projection).all()
        and _reduction_holds(front_end)
        and _topology_holds(model.topology, len(model.phones))
        and _tree_holds(model)
        and all(
            _emissions_hold(emissions, pdfs, front_end.dimension)
            for emissions in (model.emissions, model.unadapted)
            if emissions
        )
        and (history is None or _within(history.pdfs, pdfs))
    )


def _reduction_holds(front_end: FrontEnd) -> bool:
    reduction, spliced = front_end.reduction, front_end.projection.shape[1] // (2 * front_end.reach + 1)
    if reduction is None:
        return not front_end.options.encoder and 0 < front_end.scale < np.inf
    fits = reduction.ndim == 2 and len(reduction) < spliced and np.isfinite(reduction).all()
    return bool(fits and front_end.options.encoder and 0 < front_end.scale < np.inf)


def graph_is_consistent(graph: Graph, model: Model, words: int) -> bool:
    states, arcs = graph.states, graph.arcs
    if (states.dtype, arcs.dtype, states.ndim, arcs.ndim) != (STATE, ARC, 1, 1) or not isinstance(graph.start, int):
        return False
    count = len(states) - 1
    bounds = np.column_stack([states["first"], states["emitting"]]).ravel()
    return bool(
        0 <= graph.start < count
        and (bounds[0], bounds[-1]) == (0, len(arcs))
        and (np.diff(bounds) >= 0).all()
        and _within(states["level"], count)
        and _within(arcs["target"], count)
        and _within(arcs["word"], words)
        and _within(arcs["label"], len(model.topology.sources) * POSITIONS, EPSILON)
        and _within(arcs["pdf"], model.emissions.pdf_count, EPSILON)
        and np.array_equal(arcs["pdf"] == EPSILON, np.repeat(np.arange(len(bounds) - 1) % 2 == 0, np.diff(bounds)))
        and np.isfinite(arcs["cost"]).all()
    )


def _within(indices: Array, size: int, lowest: int = 0) -> bool:
    return bool(indices.dtype.kind == "i" and ((lowest <= indices) & (indices < size)).all())


def _cuts(offsets: Array, rows: int, size: int) -> bool:
    return bool(
        offsets.dtype.kind == "i"
        and offsets.shape == (rows + 1,)
        and (offsets[0], offsets[-1]) == (0, size)
        and (np.diff(offsets) > 0).all()
    )


def _topology_holds(topology: Topology, phones: int) -> bool:
    if not (
        _cuts(topology.state_offsets, phones, len(topology.pdf_classes))
        and _cuts(topology.transition_offsets, phones, len(topology.probabilities))
        and topology.sources.shape == topology.targets.shape == topology.probabilities.shape
        and ((topology.probabilities > 0) & (topology.probabilities < 1.001)).all()
    ):
        return False
    owners, phone_of_state = rows_of(topology.transition_offsets), rows_of(topology.state_offsets)
    return not (np.maximum(topology.sources, topology.targets) == OUTSIDE).any() and all(
        _within(ends, len(phone_of_state), OUTSIDE) and ((ends == OUTSIDE) | (phone_of_state[ends] == owners)).all()
        for ends in (topology.sources, topology.targets)
    )


def _tree_holds(model: Model) -> bool:
    tree = model.tree
    asking, nodes = np.flatnonzero(tree.columns != LEAF), len(tree.columns)
    return bool(
        tree.roots.ndim == tree.answers.ndim == 2
        and len(tree.roots) == len(model.phones)
        and len(tree.answers) == len(tree.yes) == len(tree.no) == nodes
        and _within(tree.roots, nodes)
        and _within(model.topology.pdf_classes, tree.roots.shape[1])
        and _within(tree.columns, CONTEXT_COLUMNS + len(model.factors.factors if model.factors else ()), LEAF)
        and _within(tree.yes[tree.columns == LEAF], model.emissions.pdf_count)
        and (not len(asking) or tree.answers.shape[1] >= max(len(model.phones), POSITIONS))
        and all(_within(side[asking], nodes) and (side[asking] > asking).all() for side in (tree.yes, tree.no))
    )


def _emissions_hold(emissions: Emissions, pdfs: int, dimension: int) -> bool:
    if isinstance(emissions, Network):
        return _network_holds(emissions, dimension)
    if emissions.dimension != dimension or not (np.isfinite(emissions.weights).all() and emissions.weights.min() > 0):
        return False
    if isinstance(emissions, Mixtures):
        return (
            _gaussians_hold(emissions.means, emissions.variances)
            and _cuts(emissions.offsets, pdfs, len(emissions.members))
            and emissions.members.shape == emissions.weights.shape
            and emissions.occupancies.shape == emissions.leaves.shape == (emissions.size,)
            and _within(emissions.members, emissions.size)
        )
    return (
        emissions.offsets[-1] == emissions.size
        and 0 < emissions.neighbours <= emissions.size
        and emissions.fuzziness > 1
        and all(
            codebook.measure in typing.get_args(Measure)
            and (codebook.measure == "gaussian") == (codebook.variances is not None)
            and _gaussians_hold(
                codebook.centres, np.ones_like(codebook.centres) if codebook.variances is None else codebook.variances
            )
            for codebook in emissions.codebooks
        )
    )


def _network_holds(network: Network, width: int) -> bool:
    return bool(
        network.step > 0
        and network.weights.shape == (width, network.pdf_count)
        and np.isfinite(network.weights + network.biases).all()
        and all(
            weights.shape[1:] == (width, width)
            and len(weights) % 2
            and dilation > 0
            and np.isfinite(weights + biases).all()
            for weights, biases, dilation in network.layers
        )
    )


def _gaussians_hold(means: Array, variances: Array) -> bool:
    return bool(means.shape == variances.shape and np.isfinite(means + variances).all() and (variances > 0).all())
