"""The steps of stage 0."""

import logging
from pathlib import Path

from kikitori.driver.context import StageContext
from kikitori.driver.corpus import resolve_corpus
from kikitori.driver.workdir import Sets, set_names
from kikitori.errors import counted
from kikitori.io.datadir import DataDir
from kikitori.prepare.language import choose_lexicon, prepare_language
from kikitori.prepare.sets import prepare_set, read_set

log = logging.getLogger(__name__)


class Preparation:
    """Sets are given by their names under data/."""

    def __init__(self, context: StageContext) -> None:
        self._context, self._config = context, context.config
        self._options = resolve_corpus(context.config.data, context.data / "corpus")
        self._sources: dict[str, Path] = {}
        self._sets: dict[str, DataDir] = {}

    def read_sets(self) -> list[str]:
        """The training set, and then the test sets."""
        sources = [Path(name) for name in (self._options.train, *self._options.test)]
        self._sources = dict(zip(set_names(sources), sources, strict=True))
        for name, source in self._sources.items():
            self._sets[name] = read_set(source, self._context.data / name, self._options)
        return list(self._sets)

    def choose_lexicon(self, train: str) -> None:
        """The user's, or else one of letters."""
        self._lexicon = choose_lexicon(self._sets[train].transcripts.values(), self._options, self._config.language)

    def check(self, name: str) -> None:
        """Bring the set to the lexicon's spelling, check it against its audio, and write it."""
        config, options, is_first = self._config, self._options, name == next(iter(self._sets))
        shared = (self._lexicon, options, config.features, config.train.states, self._context.jobs)
        sheet = Path(options.labels) if options.labels and is_first else None
        self._sets[name] = prepare_set(self._sets[name], self._sources[name], self._context.data / name, *shared, sheet)

    def save(self, train: str, tests: list[str]) -> None:
        """data/lang, and the list of the sets."""
        context, data = self._context, self._sets[train]
        for name in tests:
            if both := set(data.speakers.values()) & set(self._sets[name].speakers.values()):
                shared = counted(len(both), "speaker")
                log.warning("%s shares %s with the training set, so its scores will flatter.", name, shared)
        prepare_language(context.lang, self._lexicon, data.transcripts.values(), self._options, self._config.language)
        context.write_sets(Sets(train, tests, self._options.synthetic), "sources")
