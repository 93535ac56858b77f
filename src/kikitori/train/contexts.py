"""Statistics for each distinct context, from which trees are grown."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from kikitori.base.arrays import Array
from kikitori.features.frontend import FrontEnd
from kikitori.hmm.hashing import mix, new_table, set_default
from kikitori.hmm.topology import Topology
from kikitori.hmm.tree import CENTRE, LEFT_2, POSITION, RIGHT_2
from kikitori.kernels.compiled import kernel
from kikitori.lang.lexicon import SPOKEN_NOISE_ID
from kikitori.train.alignment import AlignedFrames
from kikitori.train.dataset import Shard
from kikitori.train.statistics import add_frames


@dataclass(frozen=True)
class ContextStats:
    contexts: Array  # distinct rows
    moments: Array

    def __add__(self, other: "ContextStats") -> "ContextStats":
        contexts, groups = distinct_rows(np.concatenate([self.contexts, other.contexts]))
        moments = np.zeros((len(contexts), self.moments.shape[1]))
        moments[groups[: len(self.contexts)]] = self.moments
        moments[groups[len(self.contexts) :]] += other.moments
        return ContextStats(contexts, moments)


def sum_groups(moments: Array, groups: Array, count: int) -> Array:
    selector = scipy.sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))), (count, len(groups)))
    return np.asarray(selector @ moments)


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """The distinct rows in sorted order, and the index of each row among them."""
    first, groups = _group_rows(np.ascontiguousarray(rows, np.int32))
    order = np.lexsort(rows[first].T)
    return rows[first[order]], np.argsort(order)[groups]


@kernel
def _group_rows(rows: Array) -> tuple[Array, Array]:
    """Rows are told apart by a 128-bit hash."""
    table = new_table(len(rows))
    first, groups = np.empty(len(rows), np.int64), np.empty(len(rows), np.int64)
    count = 0
    for i in range(len(rows)):
        a, b = 1, 2
        for value in rows[i]:
            a, b = mix(a + value), mix(b + a)
        groups[i], first[count] = set_default(table, a, b, count), i
        count += groups[i] == count
    return first[:count], groups


def accumulate_contexts(
    shard: Shard, front_end: FrontEnd, topology: Topology, width: int, position: bool
) -> ContextStats:
    """Columns that the tree may not ask about are zeroed, and so is the context of silence and noise."""
    aligned = [AlignedFrames.of(batch, topology) for batch in shard]
    rows = np.concatenate([frames.contexts for frames in aligned])
    for column in range(LEFT_2, RIGHT_2 + 1):
        if column != CENTRE:
            rows[(rows[:, CENTRE] <= SPOKEN_NOISE_ID) | (abs(column - CENTRE) > width // 2), column] = 0
    rows[(rows[:, CENTRE] <= SPOKEN_NOISE_ID) | (not position), POSITION] = 0
    contexts, groups = distinct_rows(rows)
    moments = np.zeros((len(contexts), 1 + 2 * front_end.dimension))
    for batch, frames in zip(shard, aligned, strict=True):
        of_frames = np.repeat(groups[: len(frames.lengths)], frames.lengths)
        groups = groups[len(frames.lengths) :]
        add_frames(moments, batch.features(front_end), frames.frames, of_frames, frames.weights)
    return ContextStats(contexts, moments)
