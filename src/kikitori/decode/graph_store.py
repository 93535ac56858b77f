"""Decoding graphs on disk. Each is named by a digest of what it was made from, so models with one tree share it."""

import dataclasses
import functools
import hashlib
import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from tokenize import TokenError
from typing import Any, Literal

import numpy as np

from kikitori.base.arrays import Array
from kikitori.base.errors import KikitoriError
from kikitori.decode import grammar
from kikitori.hmm.compact import compact, merge_states
from kikitori.hmm.consistency import graph_is_consistent
from kikitori.hmm.expand import HmmSet, expand, hmm_set
from kikitori.hmm.factors import asked_factors
from kikitori.hmm.graph import Graph
from kikitori.hmm.model import Model
from kikitori.hmm.tree import POSITION
from kikitori.io.files import atomic_file, remove
from kikitori.io.store import FORMAT_VERSION, read_json, write_json
from kikitori.jobs.runner import Jobs
from kikitori.lang.arpa import NEVER, read_arpa, read_unigrams, write_arpa
from kikitori.lang.kneser_ney import train_kneser_ney
from kikitori.lang.lexicon import SPOKEN_NOISE_ID, UNKNOWN_WORD, Lexicon
from kikitori.lang.unknown_words import any_word_steps, has_enough_examples, phone_steps

log = logging.getLogger(__name__)

# Transitions belong to the acoustic model, so they are weighted about as its likelihoods are.
TRANSITION_SCALE = 0.1
GRAPH_FILES = ("states.npy", "arcs.npy", "graph.json")


@dataclass(frozen=True)
class Grammar:
    """What may be said: words by an ARPA model, one word of the lexicon, or phones by an ARPA model."""

    kind: Literal["lm", "word_list", "phones"]
    lexicon: Lexicon
    arpa: Path
    positions: bool = True  # must phones be told apart by their place in a word?
    spell_unknown: bool = False  # is the model's unknown word a string of phones, rather than spoken noise?
    other_words: Lexicon | None = None  # whose phones those strings follow, if not the lexicon's own

    @staticmethod
    def of_words(kind: Literal["lm", "word_list"], lexicon: Lexicon, arpa: Path) -> "Grammar":
        """Unknown words are spelled if the model has them, and the lexicon shows how."""
        spell_unknown = kind == "lm" and UNKNOWN_WORD in read_unigrams(arpa) and has_enough_examples(lexicon)
        return Grammar(kind, lexicon, arpa, spell_unknown=spell_unknown)

    @property
    def words(self) -> list[str]:
        return ["<eps>", *self.lexicon.phones] if self.kind == "phones" else self.lexicon.words

    def build(self) -> Graph:
        if self.kind == "word_list":
            return grammar.word_graph(self.lexicon, grammar.word_list(self.lexicon.encode(self.lexicon.vocabulary)))
        model = grammar.language_model(self.arpa, self.words)
        if self.kind == "phones":
            return grammar.phone_graph(self.lexicon, model, self.positions)
        steps = phone_steps(self.lexicon) if self.spell_unknown else ()
        return grammar.word_graph(self.lexicon, model, any_word_steps(self.other_words) if self.other_words else steps)

    @functools.cached_property
    def digest(self) -> str:
        model = b"" if self.kind == "word_list" else self.arpa.read_bytes()
        words = " ".join(self.words).encode()
        unknown = self.spell_unknown * (1 + self.lexicon.open_vocabulary) + 3 * bool(self.other_words)
        return _digest([self.kind.encode(), self.positions, unknown, words, model, *self.lexicon.arrays])


def phone_bigram(lexicon: Lexicon, transcripts: Iterable[Sequence[str]], store: Path) -> Grammar:
    sentences = [phones for words in transcripts if (phones := lexicon.spell(words))]
    write_arpa(store / "phones.arpa", train_kneser_ney(sentences, lexicon.phones[SPOKEN_NOISE_ID + 1 :], 2))
    return Grammar("phones", lexicon, store.absolute() / "phones.arpa")


def restricted_grammar(whole: Grammar, lexicon: Lexicon, store: Path) -> Grammar:
    """For a lexicon with another vocabulary. A word that the model lacks becomes as likely as its rarest."""
    if whole.kind != "lm":
        return dataclasses.replace(whole, lexicon=lexicon)
    original = read_arpa(whole.arpa)
    rarest = min((p for p, _ in original.orders[0].values() if p > NEVER), default=0.0)
    model = original.respelled(lambda word: word if word in lexicon.word_ids and word != UNKNOWN_WORD else None)
    for word in lexicon.vocabulary:
        model.orders[0].setdefault((word,), (rarest, 0.0))
    write_arpa(store / "restricted.arpa", model)
    return Grammar("lm", lexicon, store.absolute() / "restricted.arpa")


