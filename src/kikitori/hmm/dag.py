"""Best path and forward-backward over acyclic links, for trellises and word lattices alike.

Node 0 is the start. Every link into a node comes before every link out of it. `finals` has each node's cost of
ending there, infinite where a path cannot.
"""

import math

import numpy as np

from kikitori.base.arrays import Array
from kikitori.kernels.compiled import inline_kernel, kernel


@inline_kernel
def add_costs(a: float, b: float) -> float:
    """-log(exp(-a) + exp(-b))."""
    low, high = min(a, b), max(a, b)
    return low if high == np.inf else low - math.log1p(math.exp(low - high))


@kernel
def best_path(sources: Array, targets: Array, costs: Array, finals: Array) -> tuple[Array, float]:
    """The links of the cheapest path, in order, and its cost."""
    reached = np.full(len(finals), np.inf)
    came_by = np.full(len(finals), -1, np.int64)
    reached[0] = 0
    for link in range(len(sources)):
        cost = reached[sources[link]] + costs[link]
        if cost < reached[targets[link]]:
            reached[targets[link]], came_by[targets[link]] = cost, link
    node, best = 0, np.inf
    for candidate in range(len(finals)):
        if reached[candidate] + finals[candidate] < best:
            node, best = candidate, reached[candidate] + finals[candidate]
    path = np.empty(len(finals), np.int64)
    first = len(path)
    while came_by[node] >= 0:
        first -= 1
        path[first] = came_by[node]
        node = sources[came_by[node]]
    return path[first:], best


@kernel
def forward_costs(sources: Array, targets: Array, costs: Array, nodes: int) -> Array:
    """For each node, the cost of all paths from the start together."""
    forward = np.full(nodes, np.inf)
    forward[0] = 0
    for link in range(len(sources)):
        forward[targets[link]] = add_costs(forward[targets[link]], forward[sources[link]] + costs[link])
    return forward


@kernel
def link_posteriors(sources: Array, targets: Array, costs: Array, finals: Array) -> tuple[Array, float]:
    """The posterior of each link, and the cost of all paths together."""
    forward = forward_costs(sources, targets, costs, len(finals))
    total = np.inf
    for node in range(len(finals)):
        total = add_costs(total, forward[node] + finals[node])
    backward = finals.copy()
    posteriors = np.empty(len(sources))
    for link in range(len(sources) - 1, -1, -1):
        onward = costs[link] + backward[targets[link]]
        backward[sources[link]] = add_costs(backward[sources[link]], onward)
        posteriors[link] = math.exp(total - forward[sources[link]] - onward)
    return posteriors, total
