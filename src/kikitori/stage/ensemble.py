"""The steps of stages 8 and 11: training an ensemble, and combining its decodes."""

import dataclasses
import functools
import logging
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from kikitori.base.arrays import Array
from kikitori.base.errors import KikitoriError, counted
from kikitori.decode.bundle import link_bundle
from kikitori.decode.lattice import weight_grid
from kikitori.decode.systems import CHAIN, CODEBOOK_SYSTEMS, COMBINED, ROVER, SELECTED, last_of_chain, link_final
from kikitori.driver.context import StageContext
from kikitori.hmm.storage import load_model
from kikitori.io.files import link_files, remove
from kikitori.io.store import write_json
from kikitori.io.text import write_table
from kikitori.methods.ensemble import store
from kikitori.methods.ensemble.attributes import DENSITY, attribute_names, lattice_densities, read_attributes
from kikitori.methods.ensemble.combine import cluster_similarities, combine_decodes, select_decodes
from kikitori.methods.ensemble.members import MemberRecipe, VariedRecipe
from kikitori.methods.ensemble.partition import grow_partition
from kikitori.methods.ensemble.pictures import draw_partition
from kikitori.methods.ensemble.union import unite_decodes
from kikitori.methods.ensemble.vectors import cluster_gaussians, utterance_vectors
from kikitori.methods.mmi import make_lattices
from kikitori.methods.room.plan import room_system, rooms_of_sets
from kikitori.train.dataset import Dataset, load_dataset

log = logging.getLogger(__name__)


class Ensemble:
    """As [ensemble] says. Arrays have a row for each of `stage.training_data().ids`."""

    def __init__(self, context: StageContext) -> None:
        self._context, self._options, self._trainer = context, context.config.ensemble, context.trainer("ensemble")
        self._base_name = last_of_chain(context.exp)
        self._base = load_model(context.exp / self._base_name)
        self._likeliest = load_model(context.exp / last_of_chain(context.exp, before="mmi"))
        self._data = context.training_data(adapted=self._base.unadapted is not None)
        self._keys = [item.key for item in self._data.items]
        self._gaussians = cluster_gaussians(self._base.unadapted or self._likeliest.mixtures, self._options.vector_size)
        self._means: dict[str, Array] = {}

    def attributes(self) -> dict[str, Array | None]:
        """By name, numbers (NaN is unknown) or strings; None stands for an unsupervised split."""
        context, trainer = self._context, self._trainer
        names = attribute_names(self._options.attributes, context.train_set)
        if DENSITY in names:
            folder = self._lattices / "denominator"
            parts = self._data.map(context.jobs, trainer.log("density"), lattice_densities, folder=folder)
            write_table(trainer.folder / f"utt2{DENSITY}", {key: own for part in parts for key, own in part.items()})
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
        context, config, chosen = self._context, self._context.config, set(ids)
        if not (rows := [row for row, key in enumerate(self._keys) if key in chosen]):
            raise KikitoriError(f"The member {name} has no utterance of the training set. Give it some.")
        member, sets = context.trainer(f"ensemble/{name}"), context.phone_sets
        if self._options.members == "varied":
            model, data = VariedRecipe(self._likeliest, config, sets).train(
                member, self._aligned, chosen, len(self._means)
            )
            remove(member.folder / "lattices")
        else:
            lattices, data = self._lattices if self._options.members == "mmi" else None, self._aligned.select(chosen)
            recipe = MemberRecipe(
                self._base, self._likeliest, lattices, self._options, config.mmi, config.tree, sets, config.sat
            )
            model = recipe.train(member, data)
        if model.factors and model.factors.counts is None:  # it has a new tree
            model = member.labelling.counted_in(model, data, context.jobs, member.log("factors"))
        member.finish(model)
        self._means[name] = self._vectors[rows].mean(axis=0)

    def save(self) -> None:
        """The list of the members, and what selects among them."""
        means = np.array(list(self._means.values()))
        store.save_ensemble(
            self._trainer.folder,
            store.Ensemble(self._base_name, list(self._means), self._gaussians, means, self._options.members),
        )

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
        return self._data if self._options.members == "mmi" else self._trainer.align(self._data, self._likeliest)


