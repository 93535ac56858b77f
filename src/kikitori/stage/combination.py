"""The steps of stage 11: combining the decodes of an ensemble."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path

from kikitori.base.arrays import Array
from kikitori.base.errors import KikitoriError
from kikitori.decode.bundle import link_bundle
from kikitori.decode.lattice import weight_grid
from kikitori.decode.systems import CHAIN, CODEBOOK_SYSTEMS, COMBINED, ROVER, SELECTED, link_final
from kikitori.driver.context import StageContext
from kikitori.hmm.storage import load_model
from kikitori.io.files import link_files
from kikitori.io.store import write_json
from kikitori.methods.ensemble import store
from kikitori.methods.ensemble.combine import cluster_similarities, combine_decodes, select_decodes
from kikitori.methods.ensemble.union import unite_decodes
from kikitori.methods.room.plan import room_system, rooms_of_sets
from kikitori.train.dataset import load_dataset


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
