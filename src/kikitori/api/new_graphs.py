"""Transcribing with another language model, further words or a list of words: a graph for this call alone."""

import dataclasses
import logging
import math
from pathlib import Path

from kikitori.api.system import System
from kikitori.base.errors import KikitoriError
from kikitori.base.options import DecodeOptions
from kikitori.config.settings import load_config
from kikitori.decode.bundle import OPTIONS_FILE, RESCORING_LM_FILE, Bundle, read_decode_options
from kikitori.decode.graph_store import Grammar, graphs_for
from kikitori.jobs.runner import Jobs
from kikitori.lang.arpa import NEVER, START, STOP, NgramModel, write_arpa
from kikitori.lang.lexicon import UNKNOWN_WORD
from kikitori.methods.vocabulary.stock import load_stock
from kikitori.methods.vocabulary.word_lists import read_vocabulary
from kikitori.prepare.language_model import given_model, lacking_words

log = logging.getLogger(__name__)

_ADDED_RANK = 1000  # a word that someone adds is expected, so it counts as one so common
_OTHER_SPEECH = 10  # is as likely as so many words of a list together
_ADDED_SHARE = 0.02  # of the probability, at most, for all of them together


def build_graphs(system: System, lm: Path | None, encoding: str, jobs: Jobs, folder: Path) -> None:
    """For the system's lexicon as it now is; without an `lm`, with the model's own."""
    options = _options(system)
    options = dataclasses.replace(options, grammar="lm" if lm else options.grammar)
    lexicon = system.lexicon
    if options.grammar == "word_list":
        grammar = Grammar("word_list", lexicon.in_order(), Path())
    else:
        if lm:
            lexicon = lexicon.with_entries(system.guesser.entries(lacking_words(lm, lexicon, encoding)))
        elif (system.folder / RESCORING_LM_FILE).exists():
            log.warning("The model's larger language model does not know the added words, so it is not used.")
        model = given_model(lm or stored_lm(system.folder), lexicon, encoding, load_config().language.order)
        _add_unigrams(model, [word for word in system.added if word not in lexicon.pause_words])
        write_arpa(folder / "lm.arpa", model)
        used = {UNKNOWN_WORD, *model.vocabulary}
        lexicon = dataclasses.replace(
            lexicon, pronunciations=tuple(e for e in lexicon.pronunciations if e.word in used)
        )
        grammar = Grammar.of_words("lm", lexicon.in_order(), folder / "lm.arpa")
    _use_grammar(system, grammar, options, jobs, folder)


def build_own_graphs(system: System, jobs: Jobs, folder: Path) -> None:
    """For a system that stage 10 stored without one."""
    grammar, _, options = system.bundle
    _use_grammar(system, Grammar.of_words(options.grammar, grammar.lexicon, grammar.arpa), options, jobs, folder)


def use_vocabulary(system: System, path: Path, encoding: str, jobs: Jobs, folder: Path) -> None:
    """Only these words, all equally likely, and any other speech is passed over.

    A model for one word in each utterance, or with units for a vocabulary, takes all speech for these words.
    """
    others = None
    if (system.folder / "units").exists():
        stock = load_stock(system.folder / "units")
        words = read_vocabulary(path, stock.lexicon, encoding)
        system.model, lexicon, _ = stock.model_for(words)
    elif (system.folder / "units.tsv").exists():
        raise KikitoriError(f"{system.folder} has no units/ to build words from. Run the recipe with --stage 9.")
    else:
        words = read_vocabulary(path, system.lexicon, encoding, system.guesser)
        lexicon = dataclasses.replace(words, phones=system.lexicon.phones)
        others = system.lexicon if _options(system).grammar == "lm" else None
    # The least risk would put the next best word in the place of other speech.
    changes = {"min_confidence": 0, **({"mbr": False} if others else {})}
    options = dataclasses.replace(_options(system), **changes)  # type: ignore[arg-type]
    system.rule = system.rule and system.rule.reading(**changes)
    chance = (-math.log10(len(lexicon.vocabulary) + 1), 0.0)
    unigrams = {START: (NEVER, 0.0)} | dict.fromkeys((STOP, *lexicon.vocabulary), chance)
    unigrams |= {UNKNOWN_WORD: (min(chance[0] + math.log10(_OTHER_SPEECH), 0), 0.0)} if others else {}
    write_arpa(folder / "lm.arpa", NgramModel([{(word,): entry for word, entry in unigrams.items()}]))
    grammar = Grammar(options.grammar, lexicon.in_order(), folder / "lm.arpa", other_words=others)
    _use_grammar(system, grammar, options, jobs, folder)


def _options(system: System) -> DecodeOptions:
    """Without rescoring, which is tied to the model's own words."""
    options = read_decode_options(system.folder) if (system.folder / OPTIONS_FILE).exists() else load_config().decode
    return dataclasses.replace(options, rescore_lm="")


def _use_grammar(system: System, grammar: Grammar, options: DecodeOptions, jobs: Jobs, folder: Path) -> None:
    graphs = graphs_for(system.searching_models(grammar), grammar, folder, jobs)
    for name, part in system.parts.items():
        part.bundle = Bundle(grammar, graphs.get(name), options)


def stored_lm(folder: Path) -> Path:
    """A model of an earlier release has none in its folder, but may still be in its work directory."""
    exp = next((parent for parent in folder.resolve().parents if parent.name == "exp"), folder)
    for path in (folder / "lm.arpa", folder / "lm.arpa.gz", exp.parent / "data/lang/lm.arpa"):
        if path.exists():
            return path
    raise KikitoriError(f"{folder} has no language model to add the words to. Give one with --lm.")


def _add_unigrams(model: NgramModel, words: list[str]) -> None:
    if new := [word for word in words if (word,) not in model.orders[0]]:
        ranked = sorted((model.orders[0][word,][0] for word in model.vocabulary), reverse=True)
        chance = min(ranked[min(_ADDED_RANK, len(ranked) // 2)], math.log10(_ADDED_SHARE / len(new)))
        model.orders[0].update({(word,): (chance, 0.0) for word in new})
