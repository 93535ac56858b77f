#!/usr/bin/env python3
"""Stage 6: merge the leaves over their factors into mixtures; then embedded training, mixing up and STC."""

from kikitori.cli.stage import Stage, run_stage
from kikitori.hmm.merging import merge_factors
from kikitori.hmm.storage import load_model


def main(stage: Stage) -> None:
    options, trainer = stage.config.merged, stage.trainer("merged")
    model, data = trainer.merge(load_model(stage.exp / "tree"), stage.training_data(), options.passes_before_merging)
    model, data = trainer.train(
        model, data, options, stc_updates=options.stc_updates, per_leaf=options.gaussians_per_leaf
    )
    trainer.finish(merge_factors(model), data)


if __name__ == "__main__":
    run_stage(6, main)
