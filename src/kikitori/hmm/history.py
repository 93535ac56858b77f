"""A sample of the training alignments, kept with a model so that it can be adapted to a room without any audio."""

from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array, offsets_of


class History(NamedTuple):
    """One entry for each stay in a state, in the order in which they were spoken."""

    states: Array
    pdfs: Array
    lengths: Array  # frames
    opens: Array  # is it the first of its utterance?

    @property
    def starts(self) -> Array:
        """The first frame of each utterance, and then the end of the last."""
        offsets = offsets_of(self.lengths)
        return np.append(offsets[:-1][self.opens], offsets[-1])


def join_histories(parts: list[History]) -> History:
    return History(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))
