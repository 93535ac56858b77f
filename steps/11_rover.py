#!/usr/bin/env python3
"""Stage 11: combine the ensemble and its base by n-best ROVER; and, to compare, pick one member per utterance."""

import dataclasses

from kikitori.cli.stage import Stage, run_stage
from kikitori.decode.bundle import link_bundle
from kikitori.decode.lattice import weight_grid
from kikitori.decode.systems import ROVER, SELECTED, link_final
from kikitori.errors import KikitoriError
from kikitori.hmm.storage import load_model
from kikitori.io.files import link_files
from kikitori.io.store import write_json
from kikitori.methods.ensemble.combine import cluster_similarities, combine_decodes, select_decodes
from kikitori.methods.ensemble.store import ENSEMBLE_FILES, load_ensemble
from kikitori.train.dataset import load_dataset


def main(stage: Stage) -> None:
    config, exp, ensemble = stage.config, stage.exp, load_ensemble(stage.exp / "ensemble")
    if ensemble is None:
        if config.decode.final == ROVER:
            raise KikitoriError("decode.final is rover, but there is no ensemble. Set ensemble.enabled = true.")
        stage.discard_others(ROVER, SELECTED)
        return
    rover, selected = stage.fresh_folder(ROVER), stage.fresh_folder(SELECTED)
    systems = {"base": exp / ensemble.base} | {name: exp / "ensemble" / name for name in ensemble.members}
    front_end = load_model(systems["base"]).front_end
    for test in stage.test_sets:
        name = f"decode_{test.name}"
        decodes, folder = {who: own / name for who, own in systems.items()}, rover / name
        similarities = cluster_similarities(ensemble, load_dataset(test), front_end, stage.jobs, folder / "log/vectors")
        combine_decodes([*decodes.values()], similarities, config.rover, weight_grid(config.score), folder, stage.jobs)
        nearest = {key: ensemble.members[own.argmax()] for key, own in similarities.items()}
        select_decodes(decodes, nearest, selected / name)

    # With these, exp/rover is a model folder that can be copied elsewhere.
    for who, folder in systems.items():
        link_bundle(folder, rover / "systems" / who)
    link_files({rover / name: exp / "ensemble" / name for name in ENSEMBLE_FILES})
    write_json(rover / "rover.json", "rover options", dataclasses.asdict(config.rover))
    if config.decode.final == ROVER:
        link_final(exp, ROVER)


if __name__ == "__main__":
    run_stage(11, main)