class Combination:
    """Of the decodes of the ensemble and its base, as [rover] says."""

    def __init__(self, context: StageContext, ensemble: store.Ensemble) -> None:
        self._context, self._ensemble, exp = context, ensemble, context.exp
        self._rover, self._selected = context.fresh_folder(ROVER), context.fresh_folder(SELECTED)
        self._combined: Path | None = None
        self._systems = {"base": exp / ensemble.base} | {name: exp / "ensemble" / name for name in ensemble.members}
        self._front_end = load_model(self._systems["base"]).front_end
        self._further = {name: exp / name for name in context.config.rover.systems}
        for name, folder in self._further.items():
            decoded = all((folder / f"decode_{test.name}").exists() for test in context.test_sets)
            if name not in (*CHAIN, *CODEBOOK_SYSTEMS) or not (decoded and (folder / "decode.json").exists()):
                raise KikitoriError(f"rover.systems names {name}. Have it in decode.systems or codebooks.systems.")

    def similarities(self, test: str) -> dict[str, Array]:
        """For each utterance of that set, its cosine to each member's cluster."""
        data, name = load_dataset(self._context.data / test), self._rover / f"decode_{test}" / "log/vectors"
        return cluster_similarities(self._ensemble, data, self._front_end, self._context.jobs, name)

    def vote(self, test: str, similarities: Mapping[str, Array]) -> None:
        """N-best ROVER, into exp/rover."""
        config, name = self._context.config, f"decode_{test}"
        decodes = [folder / name for folder in self._systems.values()]
        combine_decodes(
            decodes, similarities, config.rover, weight_grid(config.score), self._rover / name, self._context.jobs
        )

    def unite(self, test: str) -> None:
        """Minimum-risk decoding of all their lattices together, into exp/combined."""
        context, name = self._context, f"decode_{test}"
        self._combined = self._combined or context.fresh_folder(COMBINED)
        decodes = [folder / name for folder in (self._systems | self._further).values()]
        data = load_dataset(context.data / test)
        unite_decodes(data, decodes, context.config.rover, context.config.decode, self._combined / name, context.jobs)
        if (decodes[0] / "phones").exists():  # only the base decodes them
            (self._combined / name / "phones").symlink_to(Path("../..", self._ensemble.base, name, "phones"))

    def select(self, test: str, similarities: Mapping[str, Array]) -> None:
        """Each utterance by its nearest member alone, into exp/selected."""
        name = f"decode_{test}"
        nearest = {key: self._ensemble.members[own.argmax()] for key, own in similarities.items()}
        select_decodes({who: folder / name for who, folder in self._systems.items()}, nearest, self._selected / name)

    def save(self) -> None:
        """Make exp/rover and exp/combined model folders that can be copied elsewhere, and choose exp/final."""
        config, exp = self._context.config, self._context.exp
        for combination in filter(None, (self._rover, self._combined)):
            for who, folder in (self._systems | (self._further if combination == self._combined else {})).items():
                link_bundle(folder, combination / "systems" / who)
            link_files({combination / name: exp / "ensemble" / name for name in store.ENSEMBLE_FILES})
            write_json(combination / f"{combination.name}.json", "rover options", dataclasses.asdict(config.rover))
        if self._combined:
            link_bundle(self._systems["base"], self._combined)  # what reads exp/final as one model finds the base
        varied = self._ensemble.kind == "varied"  # and a union's best path is only one system's
        wins = self._combined and varied and config.decode.mbr and not room_system(config.room.response)
        final = COMBINED if config.decode.final == "auto" and wins else config.decode.final
        if final in (ROVER, COMBINED):
            link_final(exp, final, rooms_of_sets(exp, config.decode))


def trained_combination(context: StageContext) -> Combination | None:
    if ensemble := store.load_ensemble(context.exp / "ensemble"):
        return Combination(context, ensemble)
    if (final := context.config.decode.final) in (ROVER, COMBINED):
        raise KikitoriError(f"decode.final is {final}, but there is no ensemble. Set ensemble.enabled = true.")
    return None
