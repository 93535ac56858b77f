#!/usr/bin/env python3
"""Stage 8: split the training set into unlike clusters, and train a model on each."""

#: inputs: @training @alignments data/lang/questions.txt @model:merged exp/{sat,mmi}/model.*
#: inputs: @labels:{train} exp/ali/{utt,spk}2* exp/sat/trans.*
#: outputs: exp/ensemble/{*.json,*.npz,*/model.*}
#: options: train tree sat mmi ensemble

from kikitori.stage import Stage, run_stage


def main(stage: Stage) -> None:
    if not stage.config.ensemble.enabled:
        return
    ensemble = stage.ensemble()
    attributes = ensemble.attributes()
    clusters = ensemble.partition(attributes)
    for name, ids in clusters.items():
        ensemble.train_member(name, ids)
    ensemble.save()


if __name__ == "__main__":
    run_stage(8, main)
