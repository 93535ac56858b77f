"""Decoding a dataset into lattices: one pass, or for a speaker-adapted model two passes and a rescoring."""

import functools
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from kikitori.arrays import Array
from kikitori.decode.acoustics import rescore_acoustics, state_posteriors
from kikitori.decode.graph_store import Grammar, load_graph
from kikitori.decode.lattice import Weights, lattice_path, read_lattices, write_lattices
from kikitori.decode.lm_rescoring import LmRescorer
from kikitori.decode.word_links import word_boundaries, word_lattice
from kikitori.hmm.align import Posteriors, join_posteriors
from kikitori.hmm.model import Model
from kikitori.hmm.scores import mixture_scores
from kikitori.hmm.search import Beams, search
from kikitori.io.ark import write_scp
from kikitori.io.files import remove, write_lines
from kikitori.jobs.runner import Jobs
from kikitori.lang.arpa import read_arpa
from kikitori.lang.lexicon import NO_WORD
from kikitori.lang.spelling import Spelling
from kikitori.options import DecodeOptions
from kikitori.train.adaptation import adapt_speakers
from kikitori.train.dataset import Batch, Dataset, Item, Shard

log = logging.getLogger(__name__)

_FIRST_PASS_LATTICE_BEAM = 4.0
_FIRST_PASS_ACTIVE_SHARE = 4  # of max_active, one in so many


@dataclass(frozen=True)
class Decoder:
    model: Model
    graph: Path
    grammar: Grammar
    options: DecodeOptions
    jobs: Jobs

    def decode(self, data: Dataset, folder: Path) -> None:
        """Write lat.N.npz and words.txt into `folder`, and for an adapted model trans.scp."""
        folder, options = folder.absolute(), self.options
        remove(folder)
        beams = Beams(options.beam, options.lattice_beam, options.max_active, 1 / options.lm_weight)
        if self.model.unadapted is None:
            self._search(data, beams, folder, "decode")
        else:
            active = max(1, options.max_active // _FIRST_PASS_ACTIVE_SHARE)
            self._search(
                data,
                Beams(options.first_pass_beam, _FIRST_PASS_LATTICE_BEAM, active, beams.acoustic_scale),
                folder,
                "decode.1",
            )
            data = self._adapt(data, folder, "fmllr.1")
            self._search(data, beams, folder, "decode.2")
            data = self._adapt(data, folder, "fmllr.2")
            data.map(self.jobs, folder / "log" / "rescore", _rescore_acoustics, model=self.model, folder=folder)
            write_scp(folder / "trans.scp", data.transforms)
        if options.rescore_lm and self.grammar.kind == "lm":
            self._rescore_lm(data, folder)
        write_lines(folder / "words.txt", (f"{word} {index}" for index, word in enumerate(self.grammar.words)))

    def _search(self, data: Dataset, beams: Beams, folder: Path, name: str) -> None:
        shared = {"model": self.model, "graph": self.graph, "every_phone": self.grammar.kind == "phones"}
        data.map(self.jobs, folder / "log" / name, search_shard, beams=beams, folder=folder, **shared)

    def _rescore_lm(self, data: Dataset, folder: Path) -> None:
        source = folder / "before_rescoring"
        source.mkdir()
        for batch in data.batches:
            lattice_path(folder, batch.number).rename(lattice_path(source, batch.number))
        shared = {"old": self.grammar.arpa, "new": Path(self.options.rescore_lm), "words": self.grammar.words}
        data.map(self.jobs, folder / "log" / "lm", _rescore_lm, folder=folder, source=source, **shared)
        remove(source)

    def _adapt(self, data: Dataset, folder: Path, name: str) -> Dataset:
        weights = Weights(self.options.lm_weight, self.options.word_penalty)
        source = functools.partial(_speech_posteriors, folder=folder, weights=weights)
        return adapt_speakers(data, self.model, source, self.jobs, folder / "log" / name, folder / "trans.ark")


def utterance_features(batch: Batch, model: Model) -> Iterator[tuple[Item, int, Array]]:
    features = batch.features(model.front_end)
    for item, start in zip(batch.items, batch.offsets.tolist(), strict=False):
        yield item, start, features[start : start + item.frames]


def search_shard(
    shard: Shard, model: Model, graph: Path, beams: Beams, folder: Path, every_phone: bool = False
) -> None:
    """A speaker who has no transform yet is decoded with the model's unadapted mixtures."""
    loaded, boundaries = load_graph(graph), word_boundaries(model.topology, every_phone)
    for batch in shard:
        lattices = {}
        for item, _, features in utterance_features(batch, model):
            mixtures = model.mixtures if item.transform else model.unadapted or model.mixtures
            trellis = search(loaded, mixture_scores(mixtures, features), beams)
            if trellis is None or not trellis.complete:
                log.info("%s: no path reached the end of the graph.", item.key)
            if trellis is not None:
                lattices[item.key] = word_lattice(trellis, boundaries, beams)
        write_lattices(lattice_path(folder, batch.number), lattices)


def _speech_posteriors(batch: Batch, model: Model, folder: Path, weights: Weights) -> Posteriors:
    lattices = read_lattices(lattice_path(folder, batch.number))
    return join_posteriors(
        (start, state_posteriors(lattice, lattice.posteriors(weights) * (lattice.words != NO_WORD)))
        for item, start in zip(batch.items, batch.offsets.tolist(), strict=False)
        if (lattice := lattices.get(item.key))
    )


def _rescore_acoustics(shard: Shard, model: Model, folder: Path) -> None:
    for batch in shard:
        path = lattice_path(folder, batch.number)
        features = {item.key: own for item, _, own in utterance_features(batch, model)}
        write_lattices(
            path, {k: rescore_acoustics(v, model.mixtures, features[k]) for k, v in read_lattices(path).items()}
        )


def _rescore_lm(shard: Shard, old: Path, new: Path, words: list[str], folder: Path, source: Path) -> None:
    """Reads from another folder than it writes to, so that a job which is run twice does not rescore twice."""
    rescorer = LmRescorer(read_arpa(old), read_arpa(new).respelled(Spelling(words).match_case), words)
    for batch in shard:
        lattices = read_lattices(lattice_path(source, batch.number))
        write_lattices(
            lattice_path(folder, batch.number), {key: rescorer.rescore(own) for key, own in lattices.items()}
        )
