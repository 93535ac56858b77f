"""A model folder, loaded: a single model, or a combination by ROVER."""

import functools
from dataclasses import dataclass
from pathlib import Path

from kikitori.api.decoding import Decoder
from kikitori.decode.bundle import Bundle, read_bundle
from kikitori.errors import KikitoriError
from kikitori.hmm.model import Model
from kikitori.hmm.storage import load_model
from kikitori.io.store import read_options
from kikitori.jobs.runner import Jobs
from kikitori.lang.lexicon import Lexicon, load_lexicon
from kikitori.methods.ensemble.store import Ensemble, load_ensemble
from kikitori.options import RoverOptions


@dataclass(frozen=True)
class Combination:
    options: RoverOptions
    ensemble: Ensemble
    members: list["System"]


class System:
    """Of a combination, `model` and `lexicon` are those of its base."""

    def __init__(self, folder: Path) -> None:
        self.combination = None
        if (folder / "rover.json").exists() and (ensemble := load_ensemble(folder)):
            members = [System(folder / "systems" / name) for name in ensemble.members]
            self.combination = Combination(
                read_options(folder / "rover.json", "rover options", RoverOptions), ensemble, members
            )
            folder = folder / "systems" / "base"
        if not (folder / "model.json").exists():
            raise KikitoriError(
                f"{folder} is not a model folder: it has no model.json. Give exp/final of a finished run, or a copy of "
                "what that link points to (cp -RL exp/final)."
            )
        self._folder = folder
        self.model: Model = load_model(folder)
        self.lexicon: Lexicon = load_lexicon(folder)
        if self.lexicon.phones != self.model.phones:
            raise KikitoriError(f"{folder}: the lexicon belongs to another model. Copy the whole folder again.")

    def decoder(self, jobs: Jobs) -> Decoder:
        grammar, graph, options = self._bundle
        return Decoder(self.model, graph, grammar, options, jobs)

    @functools.cached_property
    def _bundle(self) -> Bundle:
        return read_bundle(self._folder, self.model, self.lexicon)
