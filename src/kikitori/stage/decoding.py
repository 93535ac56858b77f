"""The steps of stage 10, and which decodes need them."""

import dataclasses
import functools
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from kikitori.decode.bundle import link_folder, write_bundle
from kikitori.decode.decoder import Base, Passes, narrowed
from kikitori.decode.graph_store import Grammar, graph_for, graphs_for, phone_bigram, prune_store, restricted_grammar
from kikitori.decode.hypotheses import write_hypotheses
from kikitori.decode.systems import (
    BY_ROOM,
    CHAIN,
    COMBINATIONS,
    choose_systems,
    last_of_chain,
    link_final,
    trained_systems,
)
from kikitori.driver.context import StageContext
from kikitori.driver.parts import Part
from kikitori.hmm.storage import load_model
from kikitori.io.files import remove
from kikitori.io.text import read_transcripts
from kikitori.jobs.progress import progress
from kikitori.lang.arpa import read_unigrams
from kikitori.lang.homophones import with_homophone_priors
from kikitori.lang.lexicon import UNKNOWN_WORD, load_lexicon
from kikitori.lang.unknown_words import has_enough_examples
from kikitori.methods.ensemble.store import load_ensemble
from kikitori.methods.factors.holding import hold_factors
from kikitori.methods.room.plan import room_system, rooms_of_sets, suits_set
from kikitori.train.dataset import Dataset, load_dataset

log = logging.getLogger(__name__)

# Of what stage 10 declares. The other systems do not matter, and the rest shows in the name of the graph.
_NOT_FOR_A_DECODE = (
    "decode.{systems,final,table_effort} room.* data/{train}/text data/lang/lm.arpa "
    "exp/{[*],ali,ensemble,room,vocabulary}*"
)


class Decode:
    """One test set with one system, as [decode] says. The steps after `search` rewrite its lattices."""

    def __init__(self, passes: Passes, data: Dataset, folder: Path, base: Base | None) -> None:
        self._passes, self._data, self._folder, self._base = passes, data, folder, base

    @property
    def folder(self) -> Path:
        """exp/<system>/decode_<set>, or phones/ in it."""
        return self._folder

    def search(self) -> None:
        """Make the lattices; after SAT in two passes, with fMLLR between. An ensemble's member builds on its base."""
        self._data = self._passes.search(self._data, self._folder, self._base)

    def adapt_mixtures(self) -> None:
        """Rescore with mixtures adapted to each speaker, after SAT and unless decode.mllr_classes is 0."""
        self._passes.adapt_mixtures(self._data, self._folder)

    def hold_factors(self) -> None:
        """Rescore with decode.hold_factors, if any, fixed over each utterance."""
        hold_factors(self._passes, self._data, self._folder)

    def rescore_lm(self) -> None:
        """Rescore with decode.rescore_lm, if any."""
        self._passes.rescore_lm(self._data, self._folder, self._base)

    def write_hypotheses(self) -> None:
        """hyp.txt, ctm, and the n-best lists."""
        passes = self._passes
        write_hypotheses(self._data, self._folder, passes.grammar.words, passes.options, passes.jobs)


class _Pending(NamedTuple):
    system: str
    base: str  # for a member of the ensemble
    graphs: dict[str, tuple[Grammar, Path]]  # by subfolder
    test: Path
    part: Part


def pending_decodes(context: StageContext) -> Iterator[Decode]:
    options, exp = context.config.decode, context.exp
    systems, final = choose_systems(exp, options, room_system(context.config.room.response))
    bases = dict.fromkeys(systems, "")
    if ensemble := load_ensemble(exp / "ensemble"):
        bases |= {ensemble.base: ""} | {f"ensemble/{name}": ensemble.base for name in ensemble.members}
    for name in ("final", BY_ROOM, *COMBINATIONS):  # so that stage 11 runs again, and links exp/final anew
        remove(exp / name)
    needed = {final, last_of_chain(exp), *context.config.rover.systems}
    efforts = {name: options.table_effort if name in CHAIN and name not in needed else 1.0 for name in bases}
    planned = list(_plan(context, bases, efforts))
    model_of = functools.lru_cache(2)(lambda system: load_model(exp / system))
    for own in progress([own for own in planned if context.asked_for or not own.part.is_current], "decoding"):
        name, data = f"decode_{own.test.name}", load_dataset(own.test)
        base = Base(model_of(own.base), exp / own.base / name) if own.base else None
        log.debug("Decoding %s with %s.", own.test.name, own.system)
        own.part.begin()
        for subfolder, (grammar, graph) in own.graphs.items():
            settings = narrowed(options, efforts[own.system])
            settings = dataclasses.replace(settings, min_confidence=0) if subfolder else settings  # no phone is unknown
            passes = Passes(model_of(own.system), graph, grammar, settings, context.jobs)
            yield Decode(passes, data, exp / own.system / name / subfolder, base)
        own.part.finish()

    ours = {f"{system}/decode_{test.name}" for system in trained_systems(exp) for test in context.test_sets}
    for stale in ours - {own.part.name for own in planned}:
        remove(exp / stale)
    link_final(exp, final, rooms_of_sets(exp, options))


def _plan(context: StageContext, bases: dict[str, str], efforts: dict[str, float]) -> Iterator[_Pending]:
    """Build each system's graphs, and put into its folder what it needs to transcribe."""
    options, exp, store = context.config.decode, context.exp, context.exp / "graphs"
    arpa, transcripts = context.lang.absolute() / "lm.arpa", read_transcripts(context.train_set / "text").values()
    unigrams = read_unigrams(arpa) if options.grammar == "lm" else {}
    lexicon = with_homophone_priors(context.lexicon, unigrams, transcripts)
    words = Grammar(
        options.grammar, lexicon, arpa, spell_unknown=UNKNOWN_WORD in unigrams and has_enough_examples(lexicon)
    )
    phones = options.phones and phone_bigram(context.lexicon, transcripts, store)
    used = []
    graphs_for([load_model(exp / system) for system in bases if system != "vocabulary"], words, store, context.jobs)
    for system in bases:
        model, base, grammars = load_model(exp / system), bases[system], {"": words}
        if system == "vocabulary":
            grammars[""] = restricted_grammar(words, load_lexicon(exp / system), store)
        elif phones and not base:
            grammars["phones"] = phones
        graphs = {name: (own, graph_for(model, own, store, context.jobs)) for name, own in grammars.items()}
        write_bundle(exp / system, *graphs[""], options)
        if system in CHAIN:
            link_folder(exp / "rooms" / "sketch", exp / system / "sketch")
        used += [graph for _, graph in graphs.values()]
        for test in (test for test in context.test_sets if suits_set(exp / system, test.name)):
            inputs = [*(exp / own / "model.npz" for own in (system, base) if own), Path(options.rescore_lm)]
            detail = " ".join(graph.name for _, graph in graphs.values()) + f" {efforts[system]}"
            part = context.part(
                f"{system}/decode_{test.name}", "hyp.txt", inputs, detail, ignoring=_NOT_FOR_A_DECODE, of_set=test.name
            )
            yield _Pending(system, base, graphs, test, part)
    prune_store(store, used)
