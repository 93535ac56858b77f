"""A model folder, loaded: a single model, or a combination. Stage 10 and the commands decode and align with it."""

import copy
import dataclasses
import functools
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from kikitori.aligner.boundaries.corpus import SHAPES_FILE
from kikitori.api.speech import Prepared
from kikitori.base.errors import KikitoriError
from kikitori.base.options import DataOptions
from kikitori.base.paths import shipped_model
from kikitori.decode.bundle import Bundle, bundle_files, read_bundle
from kikitori.decode.decoder import Passes, needing_graphs
from kikitori.decode.graph_store import Grammar
from kikitori.hmm.model import Model
from kikitori.hmm.storage import load_model
from kikitori.io.datadir import Utterance
from kikitori.io.files import file_digest
from kikitori.jobs.runner import Jobs
from kikitori.lang.lexicon import Lexicon, Pronunciation, load_lexicon
from kikitori.lang.lexicon_files import read_user_lexicon
from kikitori.lang.new_words import Guesser
from kikitori.lang.normaliser import Normaliser
from kikitori.lang.spelling_table import user_writing
from kikitori.lang.word_finder import WordFinder
from kikitori.methods.ensemble.store import BASE, RULE_FILES, load_rule
from kikitori.train.dataset import Dataset

RoomSplitter = Callable[["System", Sequence[Utterance], Prepared, Jobs, Path], Iterable[tuple["System", Dataset]]]

_LEXICONS = weakref.WeakValueDictionary[tuple[str, ...], Lexicon]()  # by content: a run's systems share one


