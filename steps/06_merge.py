#!/usr/bin/env python3
"""Stage 6: turn the leaves into mixtures by embedded training, with a semi-tied covariance transform."""

from kikitori.cli.stage import Stage, run_stage
from kikitori.hmm.model import load_model
from kikitori.io.ark import read_scp
from kikitori.lang.lexicon import load_lexicon
from kikitori.train.dataset import load_dataset
from kikitori.train.trainer import Trainer


def main(stage: Stage) -> None:
    config, lexicon = stage.config, load_lexicon(stage.exp / "ali")
    data = load_dataset(stage.train_set, lexicon).with_alignments(read_scp(stage.exp / "ali" / "ali.scp"))
    trainer = Trainer(lexicon, config.train, stage.jobs, stage.fresh_folder("merged"))
    model, _ = trainer.train(load_model(stage.exp / "tree"), data, config.merged, stc_updates=config.merged.stc_updates)
    trainer.finish(model)


if __name__ == "__main__":
    run_stage(6, main)