def prune_store(store: Path, graphs: Iterable[Path]) -> None:
    """Remove the graphs of models and language models that are gone."""
    used = {name for graph in graphs for name in (graph.name, f"phones-{graph.name.split('-')[1]}")}
    for folder in (*store.glob("phones-*"), *store.glob("states-*")):
        if folder.name not in used:
            remove(folder)


def graph_for(model: Model, language: Grammar, store: Path, jobs: Jobs) -> Path:
    """The folder of the decoding graph, which a job builds unless it is there and whole."""
    return graphs_for({"": model}, language, store, jobs)[""]


def graphs_for(models: Mapping[str, Model], language: Grammar, store: Path, jobs: Jobs) -> dict[str, Path]:
    """The same for several models, side by side."""
    tasks = {name: _task(model, language, store) for name, model in models.items()}
    distinct = {task["folder"]: (models[name], task) for name, task in tasks.items()}
    missing = {}
    for folder, (model, task) in distinct.items():
        try:
            check_graph(folder, model, len(language.words))
        except KikitoriError:
            if (folder / "graph.json").exists():
                log.info("%s is damaged, so it is built again.", folder)
                remove(task["phones"])  # the damage may have come from there
            missing[folder] = task
    if missing:
        jobs.map(store / "log" / next(iter(missing)).name, _build, list(missing.values()))
    return {name: task["folder"] for name, task in tasks.items()}


def _task(model: Model, language: Grammar, store: Path) -> dict[str, Any]:
    if model.phones != language.lexicon.phones:
        raise KikitoriError("The model was trained with other phones than the lexicon has. Run again from stage 3.")
    if asked_factors(model.tree):
        raise KikitoriError(
            "A tree with factor questions cannot decode until stage 6 has merged it. Decode merged instead."
        )
    if language.kind == "phones":
        language = dataclasses.replace(language, positions=bool((model.tree.columns == POSITION).any()))
    hmms = hmm_set(model.topology, model.tree, TRANSITION_SCALE)
    phones = store.absolute() / f"phones-{language.digest}"
    folder = store.absolute() / f"states-{language.digest}-{_digest([*model.topology, *model.tree])}"
    return {"hmms": hmms, "language": language, "phones": phones, "folder": folder}


def _build(hmms: HmmSet, language: Grammar, phones: Path, folder: Path) -> None:
    try:
        phone_graph = load_graph(phones)
    except KikitoriError:
        _save_graph(phones, merge_states(language.build()))
        phone_graph = load_graph(phones)
    _save_graph(folder, compact(expand(phone_graph, hmms)))


def _save_graph(folder: Path, graph: Graph) -> None:
    for name, array in (("states", graph.states), ("arcs", graph.arcs)):
        with atomic_file(folder / f"{name}.npy") as file:
            np.save(file, array)
    sizes = {"states": len(graph.states) - 1, "arcs": len(graph.arcs)}
    write_json(folder / "graph.json", "graph", {"start": graph.start, **sizes})


def load_graph(folder: Path) -> Graph:
    """Mapped into memory, so that all the jobs on a machine share one copy."""
    header = read_json(folder / "graph.json", "graph")
    try:
        states, arcs = (np.asarray(np.load(folder / f"{name}.npy", mmap_mode="c")) for name in ("states", "arcs"))
    except (OSError, ValueError, EOFError, SyntaxError, TokenError):
        raise _damaged(folder) from None
    return Graph(states, arcs, header.get("start", -1))


def check_graph(folder: Path, model: Model, word_count: int) -> None:
    """The search checks no bounds."""
    if not graph_is_consistent(load_graph(folder), model, word_count):
        raise _damaged(folder)


def _damaged(folder: Path) -> KikitoriError:
    return KikitoriError(
        f"{folder}: the graph is damaged, or belongs to another model. Copy or export the whole model again. "
        "In the work directory that it came from, a run with --stage 10 --overwrite builds the graph anew."
    )


def _digest(parts: Iterable[bytes | float | Array]) -> str:
    digest = hashlib.sha256(bytes([FORMAT_VERSION]))
    for part in parts:
        digest.update(hashlib.sha256(part if isinstance(part, bytes) else np.asarray(part).tobytes()).digest())
    return digest.hexdigest()[:16]
