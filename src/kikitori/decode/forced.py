"""Lattices of the transcripts."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kikitori.decode.graph_store import TRANSITION_SCALE
from kikitori.decode.lattice import lattice_path, write_lattices
from kikitori.decode.word_links import word_boundaries, word_lattice
from kikitori.hmm.align import align
from kikitori.hmm.expand import hmm_set
from kikitori.hmm.model import Model, scores_of
from kikitori.hmm.search import Beams
from kikitori.lang.lexicon import LexiconArrays
from kikitori.train.dataset import Shard


def force_shard(shard: Shard, model: Model, lexicon: LexiconArrays, attempts: Sequence[Beams], folder: Path) -> None:
    hmms = hmm_set(model.topology, model.tree, TRANSITION_SCALE)
    boundaries = word_boundaries(model.topology)
    for batch in shard:
        lattices = {}
        for item, _, features in batch.utterances(model.front_end):
            scores = scores_of(model.emissions_for(adapted=bool(item.transform)), features, in_pairs=True)
            if trellis := align(hmms, lexicon, np.array(item.words, np.int32), scores, attempts):
                lattices[item.key] = word_lattice(trellis, boundaries, attempts[0])
        write_lattices(lattice_path(folder, batch.number), lattices)
