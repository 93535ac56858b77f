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
from kikitori.methods.ensemble.combine import combine_decodes, select_decodes, system_weights
from kikitori.methods.ensemble.store import ENSEMBLE_FILES, load_ensemble
from kikitori.methods.ensemble.vectors import cosines, utterance_vectors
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
        data, name = load_dataset(test), f"decode_{test.name}"
        keys, decodes = [item.key for item in data.items], {who: folder / name for who, folder in systems.items()}
        vectors = utterance_vectors(data, front_end, ensemble.gaussians, stage.jobs, rover / name / "log" / "vectors")
        similarities = cosines(vectors, ensemble.means)
        weights = dict(zip(keys, system_weights(similarities, config.rover), strict=True))
        combine_decodes([*decodes.values()], weights, config.rover, weight_grid(config.score), rover / name, stage.jobs)
        nearest = [ensemble.members[index] for index in similarities.argmax(axis=1)]
        select_decodes(decodes, dict(zip(keys, nearest, strict=True)), selected / name)

    # With these, exp/rover is a model folder that can be copied elsewhere.
    for who, folder in systems.items():
        link_bundle(folder, rover / "systems" / who)
    link_files({rover / name: exp / "ensemble" / name for name in ENSEMBLE_FILES})
    write_json(rover / "rover.json", "rover options", dataclasses.asdict(config.rover))
    if config.decode.final == ROVER:
        link_final(exp, ROVER)


if __name__ == "__main__":
    run_stage(11, main)
