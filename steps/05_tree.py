#!/usr/bin/env python3
"""Stage 5: estimate LDA, and grow trees over phones and factors."""

#: inputs: @training @alignments @model:ali data/lang/questions.txt
#: outputs: @model:tree
#: options: train lda tree

from kikitori.stage import Stage, run_stage


def main(stage: Stage) -> None:
    config = stage.config
    data = stage.training_data()
    aligned_by = stage.load_model("ali")
    trainer, lda = stage.trainer("tree"), None
    if config.lda.dimension:
        lda = trainer.estimate_lda(data, aligned_by, config.lda.dimension, config.lda.splice)
    contexts = trainer.count_contexts(data, aligned_by, config.tree.context, config.tree.word_position, lda)
    model = contexts.grow_tree(config.tree.leaves, config.tree.mdl_penalty, config.tree.min_occupancy)
    trainer.save(model)


if __name__ == "__main__":
    run_stage(5, main)
