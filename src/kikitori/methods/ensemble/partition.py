"""The binary tree over the training data: each node is split by the attribute with the best score (eqs. 2-4)."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from kikitori.base.arrays import Array
from kikitori.base.options import EnsembleOptions
from kikitori.methods.ensemble.vectors import cosines

_SMALLEST_SHARE = 0.2  # of a node on either side: a few odd utterances would score well, yet train no model
_KL_ROUNDS = 10


@dataclass
class Cluster:
    """Named as in the paper: the children of N01 are N010, for which `question` holds, and N011."""

    name: str
    rows: Array
    scores: dict[str, float] = field(default_factory=dict)  # of every attribute that can split it
    question: str = ""  # empty at a leaf


def cosine_score(first: Array, second: Array, alpha: float) -> float:
    """J = cW - alpha * cB."""
    means = np.array([first.mean(axis=0), second.mean(axis=0)], np.float64)
    within = (cosines(first, means[:1]).sum() + cosines(second, means[1:]).sum()) / (len(first) + len(second))
    return float(within - alpha * cosines(means[:1], means[1:])[0, 0])


def variance_score(first: Array, second: Array, alpha: float) -> float:
    """With variances for the cosines, and the signs turned so that higher is still better."""
    share = len(first) / (len(first) + len(second))
    within = share * first.var(axis=0).sum() + (1 - share) * second.var(axis=0).sum()
    between = share * (1 - share) * ((first.mean(axis=0) - second.mean(axis=0)) ** 2).sum()
    return float(alpha * between - within)


def grow_partition(vectors: Array, attributes: Mapping[str, Array | None], options: EnsembleOptions) -> list[Cluster]:
    """Every node, parents first. The largest leaf is split next, as long as some attribute can split it."""
    score = cosine_score if options.criterion == "cosine" else variance_score
    nodes = [Cluster("N", np.arange(len(vectors)))]
    waiting = list(nodes)
    while waiting and (len(nodes) + 1) // 2 < options.clusters:
        waiting.sort(key=lambda node: len(node.rows))
        node = waiting.pop()
        node_vectors, splits = vectors[node.rows], {}
        for name, values in attributes.items():
            holds, text = _kl_split(node_vectors) if values is None else _split(values[node.rows], node_vectors)
            if _SMALLEST_SHARE <= holds.mean() <= 1 - _SMALLEST_SHARE:
                splits[name], node.scores[name] = (
                    (holds, text),
                    score(node_vectors[holds], node_vectors[~holds], options.alpha),
                )
        if splits:
            best = max(node.scores, key=node.scores.__getitem__)
            holds, node.question = splits[best][0], best + splits[best][1]
            children = [Cluster(f"{node.name}0", node.rows[holds]), Cluster(f"{node.name}1", node.rows[~holds])]
            nodes += children
            waiting += children
    return nodes


def _split(values: Array, vectors: Array) -> tuple[Array, str]:
    """As near the median as ties allow. Categories are first put in order along the direction in which they differ."""
    levels, ranks, counts = np.unique(values, return_inverse=True, return_counts=True)
    order = np.arange(len(levels))
    if values.dtype.kind == "U":
        order = np.argsort(_main_direction(np.array([vectors[ranks == rank].mean(axis=0) for rank in order])))
    taken = order[: np.abs(np.cumsum(counts[order]) - len(values) / 2).argmin() + 1]
    if values.dtype.kind == "U":
        return np.isin(ranks, taken), ": " + " ".join(level or "unknown" for level in levels[np.sort(taken)])
    return np.isin(ranks, taken), f" ≤ {levels[taken[-1]]:.4g}"


def _main_direction(vectors: Array) -> Array:
    """The place of each vector along the first principal component."""
    centred = vectors - vectors.mean(axis=0)
    return np.asarray(centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1])


def _kl_split(vectors: Array) -> tuple[Array, str]:
    """Two means under the Kullback-Leibler divergence, with no attribute (after Beaufays et al.)."""
    places = _main_direction(vectors)
    holds = places <= np.median(places)
    for _ in range(_KL_ROUNDS):
        if 0 < holds.sum() < len(holds):
            logs = [np.log(vectors[side].mean(axis=0) + 1e-10) for side in (holds, ~holds)]
            holds = vectors @ (logs[0] - logs[1]) > 0
    return holds, ""
