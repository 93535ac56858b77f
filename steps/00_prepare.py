#!/usr/bin/env python3
"""Stage 0: check the data, the lexicon and the language model."""

#: outputs: data/sources.json @audio:{source} data/{source}/text @lexicon:data/lang data/lang/{lm.arpa,questions.txt}
#: options: data language mono.little_minutes train.states features.frame_length_ms features.frame_shift_ms

from kikitori.stage import Stage, run_stage


def main(stage: Stage) -> None:
    preparation = stage.preparation()
    train, *tests = preparation.read_sets()
    preparation.choose_lexicon(train)
    if stage.config.language.guess_pronunciations:
        preparation.guess_pronunciations(train)
    for name in (train, *tests):
        preparation.check(name)
    preparation.cut_long_recordings(train, tests)
    preparation.save(train, tests)


if __name__ == "__main__":
    run_stage(0, main)
