#!/usr/bin/env python3
"""Stage 3: train monophones, and then triphones."""

#: inputs: @training @audio:{train} @lexicon:data/lang data/lang/questions.txt
#: outputs: @model:mono @model:tri
#: options: train mono tri

from kikitori.stage import Stage, run_stage


def main(stage: Stage) -> None:
    config, everything = stage.config, stage.training_data()

    # A flat start goes least wrong on short utterances.
    trainer = stage.trainer("mono")
    mono, data = trainer.start(everything.shortest(config.mono.minutes))
    mono, data = trainer.train(mono, data, config.mono)
    trainer.save(mono, data)

    trainer = stage.trainer("tri")
    data = trainer.align(everything.sample(config.tri.minutes), mono)
    contexts = trainer.count_contexts(data, mono, width=3, word_position=False)
    tri = contexts.grow_tree(config.tri.leaves, config.tri.mdl_penalty, min_occupancy=5 * config.train.min_occupancy)
    tri, data = trainer.train(tri, data, config.tri)
    trainer.save(tri, data)


if __name__ == "__main__":
    run_stage(3, main)
