#!/usr/bin/env python3
"""Stage 0: check the data, the lexicon and the language model, and write them in one clean form under data/."""

import logging
from pathlib import Path

from kikitori.cli.corpus import resolve_corpus
from kikitori.cli.stage import Stage, run_stage
from kikitori.cli.workdir import Sets, set_names
from kikitori.lang.lexicon import read_user_lexicon
from kikitori.prepare.language import prepare_language
from kikitori.prepare.sets import prepare_set

log = logging.getLogger("kikitori")


def main(stage: Stage) -> None:
    config = stage.config
    options = resolve_corpus(config.data, stage.data / "corpus")
    lexicon = read_user_lexicon(Path(options.lexicon), config.language.silence_probability, options.encoding)
    sources = [Path(name) for name in (options.train, *options.test)]
    names = set_names(sources)
    shared = (lexicon, options, config.features, config.train.states, stage.jobs)
    train = prepare_set(sources[0], stage.data / names[0], *shared, Path(options.labels) if options.labels else None)
    tests = [
        prepare_set(source, stage.data / name, *shared) for source, name in zip(sources[1:], names[1:], strict=True)
    ]
    for name, test in zip(names[1:], tests, strict=True):
        if both := set(train.speakers.values()) & set(test.speakers.values()):
            log.warning("%s shares %d speakers with the training set, so its scores will flatter.", name, len(both))
    prepare_language(stage.lang, lexicon, train.transcripts.values(), options, config.language)
    stage.write_sets(Sets(names[0], names[1:], options.synthetic), "sources")


if __name__ == "__main__":
    run_stage(0, main)
