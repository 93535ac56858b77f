"""Embedded training of any model, and the steps that start a model off."""

import dataclasses
import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kikitori.base.arrays import Array
from kikitori.base.options import LdaOptions, Schedule, TrainOptions, TreeOptions
from kikitori.features.frontend import FrontEnd
from kikitori.hmm.factors import asked_factors
from kikitori.hmm.history import join_histories
from kikitori.hmm.mixtures import Mixtures
from kikitori.hmm.model import Emissions, Model
from kikitori.hmm.storage import save_model
from kikitori.hmm.streams import Streams
from kikitori.hmm.topology import Topology, reestimate_transitions, standard_topology
from kikitori.hmm.tree import CENTRE, Tree, find_pdfs, monophone_tree, pdf_count
from kikitori.io.ark import read_at, write_ark, write_scp
from kikitori.io.corrections import Placed
from kikitori.io.files import listed
from kikitori.io.tsv import write_tsv
from kikitori.jobs.runner import Jobs
from kikitori.kernels.repeatable import product
from kikitori.lang.lexicon import SPOKEN_NOISE_ID, Lexicon, save_lexicon
from kikitori.lang.tones import phone_families
from kikitori.train.accumulate import (
    PassStats,
    accumulate_pass,
    accumulate_stc,
    accumulate_unadapted,
)
from kikitori.train.adaptation import adapt_speakers, aligned_speech
from kikitori.train.alignment import Aligner, align_dataset, align_uniformly, collect_history
from kikitori.train.checkpoint import Figures, Pass, run_passes
from kikitori.train.clustering import grow_tree, most_leaves
from kikitori.train.contexts import ContextStats, accumulate_contexts, sum_groups
from kikitori.train.dataset import Dataset
from kikitori.train.lda import discriminant_front_end
from kikitori.train.questions import Labels, Question, cluster_phones, phonetic_questions, random_questions
from kikitori.train.statistics import mean_and_variance
from kikitori.train.stream_statistics import update_streams
from kikitori.train.transforms import estimate_stc
from kikitori.train.update import mix_up, update_mixtures, variance_floor

log = logging.getLogger(__name__)

_GROWTH_SHARE = 0.75  # of the passes add Gaussians; the rest let them settle
_TRANSFORM_SHARE = 0.6  # of the passes hold the STC or fMLLR updates
_STC_FRAMES = 250_000  # enough for one matrix
_HISTORY_MINUTES = 45


