#!/usr/bin/env python3
"""Stage 9: adapt to rooms, build units for a vocabulary, and train on codebooks."""

#: inputs: @training @alignments data/lang/questions.txt @model:merged exp/{sat,mmi}/model.*
#: inputs: @model:tri data/{train}/wav.scp data/{test}/{room.*,utt2spk} @features:{test}
#: outputs: exp/{room_*,rooms/*,vocabulary,semicontinuous,discrete,fuzzy}/model.* exp/{units/*.npz,rooms/*.json}
#: options: train lda tree merged sat mmi room units vocabulary codebooks data.corpus

from kikitori.stage import Stage, run_stage


def main(stage: Stage) -> None:
    for room in stage.rooms():
        if room.method == "retrain":
            model = room.retrain(room.reverberate(stage.training_data()))
        else:
            model = room.convolve(use_history=room.method == "history")
        room.save(model)

    if vocabulary := stage.vocabulary():
        if not vocabulary.has_statistics:  # with them, a new vocabulary needs no audio
            vocabulary.collect_statistics(stage.training_data())
        vocabulary.build_units()

    for system in stage.config.codebooks.systems:
        stage.train_on_codebooks(system, stage.load_model("merged"), stage.training_data())


if __name__ == "__main__":
    run_stage(9, main)
