"""Decoding a dataset into lattices: one pass, or for a speaker-adapted model two passes and rescoring."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from kikitori.base.options import DecodeOptions
from kikitori.decode.acoustics import rescore_acoustics, state_posteriors
from kikitori.decode.graph_store import Grammar
from kikitori.decode.lattice import Weights, lattice_path, read_lattices, write_lattices
from kikitori.decode.lm_rescoring import LmRescorer
from kikitori.decode.retying import retie_shard
from kikitori.decode.searching import search_shard
from kikitori.decode.speaker_rescoring import rescore_adapted
from kikitori.hmm.align import Posteriors, join_posteriors
from kikitori.hmm.mixtures import Mixtures
from kikitori.hmm.model import Model
from kikitori.hmm.search import Beams
from kikitori.hmm.topology import same_states
from kikitori.hmm.tree import phone_of_pdf
from kikitori.io.ark import read_scp, write_scp
from kikitori.io.files import link_files, remove, write_lines
from kikitori.jobs.runner import Jobs
from kikitori.lang.arpa import read_arpa
from kikitori.lang.lexicon import SILENCE_ID
from kikitori.lang.word_finder import WordFinder
from kikitori.lang.writing import Writing
from kikitori.train.adaptation import adapt_speakers
from kikitori.train.dataset import Batch, Dataset, Shard

Result = TypeVar("Result")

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


def _beams(options: DecodeOptions) -> Beams:
    return Beams(options.beam, options.lattice_beam, options.max_active, 1 / options.lm_weight)


class Base(NamedTuple):
    """An earlier decode of the same data, with the same grammar."""

    model: Model
    folder: Path


def rescores_base(member: Model, base: Model, grammar: Grammar) -> bool:
    """Does this member of an ensemble only rescore its base's lattices? It then needs no graph.

    With other features, that keeps the gain of a vote on letters. A closed vocabulary would lose half of its gain.
    """
    if _same_features(member, base):
        return _can_retie(member, base) and all(map(np.array_equal, base.tree, member.tree))
    return _can_retie(member, base) and grammar.lexicon.open_vocabulary


def needing_graphs(models: Mapping[str, Model], bases: Mapping[str, str], grammar: Grammar) -> dict[str, Model]:
    """The models that search. `bases` names the base of each that is a member of an ensemble."""
    return {
        name: model
        for name, model in models.items()
        if not (bases.get(name) and rescores_base(model, models[bases[name]], grammar))
    }


def _can_retie(a: Model, b: Model) -> bool:
    return (
        isinstance(a.emissions, Mixtures) and isinstance(b.emissions, Mixtures) and same_states(a.topology, b.topology)
    )


def _same_features(a: Model, b: Model) -> bool:
    return np.array_equal(a.front_end.projection, b.front_end.projection)


@dataclass(frozen=True)
class Passes:
    """The steps of one decode, of which all but `search` rewrite its lattices."""

    model: Model
    graph: Path | None  # not for a member that rescores its base
    grammar: Grammar
    options: DecodeOptions
    jobs: Jobs

    def search(self, data: Dataset, folder: Path, base: Base | None = None) -> Dataset:
        """Write lat.N.npz and words.txt into `folder`, and for an adapted model trans.scp, which the result has too."""
        folder = folder.absolute()
        remove(folder)
        if base:
            data = self._build_on(base, data, folder)
        elif self.model.unadapted:
            data = self._search_and_adapt(data, folder)
        else:
            self._search(data, _beams(self.options), folder, "decode")
        write_lines(folder / "words.txt", (f"{word} {index}" for index, word in enumerate(self.grammar.words)))
        return data

    def adapt_mixtures(self, data: Dataset, folder: Path) -> None:
        if self.options.mllr_classes and data.transforms:
            shared = {"batches": data.batches, "classes": self.options.mllr_classes, "weights": self.weights}
            self.rewrite(data, folder, "mllr", rescore_adapted, model=self.model, **shared)

    def rescore_lm(self, data: Dataset, folder: Path, base: Base | None = None) -> None:
        """The lattices of a base have the new model's scores already."""
        borrowed = base and rescores_base(self.model, base.model, self.grammar)
        if self.options.rescore_lm and self.grammar.kind == "lm" and not borrowed:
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

    def _build_on(self, base: Base, data: Dataset, folder: Path) -> Dataset:
        """A member takes its base's transforms, or on other features finds its own from the base's lattices."""
        source, rescores = base.folder.absolute(), rescores_base(self.model, base.model, self.grammar)
        if rescores:
            link_files({folder / path.name: path for path in source.glob("spelled.*.json")})
        if _same_features(self.model, base.model):
            data = data.with_transforms(read_scp(source / "trans.scp")) if base.model.unadapted else data
            if rescores:
                self._rescore(data, source, folder)
            else:
                self._search(data, _beams(self.options), folder, "decode")
            return data
        if not _can_retie(self.model, base.model):
            return self.search(data, folder)
        shared = {"model": self.model, "weights": self.weights, "source": source, "folder": folder}
        data.map(self.jobs, folder / "log" / "retie", retie_shard, **shared)
        if self.model.unadapted:
            some = self._adapt(data.of_each_speaker(_FIRST_PASS_SECONDS), folder, "fmllr.1")
            data = self._adapt(data.with_transforms(some.transforms), folder, "fmllr.2")
            write_scp(folder / "trans.scp", data.transforms)
        if not rescores:
            beams = _beams(narrowed(self.options, _MEMBER_EFFORT))
            self.rewrite(
                data, folder, "decode", search_shard, model=self.model, graph=self.graph, beams=beams, in_pairs=True
            )
        self._rescore(data, folder, folder)
        return data

    def _search_and_adapt(self, data: Dataset, folder: Path) -> Dataset:
        beams = _beams(self.options)
        active = max(1, beams.max_active // _FIRST_PASS_ACTIVE_SHARE)
        narrow = Beams(self.options.first_pass_beam, _FIRST_PASS_LATTICE_BEAM, active, beams.acoustic_scale)
        some = data.of_each_speaker(_FIRST_PASS_SECONDS)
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

    def _rescore(self, data: Dataset, source: Path, folder: Path) -> None:
        data.map(
            self.jobs, folder / "log" / "rescore", _rescore_acoustics, model=self.model, source=source, folder=folder
        )

    def _search(self, data: Dataset, beams: Beams, folder: Path, name: str) -> None:
        shared: dict[str, Any] = {
            "model": self.model,
            "graph": self.graph,
            "every_phone": self.grammar.kind == "phones",
        }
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
