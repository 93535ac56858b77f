"""The Stage, through which a script reaches everything else."""

import logging
from collections.abc import Callable, Iterator
from pathlib import Path

from kikitori.base.errors import counted
from kikitori.base.options import FeatureOptions
from kikitori.config.settings import Config
from kikitori.decode.systems import CODEBOOK_SYSTEMS, COMBINATIONS
from kikitori.driver.context import StageContext
from kikitori.driver.script import discarding, running_script
from kikitori.driver.territory import FEATURE_FILES
from kikitori.features.extract import extract_set
from kikitori.features.settling import settle_options
from kikitori.hmm.storage import load_model
from kikitori.io.text import read_rows
from kikitori.io.wav_scp import files_of
from kikitori.jobs.stamps import status_digest
from kikitori.methods.codebooks.systems import train_codebook_system
from kikitori.stage.alignment import Alignment
from kikitori.stage.augmentation import Augmentation
from kikitori.stage.combination import Combination, trained_combination
from kikitori.stage.decoding import Decode, pending_decodes
from kikitori.stage.ensemble import EnsembleSteps
from kikitori.stage.handles import ModelHandle, Speech
from kikitori.stage.preparation import Preparation
from kikitori.stage.rooms import RoomSteps, rooms_to_adapt_to
from kikitori.stage.scoring import Scoring
from kikitori.stage.training import TrainingSteps
from kikitori.stage.trees import is_standard_tree
from kikitori.stage.vocabulary import Vocabulary, vocabulary_to_build

log = logging.getLogger(__name__)

# The systems that a stage may or may not make. One that is left from an earlier run must not pass for current.
_OPTIONAL_SYSTEMS = {
    7: ("sat", "mmi"),
    8: ("ensemble",),
    9: ("room_*", "rooms", "vocabulary", *CODEBOOK_SYSTEMS),
    11: COMBINATIONS,
}


class Stage:
    def __init__(self, context: StageContext) -> None:
        self._context = context
        self._features: FeatureOptions | None = None

    @property
    def config(self) -> Config:
        """Every option by its key, as in `config.tree.leaves`; those that scripts declare are under `config.my`."""
        return self._context.config

    @property
    def work(self) -> Path:
        """The folder that holds data/ and exp/."""
        return self._context.root

    @property
    def sets(self) -> list[str]:
        """The names of the sets under data/ that stage 1 listed: the training set, and then the test sets."""
        listed = self._context.read_sets()
        return [listed.train, *listed.test]

    @property
    def has_standard_tree(self) -> bool:
        """Whether stage 5 grew its tree just as [tree] says, so that growing it again would lose nothing."""
        return is_standard_tree(self._context.exp / "tree")

    def note(self, text: str) -> None:
        """Tell the user, under the stage's line."""
        log.info("%s", text)

    def extract_features(self, name: str) -> None:
        """Of data/`name`, unless they are up to date. What [features] leaves open is decided on the training set."""
        context, folder = self._context, self._context.data / name
        options = self._features = self._features or settle_options(
            self.config.features, context.train_set, context.jobs
        )
        tables = [folder / table for table in ("wav.scp", "segments", "utt2spk", "utt2dur", "utt2sample_rate")]
        audio = status_digest(path for row in read_rows(folder / "wav.scp") for path in files_of(row.rest))
        made = "feats.scp cmvn.scp encoded.scp utt2num_frames features.json feats/*.ark"
        part = context.part(f"features/{name}", made, tables, f"{options} {audio}", of_set=name, folder=folder)
        if context.asked_for or not part.is_current:
            context.territory.claim(context.data / name, FEATURE_FILES)
            part.begin()
            frames = counted(extract_set(folder, options, context.jobs), "frame")
            log.debug("%s: %s of %s at %d Hz.", name, frames, options.kind.upper(), options.sample_rate)
            part.finish()

    def training_data(self) -> Speech:
        """The training set; after stage 4, with that stage's alignments and factors."""
        return Speech(self._context.training_data())

    def load_model(self, system: str) -> ModelHandle:
        """From exp/`system`."""
        return ModelHandle(load_model(self._context.exp / system))

    def trainer(self, system: str) -> TrainingSteps:
        """Starts exp/`system` afresh, or where a run that was stopped left it."""
        return TrainingSteps(self._context, self._context.trainer(system))

    def preparation(self) -> Preparation:
        """For stage 0. Runs the script of a named corpus."""
        return Preparation(self._context)

    def augmentation(self) -> Augmentation:
        """For stage 1. Finds or makes the noises and rooms."""
        return Augmentation(self._context)

    def align(self, model: ModelHandle) -> Alignment:
        """For stage 4. Aligns the training set into exp/ali."""
        return Alignment(self._context, model)

    def ensemble(self) -> EnsembleSteps:
        """For stage 8. Starts exp/ensemble, on the last model of stages 3 to 7."""
        return EnsembleSteps(self._context)

    def rooms(self) -> Iterator[RoomSteps]:
        """For stage 9. Writes exp/rooms, and yields each room that is asked for and whose model is out of date."""
        return rooms_to_adapt_to(self._context)

    def train_on_codebooks(self, system: str, model: ModelHandle, data: Speech) -> None:
        """For stage 9. exp/`system`, which is semicontinuous, discrete or fuzzy, on the model's features and tree."""
        trainer, options = self._context.trainer(system, factors=False), self.config.codebooks
        trainer.finish(train_codebook_system(trainer, system, model._model, data._data, options))

    def vocabulary(self) -> Vocabulary | None:
        """For stage 9. None if no vocabulary is asked for."""
        return vocabulary_to_build(self._context)

    def decodes(self) -> Iterator[Decode]:
        """For stage 10. Builds the graphs, and yields each decode that is out of date; at the end, links exp/final."""
        return pending_decodes(self._context)

    def combination(self) -> Combination | None:
        """For stage 11. None if there is no ensemble."""
        return trained_combination(self._context)

    def scoring(self) -> Scoring:
        """For stage 12."""
        return Scoring(self._context)


def run_stage(number: int, main: Callable[[Stage], None]) -> None:
    """Read the command line, and call `main`. A KikitoriError ends the script with its message alone."""
    with running_script(number) as context, discarding(context, _OPTIONAL_SYSTEMS.get(number, ())):
        main(Stage(context))
