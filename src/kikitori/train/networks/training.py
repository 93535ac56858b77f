"""From an aligned dataset with an encoder's rows to a model whose emissions are a network."""

import logging
import math
from pathlib import Path

import numpy as np

from kikitori.base.arrays import Array
from kikitori.base.options import FeatureOptions, NetworkOptions
from kikitori.features.frontend import FrontEnd
from kikitori.hmm.model import Model
from kikitori.hmm.network import Layer, Network
from kikitori.hmm.topology import ctc_topology
from kikitori.hmm.tree import LEAF, POSITION, Tree
from kikitori.io.store import read_arrays, write_arrays
from kikitori.lang.lexicon import BEGIN, POSITIONS, SINGLE
from kikitori.train.dataset import Dataset
from kikitori.train.networks.examples import examples, frames_per_row

log = logging.getLogger(__name__)

_LEARNING_RATE, _WARMING_SHARE = 3e-3, 0.15
_STEP_SECONDS = 12.0  # of audio in a step, at ten minutes of data; it grows with the fourth root of the data
_STANDARDISING_MINUTES = 5
_PRIOR_POWER = 0.3  # of the outputs' priors; the whole would leave too little to the blank
_SCALE = 3.5  # of the scores, so that the same weight of the language model suits them and Gaussians


def train_network(data: Dataset, aligned_by: Model, options: NetworkOptions, seed: int, checkpoint: Path) -> Model:
    """A job. It goes on from `checkpoint`, if that is there, and then gives the same model as without a stop."""
    from kikitori.train.networks.learner import Learner

    items, hours = data.items, data.hours
    sample = examples(
        data.spread_sample(_STANDARDISING_MINUTES).items, data.options, aligned_by.topology, _random(seed)
    )
    rows = np.concatenate([example.rows for example in sample])
    width = options.width or (128 if hours < 0.5 else 192)
    learner = Learner(rows.mean(axis=0), rows.std(axis=0) + 1e-3, width, len(aligned_by.phones), seed)
    epochs = options.epochs or min(max(round(30 * hours**-0.45), 8), 100)
    steps = min(math.ceil(3600 * hours / (_STEP_SECONDS * (6 * hours) ** 0.25)), len(items))

    done, counts = 0, np.ones(2 * len(aligned_by.phones))
    if checkpoint.exists():
        learner.restore(state := read_arrays(checkpoint, "network checkpoint"))
        done, counts = int(state["epochs"]), state["counts"]
        log.debug("Resuming after epoch %d of %d.", done, epochs)
    for epoch in range(done, epochs):
        random, loss, counts = _random(seed, epoch + 1), 0.0, np.ones(2 * len(aligned_by.phones))
        for step, chosen in enumerate(np.array_split(random.permutation(len(items)), steps)):
            batch = list(examples([items[i] for i in chosen], data.options, aligned_by.topology, random))
            more, posteriors = learner.learn(batch, _rate((epoch + step / steps) / epochs), random)
            loss += more
            counts += posteriors
        log.debug("Epoch %d of %d: loss %.3f for each row.", epoch + 1, epochs, loss / counts.sum())
        progress = {"epochs": np.array(epoch + 1), "counts": counts}
        write_arrays(checkpoint, "network checkpoint", learner.state() | progress)
    return network_model(aligned_by.phones, data.options, data.static_dimension, *learner.as_arrays(), counts)


def _random(seed: int, epoch: int = 0) -> np.random.Generator:
    return np.random.default_rng([seed, epoch])


def _rate(progress: float) -> float:
    """It rises, and then falls along a cosine."""
    return _LEARNING_RATE * min(0.04 + progress / _WARMING_SHARE, 0.5 + 0.5 * math.cos(math.pi * progress))


def network_model(
    phones: tuple[str, ...],
    options: FeatureOptions,
    static: int,
    first: Array,
    layers: tuple[Layer, ...],
    last: Array,
    counts: Array,
) -> Model:
    """The first layer becomes the front end. Its input is so many `static` features, and then the encoder's row."""
    front_end = FrontEnd(options, 0, np.hstack([first[:, :static], np.eye(len(first))]), first[:, static:])
    priors = np.repeat(counts.reshape(-1, 2).sum(axis=1), 2)  # of the phones alone
    biases = last[:, -1] - _PRIOR_POWER * np.log(priors / priors.sum())
    weights, biases = (np.ascontiguousarray(_SCALE * part, np.float32) for part in (last[:, :-1].T, biases))
    network = Network(layers, weights, biases, frames_per_row(options))
    return Model(phones, front_end, ctc_topology(len(phones)), _tree(len(phones)), network)


def _tree(phones: int) -> Tree:
    """Node p asks whether phone p starts a word, and the leaves follow. Class 1 is the blank, which is pdf 0."""
    asking, pdfs = np.arange(phones), np.arange(2 * phones)
    answers = np.zeros((3 * phones, max(phones, POSITIONS)), bool)
    answers[:phones, [BEGIN, SINGLE]] = True
    roots = np.column_stack([asking, np.full(phones, phones)])
    columns = np.repeat([POSITION, LEAF], [phones, 2 * phones])
    return Tree(roots, columns, answers, np.append(phones + pdfs[1::2], pdfs), np.append(phones + pdfs[::2], pdfs))
