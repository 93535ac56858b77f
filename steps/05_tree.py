#!/usr/bin/env python3
"""Stage 5: estimate LDA, and grow trees over phonetic context and variation factors, with one Gaussian in each leaf."""

import logging

from kikitori.cli.stage import Stage, run_stage
from kikitori.hmm.storage import load_model
from kikitori.lang.phone_sets import load_phone_sets
from kikitori.report.factor_tree import describe_trees

log = logging.getLogger("kikitori")


def main(stage: Stage) -> None:
    config, aligned_by, data = stage.config, load_model(stage.exp / "ali"), stage.training_data()
    trainer, sets = stage.trainer("tree"), load_phone_sets(stage.lang, aligned_by.phones)
    front_end = trainer.estimate_lda(data, aligned_by, config.lda) if config.lda.dimension else aligned_by.front_end
    model = trainer.build_tree(data, front_end, aligned_by.topology, config.tree, sets)
    log.info("tree: %d leaves in %d dimensions.", model.mixtures.pdf_count, front_end.dimension)
    describe_trees(trainer.folder, model)
    trainer.finish(model)


if __name__ == "__main__":
    run_stage(5, main)
