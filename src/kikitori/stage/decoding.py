"""The steps of stage 10, and which decodes need them."""

import dataclasses
import functools
import logging
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from kikitori.api.steps import Decoding, write_steps
from kikitori.api.system import System
from kikitori.decode.bundle import STEPS_FILE, Bundle, link_folder, write_bundle
from kikitori.decode.decoder import Base, Passes, narrowed, needing_graphs
from kikitori.decode.graph_store import Grammar, graph_for, graphs_for, phone_bigram, prune_store, restricted_grammar
from kikitori.decode.systems import (
    BY_ROOM,
    CHAIN,
    COMBINATIONS,
    choose_systems,
    last_of_chain,
    link_final,
    table_systems,
)
from kikitori.driver.context import StageContext
from kikitori.driver.parts import Part
from kikitori.hmm.network import Network
from kikitori.hmm.storage import load_model
from kikitori.io.files import file_digest, link_files, remove
from kikitori.io.text import read_transcripts
from kikitori.jobs.progress import progress
from kikitori.lang.arpa import read_unigrams
from kikitori.lang.homophones import with_homophone_priors
from kikitori.lang.lexicon import load_lexicon
from kikitori.methods.ensemble.store import load_ensemble
from kikitori.methods.room.plan import room_system, rooms_of_sets, suits_set
from kikitori.train.dataset import load_dataset

log = logging.getLogger(__name__)

_NETWORK_WORD_BONUS = 1.0  # CTC tends to leave letters out
_TABLE_HOURS = 0.25  # of all test sets together; with more, decode.systems = auto leaves the earlier models out

# Of what stage 10 declares. The other systems do not matter, and the rest shows in the name of the graph.
_NOT_FOR_A_DECODE = (
    "decode.{systems,final,table_effort} room.* data/{train}/text data/lang/lm.arpa "
    "exp/{[*],ali,ensemble,room,vocabulary}*"
)


class Decode:
    """One test set with one system, as [decode] says. The steps after `search` rewrite its lattices.

    The steps that are taken are stored with the system, and `transcribe` takes the same.
    """

    def __init__(self, decoding: Decoding) -> None:
        self._decoding = decoding

    @property
    def folder(self) -> Path:
        """exp/<system>/decode_<set>, or phones/ in it."""
        return self._decoding.folder

    def search(self) -> None:
        """Make the lattices; after SAT in two passes, with fMLLR between. An ensemble's member builds on its base."""
        self._decoding.take("search")

    def adapt_mixtures(self) -> None:
        """Rescore with mixtures adapted to each speaker, after SAT and unless decode.mllr_classes is 0."""
        self._decoding.take("adapt_mixtures")

    def hold_factors(self) -> None:
        """Rescore with decode.hold_factors, if any, fixed over each utterance."""
        self._decoding.take("hold_factors")

    def rescore_lm(self) -> None:
        """Rescore with decode.rescore_lm, if any."""
        self._decoding.take("rescore_lm")

    def write_hypotheses(self) -> None:
        """hyp.txt, ctm, and the n-best lists."""
        self._decoding.take("write_hypotheses")


class _Plan(NamedTuple):
    """Of one decode."""

    system: str  # under exp/
    base: str  # for a member of the ensemble
    effort: float
    phones: Bundle | None
    data: Path
    part: Part


def pending_decodes(context: StageContext) -> Iterator[Decode]:
    """With no test set, one training utterance is decoded and forgotten, to learn which steps the script takes."""
    options, exp = context.decode_options, context.exp
    systems, final = choose_systems(exp, options, room_system(context.config.room.response))
    is_quick = sum(load_dataset(test).hours for test in context.test_sets) < _TABLE_HOURS
    table = [name for name in table_systems(exp, options) if is_quick or name in context.config.rover.systems]
    bases = dict.fromkeys([*table, *systems], "")
    if ensemble := load_ensemble(exp / "ensemble"):
        bases |= {ensemble.base: ""} | {f"ensemble/{name}": ensemble.base for name in ensemble.members}
    _discard(context, ["final", BY_ROOM, *COMBINATIONS])  # so that stage 11 runs again, and links exp/final anew
    plans = list(_plan(context, bases, final, _store_systems(context, bases)))
    stored = functools.lru_cache(2)(lambda name: System(exp / name))
    for plan in progress([plan for plan in plans if _is_pending(context, plan)], "decoding"):
        log.debug("Decoding %s with %s.", plan.data.name, plan.system)
        plan.part.begin()
        folder = context.fresh_folder(plan.part.name)
        data = load_dataset(plan.data) if context.test_sets else load_dataset(plan.data).shortest(0)
        base = Base(stored(plan.base).model, exp / plan.base / folder.name) if plan.base else None
        passes = stored(plan.system).decoder(context.jobs)
        passes = dataclasses.replace(passes, options=narrowed(passes.options, plan.effort))
        yield Decode(decoding := Decoding(passes, data, folder, base))
        write_steps(folder, decoding.taken)
        if phones := plan.phones:
            passes = Passes(passes.model, phones.graph, phones.grammar, phones.options, context.jobs)
            yield Decode(Decoding(passes, data, folder / "phones"))
        plan.part.finish()

    for system in bases:
        _store_steps(exp / system, [exp / plan.part.name for plan in plans if plan.system == system])
    decoded = {plan.part.name for plan in plans}
    ours = [name for name in (*CHAIN, *bases) if (exp / name / "model.json").exists()]
    possible = {f"{system}/decode_{test.name}" for system in ours for test in context.test_sets}
    _discard(context, possible - decoded if context.test_sets else decoded)
    link_final(exp, final, rooms_of_sets(exp, options))


