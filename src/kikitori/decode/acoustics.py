"""Using the state alignments in a lattice: scoring them with another model, and reading posteriors from them."""

import numpy as np

from kikitori.base.arrays import Array, offsets_of
from kikitori.decode.lattice import Lattice
from kikitori.hmm.align import Posteriors
from kikitori.hmm.hashing import new_table, set_default
from kikitori.hmm.mixtures import Mixtures
from kikitori.hmm.scores import Scores, log_likelihood, mixture_scores
from kikitori.kernels.compiled import hot_kernel, kernel

_WAYS = 8  # links are sorted by their end, and a word seldom reaches back more than this many blocks
_MIN_POSTERIOR = 1e-3


def rescore_acoustics(lattice: Lattice, mixtures: Mixtures, features: Array) -> Lattice:
    """The mixtures must belong to the tree that the lattice was made with. The alignments stay as they are."""
    costs = np.empty_like(lattice.acoustic_costs)
    _score_links(lattice, mixture_scores(mixtures, features, _WAYS), costs)
    return lattice._replace(acoustic_costs=costs)


@hot_kernel
def _score_links(lattice: Lattice, scores: Scores, costs: Array) -> None:
    run = 0
    for link in range(len(costs)):
        frame, total = lattice.times[lattice.sources[link]], 0.0
        for _ in range(lattice.run_counts[link]):
            for _ in range(lattice.run_lengths[run]):
                total -= log_likelihood(scores, lattice.run_pdfs[run], frame)
                frame += 1
            run += 1
        costs[link] = total


def phones_in(lattice: Lattice, phone_of_pdf: Array, margin: int) -> Array:
    """(frames, phones): whether some link has the phone on that frame, or within `margin` frames of it."""
    frames, phones = int(lattice.times[-1]), int(phone_of_pdf.max()) + 1
    offsets = offsets_of(lattice.run_lengths)
    shifts = lattice.times[lattice.sources] - offsets[offsets_of(lattice.run_counts)[:-1]]
    starts = offsets[:-1] + np.repeat(shifts, lattice.run_counts)
    begun, ended = (
        np.bincount(np.clip(times, 0, frames) * phones + phone_of_pdf[lattice.run_pdfs], None, (frames + 1) * phones)
        for times in (starts - margin, starts + lattice.run_lengths + margin)
    )
    return np.asarray((begun - ended).reshape(-1, phones).cumsum(axis=0)[:-1] > 0)


def state_posteriors(lattice: Lattice, link_posteriors: Array) -> Posteriors:
    """One entry for each frame and pdf, without the negligible ones."""
    posteriors = Posteriors(*_sum_runs(lattice, link_posteriors))
    return posteriors.select(posteriors.weights > _MIN_POSTERIOR)


@kernel
def _sum_runs(lattice: Lattice, link_posteriors: Array) -> tuple[Array, Array, Array]:
    threshold, size = _MIN_POSTERIOR / 100, 0
    for link in range(len(link_posteriors)):
        if link_posteriors[link] > threshold:
            size += lattice.times[lattice.targets[link]] - lattice.times[lattice.sources[link]]
    table = new_table(size)
    frames = np.empty(size + 1, np.int32)
    pdfs = np.empty(size + 1, np.int32)
    weights = np.zeros(size)
    first, count = 0, 0
    for link in range(len(link_posteriors)):
        frame = lattice.times[lattice.sources[link]]
        for run in range(first, first + lattice.run_counts[link] * (link_posteriors[link] > threshold)):
            for _ in range(lattice.run_lengths[run]):
                frames[count], pdfs[count] = frame, lattice.run_pdfs[run]
                index = set_default(table, frame, lattice.run_pdfs[run], count)
                weights[index] += link_posteriors[link]
                count += index == count
                frame += 1
        first += lattice.run_counts[link]
    return frames[:count], pdfs[:count], weights[:count]
