"""The steps of stage 0."""

import logging
from pathlib import Path

from kikitori.base.errors import KikitoriError, counted
from kikitori.driver.context import StageContext
from kikitori.driver.corpus import resolve_corpus
from kikitori.driver.territory import FEATURE_FILES, SET_FILES
from kikitori.driver.workdir import Sets, name_sets
from kikitori.io.datadir import DataDir
from kikitori.io.files import link_files, remove
from kikitori.lang.g2p import save_pronouncer
from kikitori.lang.new_words import Guesser, report_guesses
from kikitori.prepare.holding_out import hold_out
from kikitori.prepare.language import choose_lexicon, prepare_language, words_to_guess
from kikitori.prepare.sets import MEASURED_FILES, has_same_tables, prepare_set, read_checked_set, read_set
from kikitori.stage.cutting import cut_test_set, cut_training_set

log = logging.getLogger(__name__)

_FEWEST_MINUTES = 5
_TOO_LITTLE = (
    "%s has %.1f minutes of audio, which is too little for a good model. To align it, use: kikitori align any DATA OUT"
)


class Preparation:
    """Sets are given by their names under data/."""

    def __init__(self, context: StageContext) -> None:
        self._context, self._config = context, context.config
        if context.config.data.corpus:
            context.territory.claim(context.data / "corpus")
        self._options = resolve_corpus(context.config.data, context.data / "corpus")
        self._sources: dict[str, Path] = {}  # of several to train on, the first
        self._folders: dict[str, Path] = {}  # where each set is written
        self._sets: dict[str, DataDir] = {}
        self._guesser: Guesser | None = None
        self._guessed: set[str] = set()

    def read_sets(self) -> list[str]:
        """The training set, and then the test sets, with any that data.test_fraction holds out."""
        options = self._options
        sets = name_sets(list(map(Path, (options.train, *options.more_train))), list(map(Path, options.test)))
        train = next(iter(sets))
        held_out = {f"{train}_test": sets[train]} if options.test_fraction else {}
        if held_out.keys() & sets.keys():
            raise KikitoriError(f"--test-fraction would make a second set {train}_test. Rename the one that you gave.")
        sources = [source for group in sets.values() for source in group]
        homes = {(source if source.is_dir() else source.parent).resolve() for source in sources}
        for name, group in (sets | held_out).items():
            self._sources[name] = group[0]
            self._folders[name] = self._claim_folder(name, is_input=(self._context.data / name).resolve() in homes)
        self._sets = {name: read_set(group, options) for name, group in sets.items()}
        for test in held_out:
            self._sets[train], self._sets[test] = hold_out(self._sets[train], options.test_fraction, test)
        return list(self._sets)

    def choose_lexicon(self, train: str) -> None:
        """The user's, or else one of letters."""
        self._lexicon = choose_lexicon(self._sets[train].transcripts.values(), self._options, self._config.language)

    def guess_pronunciations(self, train: str) -> None:
        """Add to the lexicon the words that it lacks, of this set and of the language model."""
        if self._options.lexicon and not self._lexicon.spelled:
            self._guesser = Guesser(self._lexicon)
            words = words_to_guess(self._sets[train].transcripts.values(), self._lexicon, self._options)
            self._guessed = words - self._lexicon.word_ids.keys()
            self._lexicon = self._lexicon.with_entries(self._guesser.entries(words)).in_order()

    def check(self, name: str) -> None:
        """Bring the set to the lexicon's spelling, check it against its audio, and write it."""
        config = self._config
        options = self._options
        is_first = name == next(iter(self._sets))
        shared = (self._lexicon, options, config.features, config.train.states, self._context.jobs)
        sheet = Path(options.labels) if options.labels and is_first else None
        self._sets[name] = prepare_set(self._sets[name], self._sources[name], self._folders[name], *shared, sheet)

    def cut_long_recordings(self, train: str, tests: list[str]) -> None:
        """Of sets that are checked. Training leaves out what does not match, and a test keeps everything."""
        context, sets, folders = self._context, self._sets, self._folders
        sets[train] = cut_training_set(context, folders[train].name, sets[train], self._lexicon)
        checked = read_checked_set(folders[train], sets[train])
        for name in tests:
            sets[name] = cut_test_set(context, folders[name].name, sets[name], checked, self._lexicon)

    def save(self, train: str, tests: list[str]) -> None:
        """data/lang, and the list of the sets."""
        context, data = self._context, self._sets[train]
        for name in tests:
            held_out = self._sources[name] == self._sources[train]  # which has had its own warning
            if not held_out and (both := set(data.speakers.values()) & set(self._sets[name].speakers.values())):
                shared = counted(len(both), "speaker")
                log.warning("%s shares %s with the training set, so its scores will flatter.", name, shared)
        if (minutes := sum(read_checked_set(self._folders[train], data).seconds.values()) / 60) < _FEWEST_MINUTES:
            log.warning(_TOO_LITTLE, train, minutes)
        options = (self._options, self._config.language)
        prepare_language(context.lang, self._lexicon, data.transcripts.values(), *options, self._guessed)
        remove(guesses := context.territory.spare_path(context.lang / "guessed.txt"))
        if self._guesser:
            report_guesses(self._guesser, guesses)
            if self._guesser.pronouncer:
                save_pronouncer(context.lang, self._guesser.pronouncer)
        sets = Sets(self._settle(train), list(map(self._settle, tests)), self._options.synthetic)
        context.write_sets(sets, "sources")

    def _claim_folder(self, name: str, is_input: bool) -> Path:
        """A set that the user keeps under data/, as in Kaldi, is checked into a copy."""
        folder = self._context.data / (f"{name}_checked" if is_input else name)
        self._context.territory.claim(folder, "" if is_input else f"{SET_FILES} {FEATURE_FILES}")
        return folder

    def _settle(self, name: str) -> str:
        """The set to go on with: the user's, if the check changed nothing and no file of theirs is in the way."""
        folder, copy, territory = self._context.data / name, self._folders[name], self._context.territory
        if copy == folder:
            return name
        added = " ".join([*MEASURED_FILES, FEATURE_FILES])
        if not (has_same_tables(folder, copy) and territory.is_free(folder, added)):
            log.info("data/%s stays as it is, and the run goes on with its copy data/%s.", name, copy.name)
            return copy.name
        territory.claim(folder, added)
        for file in MEASURED_FILES:
            remove(folder / file)
        link_files({folder / file: copy / file for file in MEASURED_FILES if (copy / file).exists()})
        remove(copy)
        return name
