#!/usr/bin/env python3
"""Stage 7: train speaker-adaptively, and then by boosted MMI."""

#: inputs: @training @alignments @model:merged exp/tree/growth* data/lang/questions.txt
#: outputs: exp/{sat,mmi}/model.*
#: options: train tree sat mmi

from kikitori.stage import Stage, run_stage


def main(stage: Stage) -> None:
    config = stage.config
    model = stage.load_model("merged")
    data = stage.training_data()
    if config.sat.enabled:
        trainer = stage.trainer("sat")
        data = trainer.adapt_speakers(trainer.align(data, model), model)
        if stage.has_standard_tree:  # it is grown again, on adapted features; any other tree stays
            contexts = trainer.count_contexts(data, model, config.tree.context, config.tree.word_position)
            model, data = trainer.merge(contexts.grow_tree(), data)
        model, data = trainer.train(model, data, config.sat, fmllr_updates=config.sat.fmllr_updates)
        model = trainer.add_unadapted(model, data)
        trainer.save(model, data)
    if config.mmi.enabled:
        trainer = stage.trainer("mmi")
        trainer.save(trainer.train_mmi(model, data))


if __name__ == "__main__":
    run_stage(7, main)
