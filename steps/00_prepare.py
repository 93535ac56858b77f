#!/usr/bin/env python3
"""Stage 0: check the data, the lexicon and the language model, and write them in one clean form under data/."""

import logging
from pathlib import Path

from kikitori.cli.corpus import resolve_corpus
from kikitori.cli.stage import Stage, run_stage
from kikitori.cli.workdir import Sets, set_names
from kikitori.prepare.language import choose_lexicon, prepare_language
from kikitori.prepare.sets import prepare_set, read_set

log = logging.getLogger("kikitori")


def main(stage: Stage) -> None:
    config = stage.config
    options = resolve_corpus(config.data, stage.data / "corpus")
    sources = [Path(name) for name in (options.train, *options.test)]
    names = set_names(sources)
    sets = [read_set(source, stage.data / name, options) for source, name in zip(sources, names, strict=True)]
    lexicon = choose_lexicon(sets[0].transcripts.values(), options, config.language)

    shared = (lexicon, options, config.features, config.train.states, stage.jobs)
    sheets = [Path(options.labels) if options.labels else None, *(None for _ in options.test)]
    train, *tests = (
        prepare_set(data, source, stage.data / name, *shared, sheet)
        for data, source, name, sheet in zip(sets, sources, names, sheets, strict=True)
    )
    for name, test in zip(names[1:], tests, strict=True):
        if both := set(train.speakers.values()) & set(test.speakers.values()):
            log.warning("%s shares %d speakers with the training set, so its scores will flatter.", name, len(both))
    prepare_language(stage.lang, lexicon, train.transcripts.values(), options, config.language)
    stage.write_sets(Sets(names[0], names[1:], options.synthetic), "sources")


if __name__ == "__main__":
    run_stage(0, main)
