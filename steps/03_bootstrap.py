#!/usr/bin/env python3
"""Stage 3: train monophones from a flat start, and triphones from them. Both serve mainly to align."""

from kikitori.cli.stage import Stage, run_stage
from kikitori.lang.lexicon import load_lexicon
from kikitori.lang.phone_sets import load_phone_sets
from kikitori.options import TreeOptions
from kikitori.train.dataset import load_dataset
from kikitori.train.trainer import Trainer


def main(stage: Stage) -> None:
    config, lexicon = stage.config, load_lexicon(stage.lang)
    everything = load_dataset(stage.train_set, lexicon)

    trainer = Trainer(lexicon, config.train, stage.jobs, stage.fresh_folder("mono"))
    mono, data = trainer.flat_start(everything.shortest(config.mono.minutes))
    mono, data = trainer.train(mono, data, config.mono)
    trainer.finish(mono, data)

    trainer = Trainer(lexicon, config.train, stage.jobs, stage.fresh_folder("tri"))
    data = trainer.align(everything.spread_sample(config.tri.minutes), mono)
    options = TreeOptions(3, False, config.tri.leaves, config.tri.mdl_penalty, 5 * config.train.min_occupancy)
    tri = trainer.build_tree(data, mono.front_end, mono.topology, options, load_phone_sets(stage.lang, lexicon.phones))
    trainer.finish(*trainer.train(tri, data, config.tri))


if __name__ == "__main__":
    run_stage(3, main)
