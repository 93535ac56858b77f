"""The steps of stage 11: combining the decodes of an ensemble."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path

from kikitori.base.arrays import Array
from kikitori.base.errors import KikitoriError
from kikitori.decode.bundle import OPTIONS_FILE, link_bundle
from kikitori.decode.lattice import weight_grid
from kikitori.decode.systems import CHAIN, CODEBOOK_SYSTEMS, COMBINED, ROVER, SELECTED, choose_systems, link_final
from kikitori.driver.context import StageContext
from kikitori.hmm.storage import load_model
from kikitori.methods.ensemble import store
from kikitori.methods.ensemble.combine import cluster_similarities, combine, select_decodes
from kikitori.methods.room.plan import room_system, rooms_of_sets
from kikitori.train.dataset import load_dataset

_BESIDE_NETWORKS = 1 / 3  # of its usual votes for the base, which makes far more errors than they do


class Combination:
    """Of the decodes of the ensemble and its base, as [rover] says."""

    def __init__(self, context: StageContext, ensemble: store.Ensemble) -> None:
        exp, config = context.exp, context.config
        self._context = context
        self._ensemble = ensemble
        self._folders = {method: context.fresh_folder(method) for method in (ROVER, SELECTED)}
        self._systems = {store.BASE: exp / ensemble.base} | {name: exp / "ensemble" / name for name in ensemble.members}
        for name in config.rover.systems:
            folder = self._systems[name] = exp / name
            decoded = all((folder / f"decode_{test.name}").exists() for test in context.test_sets)
            if name not in (*CHAIN, *CODEBOOK_SYSTEMS) or not (decoded and (folder / OPTIONS_FILE).exists()):
                raise KikitoriError(f"rover.systems names {name}. Have it in decode.systems or codebooks.systems.")
        # A combination of an earlier run must not stay final if the script no longer makes it.
        self._link_final(choose_systems(exp, config.decode, room_system(config.room.response))[1])

    def similarities(self, test: str) -> dict[str, Array]:
        """For each utterance of that set, its cosine to each member's cluster."""
        data = load_dataset(self._context.data / test)
        front_end = load_model(self._systems[store.BASE]).front_end
        log = self._folders[ROVER] / f"decode_{test}" / "log/vectors"
        return cluster_similarities(self._ensemble, data, front_end, self._context.jobs, log)

    def vote(self, test: str, similarities: Mapping[str, Array]) -> None:
        """N-best ROVER, into exp/rover."""
        self._combine(ROVER, test, similarities)

    def unite(self, test: str) -> None:
        """Minimum-risk decoding of all their lattices together, into exp/combined."""
        folder = self._combine(COMBINED, test, {})
        if (self._decodes(test)[store.BASE] / "phones").exists():  # only the base decodes them
            (folder / "phones").symlink_to(Path("../..", self._ensemble.base, folder.name, "phones"))

    def select(self, test: str, similarities: Mapping[str, Array]) -> None:
        """Each utterance by its nearest member alone, into exp/selected."""
        nearest = {key: self._ensemble.members[cosines.argmax()] for key, cosines in similarities.items()}
        select_decodes(self._decodes(test), nearest, self._folders[SELECTED] / f"decode_{test}")

    def save(self) -> None:
        """Make exp/rover and exp/combined model folders, and choose exp/final. With no test set, both are made."""
        config = self._context.config
        unites = COMBINED in self._folders or not self._context.test_sets
        if self._ensemble.by_letters:  # it may become exp/final, which programs read as one model
            link_bundle(self._systems[store.BASE], self._folder(ROVER))
        self._store(ROVER)
        if unites:
            link_bundle(self._systems[store.BASE], self._folder(COMBINED))  # for what reads exp/final as one model
            self._store(COMBINED)
        elif config.decode.final == COMBINED:
            raise KikitoriError("decode.final is combined, but stage 11's script does not call unite. Change either.")
        final = config.decode.final
        # Members of the other kinds do not beat their base.
        if (
            final == "auto"
            and self._ensemble.kind in ("varied", store.NETWORKS)
            and not room_system(config.room.response)
        ):
            if self._ensemble.by_letters and self._has_voted():
                final = ROVER
            elif unites and self._context.decode_options.mbr:  # a union's best path is only one system's
                final = COMBINED
        if final in (ROVER, COMBINED):
            self._link_final(final)

    def _has_voted(self) -> bool:
        return all((self._folders[ROVER] / f"decode_{test.name}").exists() for test in self._context.test_sets)

    def _combine(self, method: str, test: str, similarities: Mapping[str, Array]) -> Path:
        context = self._context
        folder = self._folder(method) / f"decode_{test}"
        data = load_dataset(context.data / test)
        grid = weight_grid(context.config.score)
        combine(self._rule(method), data, self._decodes(test), similarities, folder, context.jobs, grid)
        return folder

    def _store(self, method: str) -> None:
        rule = self._rule(method)
        for name in rule.systems:
            link_bundle(self._systems[name], self._folder(method) / "systems" / name)
        store.save_rule(self._folder(method), rule)

    def _rule(self, method: str) -> store.CombinationRule:
        options = self._context.config.rover
        if self._ensemble.kind == store.NETWORKS:
            options = dataclasses.replace(options, base_weight=_BESIDE_NETWORKS * options.base_weight)
        return store.CombinationRule(method, self._ensemble, options, self._context.decode_options)

    def _folder(self, method: str) -> Path:
        if method not in self._folders:
            self._folders[method] = self._context.fresh_folder(method)
        return self._folders[method]

    def _decodes(self, test: str) -> dict[str, Path]:
        return {name: folder / f"decode_{test}" for name, folder in self._systems.items()}

    def _link_final(self, system: str) -> None:
        link_final(self._context.exp, system, rooms_of_sets(self._context.exp, self._context.config.decode))


def trained_combination(context: StageContext) -> Combination | None:
    if ensemble := store.load_ensemble(context.exp / "ensemble"):
        return Combination(context, ensemble)
    if (final := context.config.decode.final) in (ROVER, COMBINED):
        raise KikitoriError(f"decode.final is {final}, but there is no ensemble. Set ensemble.enabled = true.")
    return None
