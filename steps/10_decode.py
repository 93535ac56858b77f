#!/usr/bin/env python3
"""Stage 10: decode each test set with each chosen system, and link exp/final to the recommended one.

A decode whose model, graph, features and options are unchanged is kept, unless this stage was asked for by number.
"""

import dataclasses
import functools
import logging
from pathlib import Path

from kikitori.cli.stage import Stage, run_stage
from kikitori.cli.stages import features_of, find_files
from kikitori.decode.bundle import write_bundle
from kikitori.decode.decoder import Base, Decoder
from kikitori.decode.graph_store import Grammar, graph_for, phone_bigram, prune_store, restricted_grammar
from kikitori.decode.hypotheses import write_hypotheses
from kikitori.decode.systems import ROVER, SELECTED, choose_systems, link_final, trained_systems
from kikitori.hmm.storage import load_model
from kikitori.io.files import remove
from kikitori.io.text import read_transcripts
from kikitori.lang.arpa import read_unigrams
from kikitori.lang.homophones import with_homophone_priors
from kikitori.lang.lexicon import UNKNOWN_WORD, load_lexicon
from kikitori.lang.unknown_words import has_enough_examples
from kikitori.methods.ensemble.store import load_ensemble
from kikitori.methods.room.plan import room_system, suits_set
from kikitori.train.dataset import load_dataset

log = logging.getLogger("kikitori")
load_base = functools.lru_cache(1)(load_model)


def decode_set(stage: Stage, system: str, base: str, decoders: dict[str, Decoder], test: Path) -> Path:
    """`decoders` are by subfolder. A member of the ensemble builds on the decode of its `base`."""
    name = f"decode_{test.name}"

    def make() -> None:
        log.info("Decoding %s with %s.", test.name, system)
        data, after = load_dataset(test), Base(load_base(stage.exp / base), stage.exp / base / name) if base else None
        for subfolder, decoder in decoders.items():
            folder = stage.exp / system / name / subfolder
            decoder.decode(data, folder, after)
            write_hypotheses(data, folder, decoder.grammar.words, decoder.options, stage.jobs)

    inputs = [stage.exp / own / "model.npz" for own in (system, base) if own] + [Path(stage.config.decode.rescore_lm)]
    inputs += [*find_files(stage, features_of(test.name)), test / "utt2spk"]
    options = [f"decode.{key}" for key in vars(stage.config.decode) if key not in ("systems", "final")]
    graphs = " ".join(decoder.graph.name for decoder in decoders.values())
    stage.keep_current(f"{system}/{name}", "hyp.txt", options, inputs, make, graphs, again=stage.asked_for)
    return stage.exp / system / name


def main(stage: Stage) -> None:
    options, exp, store = stage.config.decode, stage.exp, stage.exp / "graphs"
    systems, final = choose_systems(exp, options, room_system(stage.config.room.response))
    bases = dict.fromkeys(systems, "")
    if ensemble := load_ensemble(exp / "ensemble"):
        bases |= {ensemble.base: ""} | {f"ensemble/{name}": ensemble.base for name in ensemble.members}
    arpa, transcripts = stage.lang.absolute() / "lm.arpa", read_transcripts(stage.train_set / "text").values()
    unigrams = read_unigrams(arpa) if options.grammar == "lm" else {}
    lexicon = with_homophone_priors(stage.lexicon, unigrams, transcripts)
    spell_unknown = UNKNOWN_WORD in unigrams and has_enough_examples(lexicon)
    words = Grammar(options.grammar, lexicon, arpa, spell_unknown=spell_unknown)
    phones = options.phones and phone_bigram(stage.lexicon, transcripts, store)
    settings = {"": options, "phones": dataclasses.replace(options, min_confidence=0)}  # no phone is unknown
    remove(exp / "final")

    graphs, decodes = [], set()
    for system, base in bases.items():
        model, grammars = load_model(exp / system), {"": words}
        if system == "vocabulary":
            grammars[""] = restricted_grammar(words, load_lexicon(exp / system), store)
        elif phones and not base:
            grammars["phones"] = phones
        decoders = {
            name: Decoder(model, graph_for(model, own, store, stage.jobs), own, settings[name], stage.jobs)
            for name, own in grammars.items()
        }
        graphs += [own.graph for own in decoders.values()]
        decodes |= {
            decode_set(stage, system, base, decoders, t) for t in stage.test_sets if suits_set(exp / system, t.name)
        }
        write_bundle(exp / system, grammars[""], decoders[""].graph, options)

    ours = [
        exp / system / f"decode_{t.name}"
        for system in (*trained_systems(exp), ROVER, SELECTED)
        for t in stage.test_sets
    ]
    for folder in set(ours) - decodes:
        remove(folder)
    prune_store(store, graphs)
    link_final(exp, final)


if __name__ == "__main__":
    run_stage(10, main)
