"""Carrying the convolution of eqs. 10-12 into a model that has no way back to the mel domain.

The sketch gives made-up cepstra with known states, and convolution predicts them in the room. The pair is enough to
train the model's projection again and to move its Gaussians. Its tree stays, and so does its graph.
"""

import dataclasses

import numpy as np
import scipy  # which loads scipy.signal only when it is used; that takes half a second

from kikitori.base.arrays import Array, offsets_of
from kikitori.base.options import FeatureOptions
from kikitori.features.cepstra import static_features
from kikitori.features.frontend import FrontEnd, splice
from kikitori.features.normalise import cmvn_stats, normalise
from kikitori.hmm.mixtures import Mixtures
from kikitori.hmm.model import Model
from kikitori.hmm.tree import CENTRE, PDF_CLASS, find_pdfs
from kikitori.methods.room.convolution import MelDomain, convolved
from kikitori.methods.room.response import at_equal_power, band_gains
from kikitori.methods.room.sketch import Sketch
from kikitori.train.contexts import sum_groups

_REACH = 10  # frames on either side from which the new projection undoes the room
_CORRELATION = 0.8  # of a frame's distance from its state's mean with the last frame's
_FLUCTUATION = 0.8  # of a tail's cepstra, against those of steady noise
_RIDGE, _PRIOR_FRAMES = 1e-3, 10.0


class Prediction:
    """Static features for the frames of a sketch, as they might be spoken, and as they would then be heard."""

    def __init__(self, sketch: Sketch) -> None:
        history = sketch.history
        gaussians = sketch.model.mixtures
        random = np.random.default_rng(0)
        self.sketch, self._options = sketch, sketch.model.front_end.options
        pdfs = np.repeat(history.pdfs, history.lengths)
        self._mel = MelDomain.of(self._options)
        draws = random.standard_normal((len(pdfs), gaussians.dimension))
        wander = scipy.signal.lfilter([np.sqrt(1 - _CORRELATION**2)], [1, -_CORRELATION], draws, axis=0)
        means = np.pad(gaussians.means[pdfs], ((1, 1), (0, 0)), "edge")
        smooth = (means[:-2] + 2 * means[1:-1] + means[2:]) / 4
        self.dry = (smooth + wander * np.sqrt(gaussians.variances[pdfs])).astype(np.float32)
        self._energies = np.exp(self._mel.logs(self.dry)).astype(np.float32)
        noise = random.normal(0, 1000, 30 * self._options.sample_rate).astype(np.float32)
        noise = static_features(noise, dataclasses.replace(self._options, suppress_noise="off"))
        self._fluctuation = _FLUCTUATION * np.resize(noise - noise.mean(axis=0), (len(pdfs), noise.shape[1]))

    def heard(self, response: Array, use_history: bool = True, snr: float = np.inf) -> Array:
        """Without `use_history`, as in the paper, no tail outlasts its phone. Any noise is steady, and like speech."""
        history, options, energies = self.sketch.history, self._options, self._energies
        gains, starts = at_equal_power(band_gains(response, options), energies.mean(axis=0), options), history.starts
        if not use_history:
            firsts = history.opens | (np.diff(self.sketch.contexts[:, CENTRE], prepend=-1) != 0)
            starts = np.append(offsets_of(history.lengths)[:-1][firsts], len(energies))
        floor = np.exp(np.log(energies).mean(axis=0))
        floor *= energies.mean(axis=0).sum() / floor.sum() * 10 ** (-snr / 10)
        total = convolved(energies, gains, starts) + floor
        late = (gains[2:].sum(axis=0) / gains.sum(axis=0)).mean()  # a frame overlaps the next, so those two are direct
        diffuse = np.maximum(late, (floor / total).mean(axis=1, keepdims=True))
        heard = self.dry.copy()
        heard[:, : options.cepstra] += np.log(total / energies) @ self._mel.forward.astype(np.float32)
        heard[:, : options.cepstra] += np.sqrt(diffuse) * self._fluctuation
        return heard


def can_predict(model: Model) -> bool:
    options = model.front_end.options
    return options.kind == "mfcc" and not options.encoder and isinstance(model.emissions, Mixtures)


def retrain_on_prediction(model: Model, prediction: Prediction, heard: Array) -> Model:
    """With x the model's dry features, the new ones are taken to be a x + b, where b has a Gaussian for each pdf."""
    sketch = prediction.sketch
    front_end, lengths, count = model.front_end, sketch.history.lengths, model.emissions.pdf_count
    dry, wet = (_normalised(statics, sketch.history.starts, front_end.options) for statics in (prediction.dry, heard))
    before = front_end.apply(dry)
    front_end = _regression(front_end, wet, before)
    after, pdfs = front_end.apply(wet), find_pdfs(model.tree, sketch.contexts)
    of_frames = np.repeat(pdfs, lengths)
    frames = np.maximum(np.bincount(of_frames, minlength=count), 1)[:, None]
    within = before - (sum_groups(before, of_frames, count) / frames)[of_frames]
    slopes = (within * after).sum(axis=0) / (within**2).sum(axis=0)

    rest = after - slopes * before
    moments = sum_groups(np.column_stack([np.ones(len(rest)), rest, rest**2]), of_frames, count)
    states = np.zeros(count, np.int64)  # a rare pdf leans on its state of its phone; one that is unseen on all
    states[pdfs] = 1 + np.unique(sketch.contexts[:, [CENTRE, PDF_CLASS]], axis=0, return_inverse=True)[1].ravel()
    pooled = sum_groups(moments, states, states.max() + 1) + moments.sum(axis=0) / len(rest)
    moments += _PRIOR_FRAMES * (pooled / pooled[:, :1])[states]
    shifts, squares = np.split(moments[:, 1:] / moments[:, :1], 2, axis=1)

    def moved(mixtures: Mixtures) -> Mixtures:
        shares = (mixtures.weights / mixtures.sum_by_gaussian(mixtures.weights)[mixtures.members])[:, None]
        shift, spread = (
            sum_groups(shares * moments[mixtures.pdf_of_member], mixtures.members, mixtures.size)
            for moments in (shifts, np.maximum(squares - shifts**2, 0))
        )
        means, variances = slopes * mixtures.means + shift, slopes**2 * mixtures.variances + spread
        return dataclasses.replace(mixtures, means=means.astype(np.float32), variances=variances.astype(np.float32))

    unadapted = model.unadapted and moved(model.unadapted)
    return dataclasses.replace(
        model, front_end=front_end, emissions=moved(model.mixtures), unadapted=unadapted, history=None
    )


def _normalised(statics: Array, starts: Array, options: FeatureOptions) -> Array:
    parts = np.split(statics, starts[1:-1])
    stats = [cmvn_stats(part, options) for part in parts]
    total = np.sum(stats, axis=0)
    units = stats if options.normalise == "utterance" else [total] * len(parts)
    return np.concatenate([normalise(part, unit, options) for part, unit in zip(parts, units, strict=True)])


def _regression(front_end: FrontEnd, wet: Array, wanted: Array) -> FrontEnd:
    """The projection of `wet` frames that comes nearest to the `wanted` features. Neighbours say much the same."""
    reach = max(_REACH, front_end.reach)
    spliced = splice(wet, reach)[::2].astype(np.float64)
    scatter = spliced.T @ spliced
    projection = np.linalg.solve(scatter + _RIDGE * np.diag(np.diag(scatter)), spliced.T @ wanted[::2]).T
    return dataclasses.replace(front_end, reach=reach, projection=projection)
