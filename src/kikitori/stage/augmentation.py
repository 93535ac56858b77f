"""The steps of stage 1."""

import logging
from collections.abc import Sequence
from pathlib import Path

from kikitori.augment.plan import Copy, kept_apart, noisy_test_sets, training_copies
from kikitori.augment.render import write_copies
from kikitori.augment.sources import Sources, find_noises, find_rooms, make_noises, make_rooms
from kikitori.base.errors import KikitoriError, examples
from kikitori.driver.context import StageContext
from kikitori.driver.territory import COPY_FILES, SET_FILES
from kikitori.driver.workdir import Sets
from kikitori.io.datadir import Utterance, read_data_dir
from kikitori.io.text import read_numbers

log = logging.getLogger(__name__)

_SMALL_CORPUS_SECONDS = 3600  # adapting a larger one to a room takes too long for a demonstration


class Augmentation:
    """Copies of sets in the noises and rooms of [augment]. Sets are given by their names under data/."""

    def __init__(self, context: StageContext) -> None:
        self._context = context
        self._options = context.config.augment
        self._listed = context.read_sets("sources")
        options, made = self._options, context.data / "made"
        noises, rooms = (Path(name) if name else None for name in (options.noise, options.rooms))
        kinds = options.made if context.config.data.corpus and not noises and not rooms else ()
        if only_to_test := kinds == ("auto",):
            seconds = sum(read_numbers(context.data / self._listed.train / "utt2dur").values())
            kinds = ("rooms",) if seconds < _SMALL_CORPUS_SECONDS else ()
        if kinds:
            context.territory.claim(context.data / "made")
            if "noise" in kinds:
                noises = make_noises(made / "noise", self._read(self._listed.train), options.seed)
            if "rooms" in kinds:
                rooms = make_rooms(made / "rooms", options.seed)
        self._noises = find_noises(noises) if noises else Sources({}, {})
        found = find_rooms(rooms) if rooms else Sources({}, {})
        found = found._replace(train={}) if only_to_test else found
        self._rooms = kept_apart(found, options) if self._listed.test else found._replace(test={})
        if self._rooms.train != found.train:
            held = examples(list(self._rooms.test))
            log.info("Kept out of training, to test in: %s. To choose, use the subfolders train/ and test/.", held)

    @property
    def sources(self) -> list[str]:
        """The sets of stage 0: the training set, and then the test sets."""
        return [self._listed.train, *self._listed.test]

    def multi_condition(self, source: str) -> str:
        """A training set with copies in all conditions and at all speeds; `source` itself if there are none."""
        degraded = self._options.train_copies and (self._noises.train or self._rooms.train)
        if not degraded and not set(self._options.speeds) - {1}:
            return source
        copies = training_copies(self._read(source), self._noises, self._rooms, self._options)
        return self._write(source, f"{source}_multi", copies)

    def test_conditions(self, source: str) -> list[str]:
        """A test set for each SNR and each room."""
        planned = noisy_test_sets(source, self._read(source), self._noises, self._rooms, self._options)
        return [self._write(source, name, copies) for name, copies in planned.items()]

    def save(self, train: str, tests: Sequence[str]) -> None:
        """List the sets that the later stages go on with."""
        self._context.write_sets(Sets(train, list(tests), self._listed.synthetic))

    def _read(self, name: str) -> list[Utterance]:
        return read_data_dir(self._context.data / name).utterances

    def _write(self, source: str, name: str, copies: Sequence[Copy]) -> str:
        if name in self.sources:
            raise KikitoriError(f"Stage 1 would write data/{name}, which is one of your sets. Rename that one.")
        data = self._context.data
        self._context.territory.claim(self._context.data / name, f"{SET_FILES} {COPY_FILES}")
        write_copies(data / source, data / name, copies, self._options.seed, self._context.jobs)
        return name
