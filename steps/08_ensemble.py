#!/usr/bin/env python3
"""Stage 8: split the training data by its attributes into dissimilar clusters, and train one model on each."""

import logging

import numpy as np

from kikitori.cli.stage import Stage, run_stage
from kikitori.decode.systems import last_of_chain
from kikitori.hmm.storage import load_model
from kikitori.io.text import write_table
from kikitori.lang.phone_sets import load_phone_sets
from kikitori.methods.ensemble.attributes import DENSITY, attribute_names, lattice_densities, read_attributes
from kikitori.methods.ensemble.members import MemberRecipe
from kikitori.methods.ensemble.partition import grow_partition
from kikitori.methods.ensemble.store import Ensemble, save_ensemble, write_partition
from kikitori.methods.ensemble.vectors import cluster_gaussians, utterance_vectors
from kikitori.methods.mmi import make_lattices
from kikitori.report.attribute_tree import draw_partition

log = logging.getLogger("kikitori")


def main(stage: Stage) -> None:
    config, options, jobs = stage.config, stage.config.ensemble, stage.jobs
    if not options.enabled:
        stage.discard_others("ensemble")
        return
    base_name, trainer = last_of_chain(stage.exp), stage.trainer("ensemble")
    base, likeliest = (load_model(stage.exp / name) for name in (base_name, last_of_chain(stage.exp, before="mmi")))
    data = stage.training_data(adapted=base.unadapted is not None)
    names, lattices = attribute_names(options.attributes, stage.train_set), None
    if DENSITY in names or options.members == "mmi":
        lattices = make_lattices(trainer, likeliest, data, config.mmi, existing=stage.exp / "mmi")
        parts = data.map(jobs, trainer.log("density"), lattice_densities, folder=lattices / "denominator")
        write_table(trainer.folder / f"utt2{DENSITY}", {key: value for part in parts for key, value in part.items()})

    gaussians = cluster_gaussians(base.unadapted or likeliest.mixtures, options.vector_size)
    vectors = utterance_vectors(data, base.front_end, gaussians, jobs, trainer.log("vectors"))
    attributes = read_attributes(names, data, [stage.exp / "ali", trainer.folder, stage.train_set])
    nodes, keys = grow_partition(vectors, attributes, options), [item.key for item in data.items]
    write_partition(trainer.folder, nodes, keys)
    draw_partition(trainer.folder / "tree.svg", nodes)
    leaves = sorted((node for node in nodes if not node.question), key=lambda node: node.name)
    log.info("%d clusters; the root asks %s.", len(leaves), nodes[0].question or "nothing")

    data = data if options.members == "mmi" else trainer.align(data, likeliest)
    sets = load_phone_sets(stage.lang, base.phones)
    recipe = MemberRecipe(base, likeliest, lattices, options, config.mmi, config.tree, sets, config.sat)
    for leaf in leaves:
        member = stage.trainer(f"ensemble/{leaf.name}")
        member.finish(recipe.train(member, data.select({keys[row] for row in leaf.rows})))
    means = np.array([vectors[leaf.rows].mean(axis=0) for leaf in leaves])
    save_ensemble(trainer.folder, Ensemble(base_name, [leaf.name for leaf in leaves], gaussians, means))


if __name__ == "__main__":
    run_stage(8, main)
