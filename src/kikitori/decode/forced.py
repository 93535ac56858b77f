"""Lattices of known words: of a transcript, or of what another system has recognised."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from kikitori.base.arrays import Array
from kikitori.decode.graph_store import TRANSITION_SCALE
from kikitori.decode.lattice import FIRST_SPELLED, Weights, lattice_path, read_lattices, write_lattices
from kikitori.decode.word_links import word_boundaries, word_lattice
from kikitori.hmm.align import align
from kikitori.hmm.expand import hmm_set
from kikitori.hmm.model import Model, scores_of
from kikitori.hmm.search import Beams
from kikitori.lang.lexicon import UNKNOWN_WORD_ID, LexiconArrays
from kikitori.train.dataset import Batch, Shard

WordSource = Callable[[Batch], dict[str, Array]]


def transcribed_words(batch: Batch) -> dict[str, Array]:
    return {item.key: np.array(item.words, np.int32) for item in batch.items}


def recognised_words(batch: Batch, folder: Path, weights: Weights) -> dict[str, Array]:
    """The best paths of the decode in `folder`."""
    best = {
        key: lattice.best_words(weights) for key, lattice in read_lattices(lattice_path(folder, batch.number)).items()
    }
    return {key: np.where(ids < FIRST_SPELLED, ids, UNKNOWN_WORD_ID).astype(np.int32) for key, ids in best.items()}


def force_shard(
    shard: Shard, model: Model, lexicon: LexiconArrays, source: WordSource, attempts: Sequence[Beams], folder: Path
) -> None:
    hmms = hmm_set(model.topology, model.tree, TRANSITION_SCALE)
    boundaries = word_boundaries(model.topology)
    for batch in shard:
        lattices, words = {}, source(batch)
        for item, _, features in batch.utterances(model.front_end):
            scores = scores_of(model.emissions_for(adapted=bool(item.transform)), features)
            if item.key in words and (trellis := align(hmms, lexicon, words[item.key], scores, attempts)):
                lattices[item.key] = word_lattice(trellis, boundaries, attempts[0])
        write_lattices(lattice_path(folder, batch.number), lattices)