@dataclass(frozen=True)
class Trainer:
    """Works in `folder`: logs go to log/, and checkpoints and passing alignments to work/."""

    lexicon: Lexicon
    options: TrainOptions
    jobs: Jobs
    folder: Path
    labelling: Labels = dataclasses.field(default_factory=Labels)
    seed: int | None = None  # given one, trees get a random part of the questions, and LDA of an encoder's outputs
    corrected: Mapping[str, Mapping[int, Placed]] = dataclasses.field(default_factory=dict)  # see Aligner

    @property
    def aligner(self) -> Aligner:
        return Aligner(self.lexicon.arrays, self.options, self.corrected)

    @property
    def work(self) -> Path:
        return self.folder.absolute() / "work"

    @property
    def topology(self) -> Topology:
        """That which a new model starts with."""
        return standard_topology(len(self.lexicon.phones), self.options.states)

    def log(self, name: str) -> Path:
        return self.folder / "log" / name

    def align(self, data: Dataset, model: Model, name: str = "align", folder: Path | None = None) -> Dataset:
        """A factor by phone belongs to an alignment, so a new alignment is found without it."""
        model = self.labelling.merged(model, keep="steady")
        return align_dataset(data, model, self.aligner, self.jobs, self.log(name), folder or self.work / name)

    def adapt(self, data: Dataset, model: Model, name: str = "fmllr", folder: Path | None = None) -> Dataset:
        archive = (folder or self.work / name) / "trans.ark"
        return adapt_speakers(data, model, aligned_speech, self.jobs, self.log(name), archive)

    def align_evenly(self, data: Dataset, topology: Topology) -> Dataset:
        return align_uniformly(data, topology, self.aligner, self.jobs, self.log("align"), self.work / "flat")

    def flat_start(self, data: Dataset) -> tuple[Model, Dataset]:
        """Monophones from a division of each utterance into equal parts."""
        data = self.align_evenly(data, self.topology)
        return self.first_monophones(data), data

    def first_monophones(self, data: Dataset) -> Model:
        """With one Gaussian in each state, from the alignments that the data has."""
        topology, front_end = self.topology, FrontEnd.with_deltas(data.options, data.static_dimension)
        stats = self.context_stats(data, front_end, topology, width=1, position=False)
        return self.single_gaussians(front_end, topology, self.monophones(topology), stats)

    def build_tree(
        self,
        data: Dataset,
        front_end: FrontEnd,
        topology: Topology,
        options: TreeOptions,
        sets: Sequence[frozenset[int]],
    ) -> Model:
        """A model with one Gaussian in each leaf of a new tree. Without phone `sets`, the phones are clustered."""
        stats = self.context_stats(data, front_end, topology, options.context, options.word_position)
        tree = self.grow(stats, topology, self.questions(stats, sets), options, front_end.scale)
        return self.labelling.noted_in(self.single_gaussians(front_end, topology, tree, stats))

    def questions(self, stats: ContextStats, sets: Sequence[frozenset[int]]) -> list[Question]:
        floor = variance_floor(stats.moments, self.options.variance_floor)
        phones = len(self.lexicon.phones)
        phonetic = phonetic_questions(sets or cluster_phones(stats, phones, floor), phones)
        phonetic = phonetic if self.seed is None else random_questions(phonetic, self.seed)
        return phonetic + self.labelling.questions(stats, floor)

    def grow(
        self, stats: ContextStats, topology: Topology, questions: Sequence[Question], options: TreeOptions, scale: float
    ) -> Tree:
        """`scale` is that of the log-likelihoods, which the description length has to count as the search does."""
        options = dataclasses.replace(options, mdl_penalty=options.mdl_penalty / scale)
        floor, first = variance_floor(stats.moments, self.options.variance_floor), self.labelling.first_question
        shared = {"stats": stats, "questions": questions, "floor": floor, "options": options, "first": first}
        tree = self.jobs.call(self.log("tree"), grow_tree, roots=self.roots(topology, options), **shared)
        if not options.leaves and pdf_count(tree) >= most_leaves(stats) and self.seed is None:
            log.warning(
                "%s: the tree was stopped at %s leaves. If the data repeats the same speech, set tree.leaves lower.",
                *(self.folder.name, f"{pdf_count(tree):,}"),
            )
        return tree

    def merge(
        self, model: Model, data: Dataset, passes_before: int, name: str = "before_merging"
    ) -> tuple[Model, Dataset]:
        """Train with the factors known, and then merge over them, but for those that keep separate models."""
        first = self.labelling.first_question
        if passes_before and set(asked_factors(model.tree)) - {first.column if first else None}:
            schedule = Schedule(passes_before, 1, len(model.mixtures.means), 1)
            before = dataclasses.replace(self, options=dataclasses.replace(self.options, method="viterbi"))
            model, data = before.train(model, data, schedule, name=name)
        return self.labelling.merged(model, keep="separate"), data

    def estimate_lda(self, data: Dataset, model: Model, options: LdaOptions) -> FrontEnd:
        return discriminant_front_end(data, model, options, self.jobs, self.log, self.seed)

    def train(
        self,
        model: Model,
        data: Dataset,
        schedule: Schedule,
        stc_updates: int = 0,
        fmllr_updates: int = 0,
        per_leaf: int = 0,
        name: str = "passes",
    ) -> tuple[Model, Dataset]:
        """Embedded training, starting from the alignments that `data` has. Writes `name`.tsv.

        `per_leaf` Gaussians, if not 0, takes the place of the schedule's size.
        """
        options, soft = self.options, self.options.method == "baum_welch"
        first = model.emissions.size
        size = per_leaf * first or schedule.gaussians or round(schedule.gaussians_at_one_hour * math.sqrt(data.hours))
        growing = max(1, int(_GROWTH_SHARE * schedule.passes))
        stc_passes, fmllr_passes = _spread(stc_updates, schedule.passes), _spread(fmllr_updates, schedule.passes)

        def step(this: Pass) -> tuple[Model, Dataset, Figures]:
            number, folder, model, data = this
            needs_alignments = not soft or number in stc_passes | fmllr_passes or number == schedule.passes
            if number > 1 and needs_alignments and (soft or (number - 1) % schedule.realign_every == 0):
                data = self.align(data, model, f"{name}.{number}.align", folder)
            if number in stc_passes:
                model = self._update_stc(model, data, f"{name}.{number}.stc")
            if number in fmllr_passes:
                data = self.adapt(data, model, f"{name}.{number}.fmllr", folder)
            stats = self.accumulate(model, data, f"{name}.{number}", soft and number > 1)
            figures = {
                "gaussians": str(model.emissions.size),
                "frames": f"{stats.frames:.0f}",
                "log_likelihood": f"{stats.log_likelihood / max(stats.frames, 1):.4f}",
            }
            emissions = self._updated(model.emissions, stats.emissions)
            if number < schedule.passes and isinstance(emissions, Mixtures):
                target = first + max(size - first, 0) * min(number, growing) // growing
                seed = number + schedule.passes * options.seed
                emissions = mix_up(emissions, target, options.mixture_power, options.min_occupancy, seed, per_leaf)
            topology = reestimate_transitions(model.topology, stats.transitions)
            return dataclasses.replace(model, emissions=emissions, topology=topology), data, figures

        model, data, rows = self.run_passes(name, schedule.passes, model, data, step)
        average = float(rows[-1]["log_likelihood"])
        log.debug("%s: %s; log-likelihood %.2f per frame.", self.folder.name, model.describe(), average)
        return model, data

    def run_passes(
        self, name: str, count: int, model: Model, data: Dataset, step: Callable[[Pass], tuple[Model, Dataset, Figures]]
    ) -> tuple[Model, Dataset, list[Figures]]:
        model, data, rows = run_passes(self.work / name, self.folder.name, count, model, data, step)
        write_tsv(self.folder / f"{name}.tsv", rows)
        return model, data, rows

    def accumulate(self, model: Model, data: Dataset, name: str, soft: bool = False) -> PassStats:
        aligner = self.aligner if soft else None
        return data.total(self.jobs, self.log(name), accumulate_pass, model=model, aligner=aligner)

    def with_unadapted(self, model: Model, data: Dataset) -> Model:
        """Add the mixtures for the first pass over a new speaker."""
        stats = data.total(self.jobs, self.log("unadapted"), accumulate_unadapted, model=model)
        return self.labelling.merged(dataclasses.replace(model, unadapted=self._updated(model.mixtures, stats)))

    def finish(self, model: Model, data: Dataset | None = None) -> None:
        """Write the model and its lexicon. From the `data` that it was trained on, also what later stages build on."""
        model = self.labelling.counted_in(model, data, self.jobs, self.log("factors")) if data else model
        if data and data.transforms:
            transforms = zip(data.transforms, read_at(data.transforms.values()), strict=True)
            write_scp(self.folder / "trans.scp", write_ark(self.folder / "trans.ark", transforms))
        elif data and model.front_end.returns_to_mel:
            sample = data.spread_sample(_HISTORY_MINUTES)
            history = join_histories(sample.map(self.jobs, self.log("history"), collect_history, model=model))
            model = dataclasses.replace(model, history=history)
        save_lexicon(self.folder, self.lexicon)
        save_model(self.folder, model)

    def _updated(self, emissions: Emissions, stats: Any) -> Any:
        if isinstance(emissions, Streams):
            return update_streams(emissions, stats, self.options)
        assert isinstance(emissions, Mixtures)  # a network has no statistics
        floor = variance_floor(stats.moments, self.options.variance_floor)
        return update_mixtures(emissions, stats, floor, self.options.min_occupancy, self.options.variance_prior)

    def monophones(self, topology: Topology) -> Tree:
        return monophone_tree(topology, phone_families(self.lexicon.phones))

    def roots(self, topology: Topology, options: TreeOptions) -> Array:
        if not options.by_features:
            return self.monophones(topology).roots
        return monophone_tree(topology, np.minimum(np.arange(len(self.lexicon.phones)), SPOKEN_NOISE_ID + 1)).roots

    def context_stats(
        self, data: Dataset, front_end: FrontEnd, topology: Topology, width: int, position: bool
    ) -> ContextStats:
        shared = {"front_end": front_end, "topology": topology, "width": width, "position": position}
        return data.total(self.jobs, self.log("contexts"), accumulate_contexts, **shared)

    def single_gaussians(self, front_end: FrontEnd, topology: Topology, tree: Tree, stats: ContextStats) -> Model:
        """A leaf with too few frames gets the Gaussian of all the data."""
        seen = set(stats.contexts[:, CENTRE].tolist())
        phones = self.lexicon.phones
        unseen = [phone for index, phone in enumerate(phones) if index not in seen and index > SPOKEN_NOISE_ID]
        if unseen and self.seed is None:  # a randomised tree's data has had its warning
            log.warning(
                "%s: these phones have no training frames: %s.",
                self.folder.name,
                listed(unseen, self.folder / "unseen_phones"),
            )
        moments = sum_groups(stats.moments, find_pdfs(tree, stats.contexts), pdf_count(tree))
        floor = variance_floor(moments, self.options.variance_floor)
        occupancies = moments[:, 0].copy()
        moments[occupancies < self.options.min_occupancy] = moments.sum(axis=0)
        means, variances = mean_and_variance(moments)
        mixtures = Mixtures.single(
            means.astype(np.float32), np.maximum(variances, floor).astype(np.float32), occupancies
        )
        return Model(phones, front_end, topology, tree, dataclasses.replace(mixtures, scale=front_end.scale))

    def _update_stc(self, model: Model, data: Dataset, name: str) -> Model:
        stride = math.ceil(data.frames / _STC_FRAMES)
        stats = data.total(self.jobs, self.log(name), accumulate_stc, model=model, stride=stride)
        matrix = estimate_stc(stats.transform, model.mixtures, stats.gaussians.moments)
        mixtures = dataclasses.replace(model.mixtures, means=product(model.mixtures.means, matrix.T))
        return dataclasses.replace(model, front_end=model.front_end.followed_by(matrix), emissions=mixtures)


def _spread(updates: int, passes: int) -> set[int]:
    """The passes on which a transform is updated: from the second on, and denser early, while the model is small."""
    last = max(2.0, _TRANSFORM_SHARE * passes)
    return {round(number) for number in np.geomspace(2, last, updates)}
