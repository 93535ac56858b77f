"""How well each frame of an alignment fits its phone, against all the other phones."""

import numpy as np

from kikitori.arrays import Array
from kikitori.hmm.labels import frame_pdfs
from kikitori.hmm.model import Model, scores_of
from kikitori.hmm.scores import all_log_likelihoods
from kikitori.hmm.tree import phone_of_pdf

_FRAMES_AT_ONCE = 256
_SCALE = 0.5  # spliced frames overlap, so plain likelihoods would be too sure


def phone_posteriors(model: Model, features: Array, labels: Array) -> Array:
    """For each frame. Phones have equal priors, and each competes with its likeliest pdf."""
    phones = phone_of_pdf(model.tree)
    order = np.argsort(phones, kind="stable")
    distinct, firsts = np.unique(phones[order], return_index=True)
    aligned = np.searchsorted(distinct, phones[frame_pdfs(model.topology, model.tree, labels)])
    posteriors = np.empty(len(features))
    for start in range(0, len(features), _FRAMES_AT_ONCE):
        block = slice(start, start + _FRAMES_AT_ONCE)
        logs = np.maximum.reduceat(
            all_log_likelihoods(scores_of(model.emissions, features[block]))[:, order], firsts, axis=1
        )
        shares = np.exp(_SCALE * (logs - logs.max(axis=1, keepdims=True)))
        posteriors[block] = shares[np.arange(len(shares)), aligned[block]] / shares.sum(axis=1)
    return posteriors
