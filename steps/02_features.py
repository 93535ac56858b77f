#!/usr/bin/env python3
"""Stage 2: compute the static features of every set, and the statistics that normalise them."""

import logging

from kikitori.cli.stage import Stage, run_stage
from kikitori.features.extract import extract_set, settle_options

log = logging.getLogger("kikitori")


def main(stage: Stage) -> None:
    options = settle_options(stage.config.features, stage.train_set)
    for folder in (stage.train_set, *stage.test_sets):
        frames = extract_set(folder, options, stage.jobs)
        log.info("%s: %s frames of %s at %d Hz.", folder.name, f"{frames:,}", options.kind.upper(), options.sample_rate)


if __name__ == "__main__":
    run_stage(2, main)
