#!/usr/bin/env python3
"""Stage 8: train an ensemble of unlike models."""

#: inputs: @training @alignments data/lang/questions.txt @model:merged exp/{sat,mmi}/model.*
#: inputs: @labels:{train} exp/ali/{utt,spk}2* exp/sat/trans.*
#: outputs: exp/ensemble/{*.json,*.npz,*/model.*}
#: options: train tree sat mmi ensemble network

from kikitori.stage import Stage, run_stage


def main(stage: Stage) -> None:
    if not stage.config.ensemble.enabled:
        return
    ensemble = stage.ensemble()
    if ensemble.wants_networks:
        ensemble.train_networks()
    else:
        clusters = ensemble.partition(ensemble.attributes())
        for name, ids in clusters.items():
            ensemble.train_member(name, ids)
    ensemble.save()


if __name__ == "__main__":
    run_stage(8, main)
