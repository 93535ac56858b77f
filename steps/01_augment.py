#!/usr/bin/env python3
"""Stage 1: make noisy and reverberant copies of the sets."""

#: inputs: data/sources.json @audio:{source} data/{source}/text @labels:{source}
#: outputs: data/sets.json @audio:{set} data/{set}/text
#: options: augment data.corpus

from kikitori.stage import Stage, run_stage


def main(stage: Stage) -> None:
    augmentation = stage.augmentation()
    train, *clean_tests = augmentation.sources
    tests = []
    for test in clean_tests:
        tests += [test, *augmentation.test_conditions(test)]
    augmentation.save(augmentation.multi_condition(train), tests)


if __name__ == "__main__":
    run_stage(1, main)
