"""Decoding a dataset into lattices: one pass, or for a speaker-adapted model two passes and rescoring."""

import dataclasses
import functools
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from kikitori.base.options import DecodeOptions
from kikitori.decode.acoustics import rescore_acoustics, state_posteriors
from kikitori.decode.forced import force_shard, recognised_words
from kikitori.decode.graph_store import Grammar, load_graph
from kikitori.decode.lattice import Weights, lattice_path, read_lattices, write_lattices
from kikitori.decode.lm_rescoring import LmRescorer
from kikitori.decode.speaker_rescoring import rescore_adapted
from kikitori.decode.spellings import Speller
from kikitori.decode.word_links import spelled_lattice, word_boundaries
from kikitori.hmm.align import Posteriors, join_posteriors
from kikitori.hmm.model import Model, scores_of
from kikitori.hmm.search import Beams, search
from kikitori.hmm.tree import phone_of_pdf
from kikitori.io.ark import read_scp, write_scp
from kikitori.io.files import link_files, remove, write_lines
from kikitori.jobs.runner import Jobs
from kikitori.lang.arpa import read_arpa
from kikitori.lang.lexicon import SILENCE_ID, Lexicon
from kikitori.lang.word_finder import WordFinder
from kikitori.lang.writing import Writing
from kikitori.train.adaptation import adapt_speakers
from kikitori.train.dataset import Batch, Dataset, Shard

log = logging.getLogger(__name__)

Result = TypeVar("Result")

_RETRY_WIDENING = 3  # of the beam, for an utterance that ends inside a word
_FIRST_PASS_LATTICE_BEAM = 4.0
_FIRST_PASS_SECONDS = 40  # of each speaker; the second transform is from all the speech
_FIRST_ESTIMATES, _SECOND_ESTIMATES = 2, 3  # of the transforms; each picks the Gaussians with the one before
_FIRST_PASS_ACTIVE_SHARE = 4  # of max_active, one in so many
_MEMBER_EFFORT = 0.4  # what one member's search misses, another's finds


def narrowed(options: DecodeOptions, effort: float) -> DecodeOptions:
    """With that share of the active states, and a beam that is narrower to match."""
    return dataclasses.replace(
        options, beam=options.beam * effort ** (1 / 8), max_active=math.ceil(effort * options.max_active)
    )


class Base(NamedTuple):
    """An earlier decode of the same data, with the same grammar."""

    model: Model
    folder: Path


