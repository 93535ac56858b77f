#!/usr/bin/env python3
"""Stage 2: compute the features."""

#: inputs: @audio:{set} data/lang/{tones,open_vocabulary}*
#: outputs: @features:{set}
#: options: features

from kikitori.stage import Stage, run_stage


def main(stage: Stage) -> None:
    train, *tests = stage.sets
    stage.extract_features(train)
    for test in tests:
        stage.extract_features(test)


if __name__ == "__main__":
    run_stage(2, main)
