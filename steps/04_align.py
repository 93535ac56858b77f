#!/usr/bin/env python3
"""Stage 4: align the training set, and measure it."""

#: inputs: @training @labels:{train} data/{train}/{mixed.*,wav.scp,segments*} @lexicon:data/lang @model:tri
#: outputs: @alignments @model:ali exp/ali/{utt,spk}2*
#: options: train align factors

from kikitori.stage import Stage, run_stage


def main(stage: Stage) -> None:
    alignment = stage.align(stage.load_model("tri"))
    alignment.choose_readings()
    if stage.config.align.check:
        alignment.check_transcripts()
    if stage.config.align.pronunciation_probabilities:
        alignment.count_pronunciations()
    if stage.config.align.measure:
        alignment.measure_attributes()
    alignment.code_factors()
    alignment.save()


if __name__ == "__main__":
    run_stage(4, main)
