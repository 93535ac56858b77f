#!/usr/bin/env python3
"""Stage 5: estimate LDA on spliced frames, and grow the trees that tie states. Each leaf gets one Gaussian."""

import logging

from kikitori.cli.stage import Stage, run_stage
from kikitori.hmm.model import load_model
from kikitori.io.ark import read_scp
from kikitori.lang.lexicon import load_lexicon
from kikitori.lang.phone_sets import load_phone_sets
from kikitori.train.dataset import load_dataset
from kikitori.train.trainer import Trainer

log = logging.getLogger("kikitori")


def main(stage: Stage) -> None:
    config, ali = stage.config, stage.exp / "ali"
    lexicon, aligned_by = load_lexicon(ali), load_model(ali)
    data = load_dataset(stage.train_set, lexicon).with_alignments(read_scp(ali / "ali.scp"))
    trainer = Trainer(lexicon, config.train, stage.jobs, stage.fresh_folder("tree"))
    front_end = trainer.estimate_lda(data, aligned_by, config.lda) if config.lda.dimension else aligned_by.front_end
    model = trainer.build_tree(
        data, front_end, aligned_by.topology, config.tree, load_phone_sets(stage.lang, lexicon.phones)
    )
    log.info("tree: %s in %d dimensions.", model.describe(), front_end.dimension)
    trainer.finish(model)


if __name__ == "__main__":
    run_stage(5, main)
