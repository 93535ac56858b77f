"""The steps of stage 8: training an ensemble."""

import dataclasses
import functools
import logging
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from kikitori.base.arrays import Array
from kikitori.base.errors import KikitoriError, counted
from kikitori.decode.systems import last_of_chain
from kikitori.driver.chain import run_chain
from kikitori.driver.context import StageContext, Variation
from kikitori.hmm.model import Model
from kikitori.hmm.storage import load_model
from kikitori.io.text import write_table
from kikitori.methods.ensemble import store
from kikitori.methods.ensemble.attributes import DENSITY, attribute_names, lattice_densities, read_attributes
from kikitori.methods.ensemble.members import MMI_STEP, VARIANTS, cluster_options, map_update, varied_options
from kikitori.methods.ensemble.partition import grow_partition
from kikitori.methods.ensemble.pictures import draw_partition
from kikitori.methods.ensemble.vectors import cluster_gaussians, utterance_vectors
from kikitori.methods.mmi import covered, make_lattices, train_mmi
from kikitori.train.dataset import Dataset
from kikitori.train.networks.training import train_network

log = logging.getLogger(__name__)


class EnsembleSteps:
    """As [ensemble] says. Arrays have a row for each of `stage.training_data().ids`."""

    def __init__(self, context: StageContext) -> None:
        self._context = context
        self._options = context.config.ensemble
        self._trainer = context.trainer("ensemble")
        self._base_name = last_of_chain(context.exp)
        self._base = load_model(context.exp / self._base_name)
        self._likeliest = load_model(context.exp / last_of_chain(context.exp, before="mmi"))
        self._data = context.training_data(adapted=self._base.unadapted is not None)
        self._keys = [item.key for item in self._data.items]
        self._gaussians = cluster_gaussians(self._base.unadapted or self._likeliest.mixtures, self._options.vector_size)
        self._means: dict[str, Array] = {}
        self._kind: str = self._options.members

    @property
    def wants_networks(self) -> bool:
        """With an encoder and an open vocabulary, they take the place of the other members."""
        options, is_open = self._context.config.network, self._context.lexicon.open_vocabulary
        return bool(self._data.options.encoder and options.count and is_open)

    def train_networks(self) -> None:
        """exp/ensemble/network1 and so on, side by side."""
        context, options = self._context, self._context.config.network
        if not self._data.options.encoder:
            raise KikitoriError("Networks need features.encoder. Use conf/pretrained.conf, and run from stage 2.")
        members = [context.trainer(f"ensemble/network{number + 1}", factors=False) for number in range(options.count)]
        shared = {"data": self._aligned.select(self._aligned.alignments), "aligned_by": self._likeliest}
        tasks = [
            {
                "options": options,
                "seed": number + 100 * context.config.train.seed,
                "checkpoint": member.work / "state.npz",
            }
            for number, member in enumerate(members)
        ]
        models = context.jobs.map(self._trainer.log("network"), train_network, [shared | task for task in tasks])
        for member, model in zip(members, models, strict=True):
            member.finish(model)
            self._means[member.folder.name] = self._vectors.mean(axis=0)
        self._kind = store.NETWORKS

    def attributes(self) -> dict[str, Array | None]:
        """By name, numbers (NaN is unknown) or strings; None stands for an unsupervised split."""
        context, trainer = self._context, self._trainer
        names = attribute_names(self._options.attributes, context.train_set)
        if DENSITY in names:
            folder, data = self._lattices / "denominator", self._data.select(covered(self._lattices))
            parts = data.map(context.jobs, trainer.log("density"), lattice_densities, folder=folder)
            write_table(trainer.folder / f"utt2{DENSITY}", {key: text for part in parts for key, text in part.items()})
        folders = [context.exp / "ali", trainer.folder, context.train_set]
        return read_attributes(names, self._data, folders, self._options.seed)

    def partition(self, attributes: Mapping[str, Array | None]) -> dict[str, list[str]]:
        """The ids in each cluster, by the splits on these attributes that leave the clusters' sound least alike."""
        nodes = grow_partition(self._vectors, attributes, self._options)
        store.write_partition(self._trainer.folder, nodes, self._keys)
        draw_partition(self._trainer.folder / "tree.svg", nodes)
        leaves = sorted((node for node in nodes if not node.question), key=lambda node: node.name)
        log.debug("%s; the root asks %s.", counted(len(leaves), "cluster"), nodes[0].question or "nothing")
        return {leaf.name: [self._keys[row] for row in leaf.rows] for leaf in leaves}

    def train_member(self, name: str, ids: Iterable[str]) -> None:
        """exp/ensemble/`name`, from these utterances, or with them weighted up."""
        context, chosen = self._context, set(ids)
        if not (rows := [row for row, key in enumerate(self._keys) if key in chosen]):
            raise KikitoriError(f"The member {name} has no utterance of the training set. Give it some.")
        member, kind = context.trainer(f"ensemble/{name}"), self._options.members
        if kind == "varied":
            model = self._varied(member.folder, chosen)
        elif kind == "map":
            stats = member.accumulate(self._base, self._aligned.select(chosen), "map").emissions
            mixtures = map_update(self._base.mixtures, stats, self._options.prior)
            model = dataclasses.replace(self._base, emissions=mixtures)
        elif kind == "mmi":
            model = train_mmi(member, self._likeliest, self._data.select(chosen), self._lattices, context.config.mmi)
        else:
            model = self._on_cluster(member.folder, chosen)
        member.finish(model)
        self._means[name] = self._vectors[rows].mean(axis=0)

    def save(self) -> None:
        """The list of the members, and what selects among them."""
        means = np.array(list(self._means.values()))
        by_letters = self._context.lexicon.open_vocabulary
        ensemble = store.Ensemble(self._base_name, list(self._means), self._gaussians, means, self._kind, by_letters)
        store.save_ensemble(self._trainer.folder, ensemble)

    def _varied(self, folder: Path, cluster: set[str]) -> Model:
        """Stages 5 to 7 on all the data, with the cluster weighted up."""
        config, number = self._context.config, len(self._means)
        variant = VARIANTS[number % len(VARIANTS)]
        data = self._aligned.with_transforms({})
        if not variant.factors and not config.factors.gender_dependent:
            data = data.with_factors({})
        if variant.unit_variance and config.lda.dimension:
            data = dataclasses.replace(data, options=dataclasses.replace(data.options, normalise_variance=True))
        for_mmi = sorted(cluster.union(self._keys[number % MMI_STEP :: MMI_STEP]))
        variation = Variation(number, sorted(cluster), for_mmi, str(self._lattices) if config.mmi.enabled else "")
        return run_chain(self._context, folder, data, self._likeliest, varied_options(config, variant), variation)

    def _on_cluster(self, folder: Path, cluster: set[str]) -> Model:
        """Stages 5 to 7 on the cluster alone, as the base's features and speaker transforms give it."""
        data = self._aligned.select(cluster)
        options = cluster_options(self._context.config)
        model = run_chain(self._context, folder, data, self._likeliest, options, Variation(keeps_features=True))
        if not np.array_equal(model.front_end.projection, self._base.front_end.projection):
            raise KikitoriError(
                "These members need the features of their base, but your stages 5 to 7 make new ones. "
                "Have them follow merged.stc_updates, or set ensemble.members = varied."
            )
        return model

    @functools.cached_property
    def _lattices(self) -> Path:
        context = self._context
        return make_lattices(self._trainer, self._likeliest, self._data, context.config.mmi, context.exp / "mmi")

    @functools.cached_property
    def _vectors(self) -> Array:
        jobs, name = self._context.jobs, self._trainer.log("vectors")
        return utterance_vectors(self._data, self._base.front_end, self._gaussians, jobs, name)

    @functools.cached_property
    def _aligned(self) -> Dataset:
        return self._trainer.align(self._data, self._likeliest)
