#!/usr/bin/env python3
"""Stage 6: merge the leaves into mixtures, and train those with STC."""

#: inputs: @training @alignments @model:tree
#: outputs: @model:merged
#: options: train merged

from kikitori.stage import Stage, run_stage


def main(stage: Stage) -> None:
    options, trainer = stage.config.merged, stage.trainer("merged")
    model, data = trainer.merge(stage.load_model("tree"), stage.training_data(), options.passes_before_merging)
    model, data = trainer.train(
        model, data, options, stc_updates=options.stc_updates, gaussians_per_leaf=options.gaussians_per_leaf
    )
    trainer.save(model, data)


if __name__ == "__main__":
    run_stage(6, main)
