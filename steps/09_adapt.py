#!/usr/bin/env python3
"""Stage 9: adapt to a room, and build units for a vocabulary."""

#: inputs: @training @alignments data/lang/questions.txt @model:merged exp/{sat,mmi}/model.*
#: inputs: @model:tri data/{train}/wav.scp data/{test}/room.*
#: outputs: exp/{room_*,vocabulary}/model.* exp/units/*.npz
#: options: train lda tree merged sat mmi room units vocabulary data.corpus

from kikitori.stage import Stage, run_stage


def main(stage: Stage) -> None:
    if room := stage.room():
        if room.method == "retrain":
            model = room.retrain(room.reverberate(stage.training_data()))
        else:
            model = room.split_states(use_history=room.method == "history")
        room.save(model)

    if vocabulary := stage.vocabulary():
        if not vocabulary.has_statistics:  # with them, a new vocabulary needs no audio
            vocabulary.collect_statistics(stage.training_data())
        vocabulary.build_units()


if __name__ == "__main__":
    run_stage(9, main)
