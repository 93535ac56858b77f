#!/usr/bin/env python3
"""Stage 7: speaker-adaptive training, and boosted MMI on top of it or of the speaker-independent model."""

from kikitori.cli.stage import Stage, run_stage
from kikitori.hmm.model import load_model
from kikitori.io.files import remove
from kikitori.lang.lexicon import load_lexicon
from kikitori.lang.phone_sets import load_phone_sets
from kikitori.methods.mmi import train_mmi
from kikitori.train.dataset import load_dataset
from kikitori.train.trainer import Trainer


def main(stage: Stage) -> None:
    config, lexicon, model = stage.config, load_lexicon(stage.exp / "ali"), load_model(stage.exp / "merged")
    data = load_dataset(stage.train_set, lexicon)
    for name in ("sat", "mmi"):
        remove(stage.exp / name)

    if config.sat.enabled:
        trainer = Trainer(lexicon, config.train, stage.jobs, stage.fresh_folder("sat"))
        data = trainer.adapt(trainer.align(data, model), model)
        sets = load_phone_sets(stage.lang, lexicon.phones)
        model = trainer.build_tree(data, model.front_end, model.topology, config.tree, sets)
        model, data = trainer.train(model, data, config.sat, fmllr_updates=config.sat.fmllr_updates)
        model = trainer.with_unadapted(model, data)
        trainer.finish(model)

    if config.mmi.enabled:
        trainer = Trainer(lexicon, config.train, stage.jobs, stage.fresh_folder("mmi"))
        trainer.finish(train_mmi(trainer, model, data, config.mmi))


if __name__ == "__main__":
    run_stage(7, main)