def _discard(context: StageContext, names: Iterable[str]) -> None:
    """Folders under exp/ that would pass for results of this run. Stage 10 deletes no others, but to decode anew."""
    for name in names:
        remove(context.exp / name)


def _is_pending(context: StageContext, plan: _Plan) -> bool:
    return context.asked_for or not plan.part.is_current or not (plan.part.folder / STEPS_FILE).exists()


def _store_steps(system: Path, decodes: list[Path]) -> None:
    """Those of its first decode become the system's."""
    files = [decode / STEPS_FILE for decode in decodes]
    if len(set(map(file_digest, files))) > 1:
        log.warning("The test sets were decoded by different steps. transcribe takes those in %s.", files[0])
    remove(system / STEPS_FILE)
    if files:
        link_files({system / STEPS_FILE: files[0]})


def _store_systems(context: StageContext, bases: Mapping[str, str]) -> dict[str, list[Bundle]]:
    """Put into each system's folder what it needs to transcribe. Returns that, and then any bundle for phones."""
    options, exp = context.decode_options, context.exp
    store = exp / "graphs"
    arpa = context.lang.absolute() / "lm.arpa"
    transcripts = read_transcripts(context.train_set / "text").values()
    unigrams = read_unigrams(arpa) if options.grammar == "lm" else {}
    lexicon = with_homophone_priors(context.lexicon, unigrams, transcripts)
    words = Grammar.of_words(options.grammar, lexicon, arpa)
    models = {system: load_model(exp / system) for system in bases if system != "vocabulary"}
    graphs = graphs_for(needing_graphs(models, bases, words), words, store, context.jobs)
    for_networks = dataclasses.replace(options, word_penalty=options.word_penalty - _NETWORK_WORD_BONUS)
    bundles = {
        system: [Bundle(words, graphs.get(system), for_networks if isinstance(model.emissions, Network) else options)]
        for system, model in models.items()
    }
    if "vocabulary" in bases:
        listed = restricted_grammar(words, load_lexicon(exp / "vocabulary"), store)
        graph = graph_for(load_model(exp / "vocabulary"), listed, store, context.jobs)
        bundles["vocabulary"] = [Bundle(listed, graph, options)]
    if options.phones:
        phones = phone_bigram(context.lexicon, transcripts, store)
        for system in (system for system in models if not bases[system]):
            graph = graph_for(models[system], phones, store, context.jobs)
            bundles[system].append(Bundle(phones, graph, options))
    for system in table_systems(exp, options):
        bundles.setdefault(system, [Bundle(words, None, options)])
    for system in bundles:
        write_bundle(exp / system, bundles[system][0])
        if system in CHAIN:
            link_folder(exp / "rooms" / "sketch", exp / system / "sketch")
    prune_store(store, [bundle.graph for own in bundles.values() for bundle in own if bundle.graph])
    return bundles


def _plan(
    context: StageContext, bases: Mapping[str, str], final: str, bundles: Mapping[str, list[Bundle]]
) -> Iterator[_Plan]:
    options, exp = context.decode_options, context.exp
    needed = {final, last_of_chain(exp), *context.config.rover.systems}
    for system, base in bases.items():
        effort = options.table_effort if system in CHAIN and system not in needed else 1.0
        phone_options = dataclasses.replace(narrowed(options, effort), min_confidence=0)  # no phone is unknown
        phones = next((bundle._replace(options=phone_options) for bundle in bundles[system][1:]), None)
        searched = bundles[system] if bundles[system][0].graph else bundles[base][:1]
        detail = " ".join([*(bundle.graph.name for bundle in searched if bundle.graph), str(effort)])
        for data in context.test_sets or [context.train_set]:
            if context.test_sets and not suits_set(exp / system, data.name):
                continue
            inputs = [*(exp / name / "model.npz" for name in (system, base) if name), Path(options.rescore_lm)]
            name = f"{system}/decode_{data.name}"
            part = context.part(name, "hyp.txt", inputs, detail, ignoring=_NOT_FOR_A_DECODE, of_set=data.name)
            yield _Plan(system, base, effort, phones, data, part)
