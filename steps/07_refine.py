#!/usr/bin/env python3
"""Stage 7: speaker-adaptive training, and boosted MMI on top of it or of the speaker-independent model."""

from kikitori.cli.stage import Stage, run_stage
from kikitori.hmm.merging import merge_factors
from kikitori.hmm.model import load_model
from kikitori.io.files import remove
from kikitori.lang.phone_sets import load_phone_sets
from kikitori.methods.mmi import train_mmi


def main(stage: Stage) -> None:
    config, model, data = stage.config, load_model(stage.exp / "merged"), stage.training_data()
    for name in ("sat", "mmi"):
        remove(stage.exp / name)

    if config.sat.enabled:
        trainer, sets = stage.trainer("sat"), load_phone_sets(stage.lang, model.phones)
        data = trainer.adapt(trainer.align(data, model), model)
        model = trainer.build_tree(data, model.front_end, model.topology, config.tree, sets)
        model, data = trainer.merge(model, data, passes_before=0)
        model, data = trainer.train(model, data, config.sat, fmllr_updates=config.sat.fmllr_updates)
        model = merge_factors(trainer.with_unadapted(model, data))
        trainer.finish(model)

    if config.mmi.enabled:
        trainer = stage.trainer("mmi")
        trainer.finish(train_mmi(trainer, model, data, config.mmi))


if __name__ == "__main__":
    run_stage(7, main)
