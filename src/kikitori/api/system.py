"""A model folder, loaded: a single model, or a combination."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from kikitori.api.decoding import Decoder
from kikitori.api.speech import Prepared
from kikitori.base.errors import KikitoriError
from kikitori.base.options import RoverOptions
from kikitori.base.paths import shipped_model
from kikitori.decode.bundle import Bundle, bundle_files, read_bundle
from kikitori.hmm.model import Model
from kikitori.hmm.storage import load_model
from kikitori.io.datadir import Utterance
from kikitori.io.store import read_options
from kikitori.jobs.runner import Jobs
from kikitori.lang.lexicon import Lexicon, load_lexicon
from kikitori.lang.lexicon_files import read_user_lexicon
from kikitori.lang.new_words import Guesser
from kikitori.lang.normaliser import Normaliser
from kikitori.lang.spelling import Spelling
from kikitori.lang.writing import Writing
from kikitori.methods.ensemble.store import Ensemble, load_ensemble
from kikitori.train.dataset import Dataset

RoomSplitter = Callable[["System", Sequence[Utterance], Prepared, Jobs, Path], Iterable[tuple["System", Dataset]]]


@dataclass(frozen=True)
class Combination:
    options: RoverOptions
    ensemble: Ensemble
    members: list["System"]  # those of the ensemble, and then any further systems
    by_lattices: bool


class System:
    """Of a combination, `model` and `lexicon` are those of its base."""

    def __init__(self, folder: Path) -> None:
        folder = (
            folder if folder.is_dir() or folder.name != str(folder) else shipped_model(folder.name) or folder
        ).absolute()
        self.combination = None
        settings = next((own for own in (folder / "combined.json", folder / "rover.json") if own.exists()), None)
        if settings and (ensemble := load_ensemble(folder)):
            options, by_lattices = read_options(settings, "rover options", RoverOptions), settings.stem == "combined"
            names = [*ensemble.members, *(options.systems if by_lattices else ())]
            self.combination = Combination(
                options, ensemble, [System(folder / "systems" / n) for n in names], by_lattices
            )
            folder = folder / "systems" / "base"
        if not (folder / "model.json").exists():
            raise KikitoriError(
                f"{folder} is not a model folder: it has no model.json. Give exp/final of a finished run, or a copy of "
                "what that link points to (cp -RL exp/final), or english."
            )
        self.folder = folder
        self.added: list[str] = []  # the words of `add_words`
        self.model: Model = load_model(folder)
        self.lexicon: Lexicon = load_lexicon(folder)
        if self.lexicon.phones != self.model.phones:
            raise KikitoriError(f"{folder}: the lexicon belongs to another model. Copy the whole folder again.")
        self._stored = self.lexicon
        self.rooms: RoomSplitter | None = None

    @property
    def parts(self) -> list["System"]:
        """Itself, and the members of its combination."""
        return [self, *(self.combination.members if self.combination else ())]

    @property
    def files(self) -> list[Path]:
        """Those that it is loaded from."""
        return [path for part in self.parts for path in bundle_files(part.folder)]

    def alone(self) -> "System":
        """A copy without the members."""
        single = copy.copy(self)
        single.combination = None
        return single

    def with_models(self, change: Callable[[Model], Model]) -> "System":
        """A copy in which each part's model is changed, but for its tree."""
        changed = copy.copy(self)
        changed.model = change(self.model)
        if self.combination:
            members = [own.with_models(change) for own in self.combination.members]
            changed.combination = dataclasses.replace(self.combination, members=members)
        return changed

    def by_room(
        self, speech: Sequence[Utterance], prepared: Prepared, jobs: Jobs, scratch: Path
    ) -> Iterator[tuple["System", Dataset, Path]]:
        """The parts of the data, each with the system for it and a scratch folder. Without `rooms` there is one."""
        if prepared.pieces:
            parts = self.rooms(self, speech, prepared, jobs, scratch) if self.rooms else [(self, prepared.data)]
            yield from ((system, data, scratch / f"part.{number}") for number, (system, data) in enumerate(parts))

    def use_writing(self, language: str, letters: str) -> None:
        """In place of what the model has stored, where either is given."""
        own = self.lexicon.writing
        self.lexicon = dataclasses.replace(
            self.lexicon, writing=Writing(language or own.language, letters or own.letters)
        )

    def add_words(self, path: Path, encoding: str) -> None:
        """Those of a user's lexicon. For a word that the model has, they take the place of its pronunciations."""
        lexicon = self.lexicon
        spelling, normaliser = Spelling(lexicon.words, lexicon.writing), Normaliser.of(lexicon)
        given = read_user_lexicon(path, 0.5, encoding)
        phones = _model_phones(given.phones, lexicon.phones, path)
        entries = [
            entry._replace(
                word=spelling.match_case(entry.word) or normaliser.in_case(entry.word),
                phones=tuple(map(phones.__getitem__, entry.phones)),
            )
            for entry in given.pronunciations[1:]
        ]
        self.added = list(dict.fromkeys(entry.word for entry in entries))
        replaced = set(self.added)
        kept = tuple(entry for entry in lexicon.pronunciations if entry.word not in replaced)
        self.lexicon = dataclasses.replace(lexicon, pronunciations=kept).with_entries(entries)

    @functools.cached_property
    def normaliser(self) -> Normaliser:
        return Normaliser(self.lexicon.writing, self.lexicon, spelled=self._stored.from_letters)

    @functools.cached_property
    def guesser(self) -> Guesser:
        return Guesser(self.lexicon, self.folder, spelled=self._stored.from_letters)

    def use_graph(self, bundle: Bundle) -> None:
        self._bundle = bundle

    def decoder(self, jobs: Jobs) -> Decoder:
        grammar, graph, options = self._bundle
        return Decoder(self.model, graph, grammar, options, jobs)

    @functools.cached_property
    def _bundle(self) -> Bundle:
        return read_bundle(self.folder, self.model, self._stored)


def _model_phones(given: Sequence[str], known: Sequence[str], path: Path) -> dict[str, str]:
    """A lexicon with marks of stress, or in the other case, serves a model without them."""
    found = {}
    for phone in given:
        forms = (phone, plain := phone.rstrip("012"), phone.upper(), phone.lower(), plain.upper(), plain.lower())
        if not (match := next((form for form in forms if form in known), None)):
            raise KikitoriError(f"{path}: the model has no phone {phone}. Use only its own: {' '.join(known[2:200])}")
        found[phone] = match
    return found
