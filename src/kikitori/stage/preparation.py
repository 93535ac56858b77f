"""The steps of stage 0."""

import logging
from pathlib import Path

from kikitori.base.errors import KikitoriError, counted
from kikitori.driver.context import StageContext
from kikitori.driver.corpus import resolve_corpus
from kikitori.driver.workdir import Sets, set_names
from kikitori.io.datadir import DataDir
from kikitori.lang.g2p import save_pronouncer
from kikitori.lang.new_words import Guesser, report_guesses
from kikitori.prepare.holding_out import hold_out
from kikitori.prepare.language import choose_lexicon, prepare_language, words_to_guess
from kikitori.prepare.sets import prepare_set, read_checked_set, read_set
from kikitori.stage.cutting import cut_test_set, cut_training_set

log = logging.getLogger(__name__)


class Preparation:
    """Sets are given by their names under data/."""

    def __init__(self, context: StageContext) -> None:
        self._context, self._config = context, context.config
        self._options = resolve_corpus(context.config.data, context.data / "corpus")
        self._sources: dict[str, Path] = {}
        self._sets: dict[str, DataDir] = {}
        self._guesser: Guesser | None = None
        self._guessed: set[str] = set()

    def read_sets(self) -> list[str]:
        """The training set, and then the test sets, with any that data.test_fraction holds out."""
        sources = [Path(name) for name in (self._options.train, *self._options.test)]
        self._sources = dict(zip(set_names(sources), sources, strict=True))
        for name, source in self._sources.items():
            self._sets[name] = read_set(source, self._context.data / name, self._options)
        if self._options.test_fraction:
            self._hold_out(next(iter(self._sets)))
        return list(self._sets)

    def _hold_out(self, train: str) -> None:
        test, source = f"{train}_test", self._sources[train]
        if test in self._sets or source.resolve() == (self._context.data / train).resolve():
            raise KikitoriError(
                f"--test-fraction would write over data/{train} or data/{test}. Use another --work or name."
            )
        self._sets[train], self._sets[test] = hold_out(self._sets[train], self._options.test_fraction, test)
        self._sources[test] = source

    def choose_lexicon(self, train: str) -> None:
        """The user's, or else one of letters."""
        self._lexicon = choose_lexicon(self._sets[train].transcripts.values(), self._options, self._config.language)

    def guess_pronunciations(self, train: str) -> None:
        """Add to the lexicon the words that it lacks, of this set and of the language model."""
        if self._options.lexicon:
            self._guesser = Guesser(self._lexicon)
            words = words_to_guess(self._sets[train].transcripts.values(), self._lexicon, self._options)
            self._guessed = words - self._lexicon.word_ids.keys()
            self._lexicon = self._lexicon.with_entries(self._guesser.entries(words)).in_order()

    def check(self, name: str) -> None:
        """Bring the set to the lexicon's spelling, check it against its audio, and write it."""
        config, options, is_first = self._config, self._options, name == next(iter(self._sets))
        shared = (self._lexicon, options, config.features, config.train.states, self._context.jobs)
        sheet = Path(options.labels) if options.labels and is_first else None
        self._sets[name] = prepare_set(self._sets[name], self._sources[name], self._context.data / name, *shared, sheet)

    def cut_long_recordings(self, train: str, tests: list[str]) -> None:
        """Of sets that are checked. Training leaves out what does not match, and a test keeps everything."""
        context, sets = self._context, self._sets
        sets[train] = cut_training_set(context, train, sets[train], self._lexicon)
        checked = read_checked_set(context.data / train, sets[train])
        for name in tests:
            sets[name] = cut_test_set(context, name, sets[name], checked, self._lexicon)

    def save(self, train: str, tests: list[str]) -> None:
        """data/lang, and the list of the sets."""
        context, data = self._context, self._sets[train]
        for name in tests:
            held_out = self._sources[name] == self._sources[train]  # which has had its own warning
            if not held_out and (both := set(data.speakers.values()) & set(self._sets[name].speakers.values())):
                shared = counted(len(both), "speaker")
                log.warning("%s shares %s with the training set, so its scores will flatter.", name, shared)
        options = (self._options, self._config.language)
        prepare_language(context.lang, self._lexicon, data.transcripts.values(), *options, self._guessed)
        if self._guesser and self._guesser.pronouncer:
            save_pronouncer(context.lang, self._guesser.pronouncer)
        if self._guesser:
            report_guesses(self._guesser, context.lang / "guessed.txt")
        context.write_sets(Sets(train, tests, self._options.synthetic), "sources")
