"""Whose voice is heard, among a few speakers of whom there are examples in the same recording.

One mixture is fitted to all the speech, and each speaker's means move from it as far as their examples allow (Reynolds,
Quatieri and Dunn, 2000). That is done twice. First the cepstra lose their local mean, so that the examples still hold
after a speaker has moved or the microphone has changed. Then, with all the speech given to somebody, they keep it,
since a speaker's place in the room is a good cue too.
"""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import logsumexp, softmax

from kikitori.base.arrays import Array
from kikitori.features.activity import frames_in

CHANGE_COSTS = (25.0, 80.0)  # log-likelihood of a change of voice in a pause, and within speech
_STEP_SECONDS = 0.1  # at which the voice may change
_MEAN_SECONDS = 2.0  # of speech in a local mean
_PAUSE_SECONDS = 0.5  # across which it does not reach
_GAUSSIANS = (48, 8)  # in the two rounds
_FRAMES_PER_GAUSSIAN = 100
_MOST_FRAMES = 20_000  # of each speaker
_PASSES = 8
_RELEVANCE = 8.0  # frames that the common mean counts as
_LEAST_VARIANCE = 0.05  # of that over all frames
_MOST_EVIDENCE = 3.0  # log-likelihood ratio of one frame; a click says little


def voice_scores(cepstra: Array, is_speech: Array, known: Array, shift: float) -> Array:
    """(frames, speakers): log-likelihoods, less the best; 0 in pauses. `known` masks each speaker's examples."""
    frames = np.flatnonzero(is_speech)
    speech, known = cepstra[frames], known[:, frames]
    runs = np.split(speech, np.flatnonzero(np.diff(frames) * shift > _PAUSE_SECONDS) + 1)
    centred = np.concatenate([run - uniform_filter1d(run, frames_in(_MEAN_SECONDS, shift), axis=0) for run in runs])
    scores = np.zeros((len(cepstra), len(known)))
    scores[frames] = _scores([centred[mask] for mask in known], centred, _GAUSSIANS[0])
    guessed = np.where(known.any(axis=0), known.argmax(axis=0), best_speakers(scores, is_speech, shift)[frames])
    scores[frames] += _scores([speech[guessed == speaker] for speaker in range(len(known))], speech, _GAUSSIANS[1])
    return scores


def _scores(examples: Sequence[Array], frames: Array, gaussians: int) -> Array:
    examples = [rows[:: 1 + len(rows) // _MOST_FRAMES] for rows in examples]
    pooled = np.concatenate(examples).astype(np.float64)
    count = int(np.clip(len(pooled) // _FRAMES_PER_GAUSSIAN, 1, gaussians))
    means = pooled[np.linspace(0, len(pooled) - 1, count).astype(int)]
    overall = pooled.var(axis=0) + 1e-6
    variances, weights = np.tile(overall, (count, 1)), np.ones(count) / count

    def densities(rows: Array, means: Array) -> Array:
        constants = np.log(weights) - 0.5 * (np.log(variances) + means**2 / variances).sum(axis=1)
        return np.asarray(constants + rows @ (means / variances).T - 0.5 * rows**2 @ (1 / variances).T)

    for _ in range(_PASSES):
        shares = softmax(densities(pooled, means), axis=1)
        occupancies = shares.sum(axis=0)[:, None] + 1e-6
        means = shares.T @ pooled / occupancies
        variances = np.maximum(shares.T @ pooled**2 / occupancies - means**2, _LEAST_VARIANCE * overall)
        weights = occupancies[:, 0] / occupancies.sum()
    scores = []
    for rows in examples:
        shares = softmax(densities(rows, means), axis=1)
        adapted = (shares.T @ rows + _RELEVANCE * means) / (shares.sum(axis=0)[:, None] + _RELEVANCE)
        scores.append(logsumexp(densities(frames, adapted), axis=1))
    return np.asarray(np.maximum(np.column_stack(scores) - np.max(scores, axis=0)[:, None], -_MOST_EVIDENCE))


def best_speakers(scores: Array, is_speech: Array, shift: float) -> Array:
    """For each frame, by Viterbi."""
    step = frames_in(_STEP_SECONDS, shift)
    starts = np.arange(0, len(scores), step)
    is_heard = np.add.reduceat(is_speech, starts) > 0
    change_costs = np.take(CHANGE_COSTS, is_heard & np.append(False, is_heard[:-1]))
    return np.repeat(_viterbi(np.add.reduceat(scores, starts), change_costs), step)[: len(scores)]


def _viterbi(scores: Array, change_costs: Array) -> Array:
    totals = np.zeros(scores.shape[1])
    previous = np.empty(scores.shape, np.int32)
    for step, (row, cost) in enumerate(zip(scores, change_costs, strict=True)):
        changes = totals < totals.max() - cost
        previous[step] = np.where(changes, totals.argmax(), np.arange(len(totals)))
        totals = np.maximum(totals, totals.max() - cost) + row
    path, speaker = np.empty(len(scores), np.int32), int(totals.argmax())
    for step in reversed(range(len(scores))):
        path[step], speaker = speaker, previous[step, speaker]
    return path