@dataclass(frozen=True)
class Passes:
    """The steps of one decode, of which all but `search` rewrite its lattices."""

    model: Model
    graph: Path
    grammar: Grammar
    options: DecodeOptions
    jobs: Jobs

    def search(self, data: Dataset, folder: Path, base: Base | None = None) -> Dataset:
        """Write lat.N.npz and words.txt into `folder`, and for an adapted model trans.scp, which the result has too.

        A `base` on the same features lends its speakers' transforms. With the same tree, its lattices are rescored.
        On other features, its words take the place of the first pass.
        """
        heard = base and base.folder.absolute()
        base = base if base and self._shares_features(base) else None
        folder, options = folder.absolute(), self.options
        remove(folder)
        beams = Beams(options.beam, options.lattice_beam, options.max_active, 1 / options.lm_weight)
        if base and base.model.unadapted:
            data = data.with_transforms(read_scp(base.folder / "trans.scp"))
        if base and self._shares_lattices(base):
            self._rescore(data, base.folder.absolute(), folder)
            link_files({folder / path.name: path for path in base.folder.glob("spelled.*.json")})
        elif base or self.model.unadapted is None:
            self._search(data, beams, folder, "decode")
        else:
            data = self._search_and_adapt(data, beams, folder, heard)
        write_lines(folder / "words.txt", (f"{word} {index}" for index, word in enumerate(self.grammar.words)))
        return data

    def adapt_mixtures(self, data: Dataset, folder: Path) -> None:
        if self.options.mllr_classes and data.transforms:
            shared = {"batches": data.batches, "classes": self.options.mllr_classes, "weights": self.weights}
            self.rewrite(data, folder, "mllr", rescore_adapted, model=self.model, **shared)

    def rescore_lm(self, data: Dataset, folder: Path, base: Base | None = None) -> None:
        """The lattices of a base have the new model's scores already."""
        if self.options.rescore_lm and self.grammar.kind == "lm" and not (base and self._shares_lattices(base)):
            models = {"old": self.grammar.arpa, "new": Path(self.options.rescore_lm)}
            self.rewrite(
                data,
                folder,
                "lm",
                _rescore_lm,
                words=self.grammar.words,
                writing=self.grammar.lexicon.writing,
                **models,
            )

    def _shares_lattices(self, base: Base) -> bool:
        return self._shares_features(base) and all(map(np.array_equal, base.model.tree, self.model.tree))

    def _shares_features(self, base: Base) -> bool:
        return np.array_equal(base.model.front_end.projection, self.model.front_end.projection)

    def _search_and_adapt(self, data: Dataset, beams: Beams, folder: Path, heard: Path | None) -> Dataset:
        active = max(1, beams.max_active // _FIRST_PASS_ACTIVE_SHARE)
        narrow = Beams(self.options.first_pass_beam, _FIRST_PASS_LATTICE_BEAM, active, beams.acoustic_scale)
        some = data.of_each_speaker(_FIRST_PASS_SECONDS)
        if heard:
            self._force(some, heard, narrow, folder)
            options = narrowed(self.options, _MEMBER_EFFORT)
            beams = beams._replace(beam=options.beam, max_active=options.max_active)
        else:
            self._search(some, narrow, folder, "decode.1")
        for turn in range(1, _FIRST_ESTIMATES + 1):
            some = self._adapt(some, folder, f"fmllr.1.{turn}")
        data = data.with_transforms(some.transforms)
        self._search(data, beams, folder, "decode.2")
        for turn in range(1, _SECOND_ESTIMATES + 1):
            data = self._adapt(data, folder, f"fmllr.2.{turn}")
            self._rescore(data, folder, folder)
        write_scp(folder / "trans.scp", data.transforms)
        return data

    def _force(self, data: Dataset, heard: Path, beams: Beams, folder: Path) -> None:
        source = functools.partial(recognised_words, folder=heard, weights=self.weights)
        attempts = [beams, beams._replace(beam=_RETRY_WIDENING * beams.beam)]
        shared = {"lexicon": self.grammar.lexicon.arrays, "source": source, "attempts": attempts, "folder": folder}
        data.map(self.jobs, folder / "log" / "decode.1", force_shard, model=self.model, **shared)

    def _rescore(self, data: Dataset, source: Path, folder: Path) -> None:
        data.map(
            self.jobs, folder / "log" / "rescore", _rescore_acoustics, model=self.model, source=source, folder=folder
        )

    def _search(self, data: Dataset, beams: Beams, folder: Path, name: str) -> None:
        shared = {"model": self.model, "graph": self.graph, "every_phone": self.grammar.kind == "phones"}
        if self.grammar.kind == "lm" and self.grammar.lexicon.open_vocabulary:
            shared["letters"] = self.grammar.lexicon
        data.map(self.jobs, folder / "log" / name, search_shard, beams=beams, folder=folder, **shared)

    def rewrite(
        self, data: Dataset, folder: Path, name: str, function: Callable[..., Result], **shared: Any
    ) -> list[Result]:
        """The jobs read from another folder than they write to, so that one which is run twice does no harm."""
        folder = folder.absolute()
        source = folder / "previous"
        source.mkdir()
        for batch in data.batches:
            lattice_path(folder, batch.number).rename(lattice_path(source, batch.number))
        results = data.map(self.jobs, folder / "log" / name, function, source=source, folder=folder, **shared)
        remove(source)
        return results

    @property
    def weights(self) -> Weights:
        return Weights(self.options.lm_weight, self.options.word_penalty)

    def _adapt(self, data: Dataset, folder: Path, name: str) -> Dataset:
        source = functools.partial(_speech_posteriors, folder=folder, weights=self.weights)
        return adapt_speakers(data, self.model, source, self.jobs, folder / "log" / name, folder / "trans.ark")


def search_shard(
    shard: Shard,
    model: Model,
    graph: Path,
    beams: Beams,
    folder: Path,
    every_phone: bool = False,
    letters: Lexicon | None = None,
) -> None:
    """A speaker who has no transform yet is decoded with the model's unadapted mixtures.

    Given a lexicon of `letters`, unknown words are spelled out.
    """
    loaded = load_graph(graph)
    boundaries = word_boundaries(model.topology, every_phone, spell=letters is not None)
    for batch in shard:
        lattices, speller = {}, Speller(letters) if letters else None
        for item, _, features in batch.utterances(model.front_end):
            scores = scores_of(model.emissions_for(adapted=bool(item.transform)), features)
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


def _speech_posteriors(batch: Batch, model: Model, folder: Path, weights: Weights) -> Posteriors:
    lattices = read_lattices(lattice_path(folder, batch.number))
    posteriors = join_posteriors(
        (start, state_posteriors(lattice, lattice.posteriors(weights)))
        for item, start in zip(batch.items, batch.offsets.tolist(), strict=False)
        if (lattice := lattices.get(item.key))
    )
    return posteriors.select(phone_of_pdf(model.tree)[posteriors.pdfs] != SILENCE_ID)


def _rescore_acoustics(shard: Shard, model: Model, source: Path, folder: Path) -> None:
    for batch in shard:
        features = {item.key: features_of_item for item, _, features_of_item in batch.utterances(model.front_end)}
        lattices = read_lattices(lattice_path(source, batch.number))
        rescored = {key: rescore_acoustics(lattice, model.mixtures, features[key]) for key, lattice in lattices.items()}
        write_lattices(lattice_path(folder, batch.number), rescored)


def _rescore_lm(
    shard: Shard, old: Path, new: Path, words: list[str], writing: Writing, folder: Path, source: Path
) -> None:
    rescorer = LmRescorer(read_arpa(old), read_arpa(new).respelled(WordFinder(words, writing).match_case), words)
    for batch in shard:
        lattices = read_lattices(lattice_path(source, batch.number))
        write_lattices(
            lattice_path(folder, batch.number), {key: rescorer.rescore(lattice) for key, lattice in lattices.items()}
        )
