#!/usr/bin/env python3
"""Stage 7: speaker-adaptive training, and boosted MMI on top of it or of the speaker-independent model."""

from kikitori.cli.stage import Stage, run_stage
from kikitori.hmm.storage import load_model
from kikitori.lang.phone_sets import load_phone_sets
from kikitori.methods.mmi import make_lattices, train_mmi


def main(stage: Stage) -> None:
    config, model, data = stage.config, load_model(stage.exp / "merged"), stage.training_data()
    if config.sat.enabled:
        trainer, sets = stage.trainer("sat"), load_phone_sets(stage.lang, model.phones)
        model, data = trainer.train_adapted(model, trainer.align(data, model), config.tree, sets, config.sat)
        trainer.finish(model, data)
    if config.mmi.enabled:
        trainer = stage.trainer("mmi")
        trainer.finish(train_mmi(trainer, model, data, make_lattices(trainer, model, data, config.mmi), config.mmi))
    stage.discard_others("sat", "mmi")


if __name__ == "__main__":
    run_stage(7, main)
