"""The jobs that make lattices: by searching a graph, or of the transcripts."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kikitori.decode.acoustics import phones_in
from kikitori.decode.graph_store import TRANSITION_SCALE, load_graph
from kikitori.decode.lattice import lattice_path, read_lattices, write_lattices
from kikitori.decode.spellings import Speller
from kikitori.decode.word_links import spelled_lattice, word_boundaries, word_lattice
from kikitori.hmm.align import align
from kikitori.hmm.expand import hmm_set
from kikitori.hmm.model import Model, scores_of
from kikitori.hmm.scores import restricted
from kikitori.hmm.search import Beams, search
from kikitori.hmm.tree import phone_of_pdf
from kikitori.lang.lexicon import Lexicon, LexiconArrays
from kikitori.train.dataset import Shard

log = logging.getLogger(__name__)

_RETRY_WIDENING = 3  # of the beam, for an utterance that ends inside a word
_GUIDE_MARGIN = 3  # frames


def search_shard(
    shard: Shard,
    model: Model,
    graph: Path,
    beams: Beams,
    folder: Path,
    every_phone: bool = False,
    letters: Lexicon | None = None,
    in_pairs: bool = False,
    source: Path | None = None,
) -> None:
    """A speaker who has no transform yet is decoded with the model's unadapted mixtures.

    Given a lexicon of `letters`, unknown words are spelled out. Given lattices in `source`, each phone is only tried
    near the times at which they have it. For `in_pairs`, see `mixture_scores`.
    """
    loaded = load_graph(graph)
    boundaries = word_boundaries(model.topology, every_phone, spell=letters is not None)
    phones = phone_of_pdf(model.tree)
    for batch in shard:
        lattices, speller = {}, Speller(letters) if letters else None
        guides = read_lattices(lattice_path(source, batch.number)) if source else {}
        for item, _, features in batch.utterances(model.front_end):
            scores = scores_of(model.emissions_for(adapted=bool(item.transform)), features, in_pairs)
            if item.key in guides:
                scores = restricted(scores, phones, phones_in(guides[item.key], phones, _GUIDE_MARGIN))
            trellis = search(loaded, scores, beams)
            if trellis is None or not trellis.complete:
                trellis = search(loaded, scores, beams._replace(beam=_RETRY_WIDENING * beams.beam))
            if trellis is None or not trellis.complete:
                log.info("%s: no path reached the end of the graph.", item.key)
            if trellis is not None:
                found = spelled_lattice(trellis, boundaries, beams)
                lattices[item.key] = speller.named(*found) if speller else found[0]
        if speller:
            speller.save(lattice_path(folder, batch.number))
        write_lattices(lattice_path(folder, batch.number), lattices)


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