class System:
    """Of a combination, `folder`, `model` and `lexicon` are those of its base, and `rule` says how it combines."""

    def __init__(self, folder: Path) -> None:
        if not folder.is_dir() and folder.name == str(folder):
            folder = shipped_model(folder.name) or folder
        self.root = folder.absolute()
        self.rule = load_rule(self.root)
        base = self.root / "systems" / BASE  # an export has it at the top alone
        self.folder = base if self.rule and base.exists() else self.root
        if not (self.folder / "model.json").exists():
            raise KikitoriError(
                f"{self.folder} is not a model folder: it has no model.json. Give exp/final of a finished run, a "
                "folder that kikitori export wrote, english, or any."
            )
        self.model = load_model(self.folder)
        self.lexicon = self._stored_lexicon = _shared_lexicon(self.folder)
        if self.lexicon.phones != self.model.phones:
            raise KikitoriError(f"{self.folder}: the lexicon belongs to another model. Copy the whole folder again.")
        self.added: list[str] = []  # the words of `add_words`
        self.given: list[Pronunciation] = []  # their entries, in the user's phones
        self.rooms: RoomSplitter | None = None

    @functools.cached_property
    def members(self) -> dict[str, "System"]:
        """The other systems of a combination, which aligning never loads."""
        return {name: System(self.root / "systems" / name) for name in (self.rule.systems[1:] if self.rule else ())}

    @property
    def parts(self) -> dict[str, "System"]:
        return {BASE: self} | self.members

    def searching_models(self, grammar: Grammar) -> dict[str, Model]:
        """Of the parts that need a graph."""
        members = self.rule.ensemble.members if self.rule else ()
        models = {name: part.model for name, part in self.parts.items()}
        return needing_graphs(models, dict.fromkeys(members, BASE), grammar)

    @functools.cached_property
    def bundle(self) -> Bundle:
        """Its grammar, graph and options. Another may be put in its place."""
        self.check_transcribes()
        return read_bundle(self.folder, self.model, self._stored_lexicon)

    def check_transcribes(self) -> None:
        if self.lexicon.any_language:
            raise KikitoriError("The model any can only align. To transcribe a language, train on it: kikitori run")

    def decoder(self, jobs: Jobs) -> Passes:
        return Passes(self.model, self.bundle.graph, self.bundle.grammar, self.bundle.options, jobs)

    @property
    def files(self) -> list[Path]:
        """Those that it is loaded from."""
        return stored_files(self.root)

    def alone(self) -> "System":
        """A copy without the members."""
        single = copy.copy(self)
        single.rule = None
        single.members = {}
        return single

    def with_models(self, change: Callable[[Model], Model]) -> "System":
        """A copy in which each part's model is changed, but for its tree."""
        changed = copy.copy(self)
        changed.model = change(self.model)
        changed.members = {name: member.with_models(change) for name, member in self.members.items()}
        return changed

    def by_room(
        self, speech: Sequence[Utterance], prepared: Prepared, jobs: Jobs, scratch: Path
    ) -> Iterator[tuple["System", Dataset, Path]]:
        """The parts of the data, each with the system for it and a scratch folder. Without `rooms` there is one."""
        if prepared.origins:
            parts = self.rooms(self, speech, prepared, jobs, scratch) if self.rooms else [(self, prepared.data)]
            yield from ((system, data, scratch / f"part.{number}") for number, (system, data) in enumerate(parts))

    def use_writing(self, options: DataOptions) -> None:
        """The language, letters and spelling in place of what the model has stored, where they are given."""
        if options.spelling and not self.lexicon.from_letters:
            raise KikitoriError(
                f"--spelling: {self.folder.name} has a lexicon, and does not read words by their letters. "
                "For another language than its own, use: kikitori align any"
            )
        writing = user_writing(options, self.lexicon.writing)
        self.lexicon = dataclasses.replace(self.lexicon, writing=writing, spelled=self.lexicon.from_letters)

    def add_words(self, path: Path, encoding: str) -> None:
        """Those of a user's lexicon. For a word that the model has, they take the place of its pronunciations."""
        lexicon = self.lexicon
        finder = WordFinder(lexicon.words, lexicon.writing)
        normaliser = Normaliser.of(lexicon)
        given = read_user_lexicon(path, 0.5, encoding, self._phones_for)
        self.given = [
            entry._replace(word=finder.match_case(entry.word) or normaliser.in_case(entry.word))
            for entry in given.pronunciations[1:]
        ]
        if lexicon.any_language:  # it takes any phones, once it has the words of a call
            return
        phones = _model_phones(given.phones, lexicon.phones, path)
        entries = [entry._replace(phones=tuple(map(phones.__getitem__, entry.phones))) for entry in self.given]
        self.added = list(dict.fromkeys(entry.word for entry in entries))
        replaced = set(self.added)
        kept = tuple(entry for entry in lexicon.pronunciations if entry.word not in replaced)
        self.lexicon = dataclasses.replace(lexicon, pronunciations=kept, spelled=lexicon.from_letters).with_entries(
            entries
        )

    def _phones_for(self, word: str) -> list[tuple[str, ...]]:
        """For a word that a user's lexicon lists without any."""
        lexicon = self.lexicon
        if lexicon.any_language:
            return [lexicon.writing.letters_of(lexicon.writing.lower(word))]
        known = (
            lexicon.phones_of(word)
            or lexicon.phones_of(lexicon.writing.lower(word))
            or lexicon.phones_of(lexicon.writing.upper(word))
        )
        return known or [entry.phones for entry in self._first_guesser.entries([lexicon.writing.visible(word)])]

    @functools.cached_property
    def _first_guesser(self) -> Guesser:
        """`guesser` is for the lexicon with the added words."""
        return Guesser(self.lexicon, self.folder)

    @functools.cached_property
    def normaliser(self) -> Normaliser:
        return Normaliser(self.lexicon.writing, self.lexicon)

    @functools.cached_property
    def guesser(self) -> Guesser:
        return Guesser(self.lexicon, self.folder)


def stored_files(root: Path) -> list[Path]:
    """All that a model folder may be loaded from."""
    files = [path for folder in (root, *root.glob("systems/*")) for path in bundle_files(folder)]
    return files + [path for pattern in (*RULE_FILES, SHAPES_FILE, "units/*") for path in root.glob(pattern)]


def _shared_lexicon(folder: Path) -> Lexicon:
    content = tuple(file_digest(path) for path in sorted(folder.glob("lexicon.*")))
    return _LEXICONS.get(content) or _LEXICONS.setdefault(content, load_lexicon(folder))


def _model_phones(given: Sequence[str], known: Sequence[str], path: Path) -> dict[str, str]:
    """A lexicon with marks of stress, or in the other case, serves a model without them."""
    found = {}
    for phone in given:
        forms = (phone, plain := phone.rstrip("012"), phone.upper(), phone.lower(), plain.upper(), plain.lower())
        if not (match := next((form for form in forms if form in known), None)):
            raise KikitoriError(
                f"{path}: the model has no phone {phone}. Use only these: {' '.join(known[2:200])}\n"
                "To align another language, with phones in IPA, use: kikitori align any"
            )
        found[phone] = match
    return found
