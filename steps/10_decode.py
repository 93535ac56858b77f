#!/usr/bin/env python3
"""Stage 10: decode each test set with each chosen system, and link exp/final to the recommended one."""

import logging

from kikitori.cli.stage import Stage, run_stage
from kikitori.decode.bundle import write_bundle
from kikitori.decode.decoder import Base, Decoder
from kikitori.decode.graph_store import Grammar, graph_for, phone_bigram, prune_store, restricted_grammar
from kikitori.decode.hypotheses import write_hypotheses
from kikitori.decode.systems import choose_systems, link_final
from kikitori.hmm.storage import load_model
from kikitori.io.files import remove
from kikitori.io.text import read_transcripts
from kikitori.lang.lexicon import load_lexicon
from kikitori.methods.ensemble.store import load_ensemble
from kikitori.methods.room.plan import room_system, suits_set
from kikitori.train.dataset import load_dataset

log = logging.getLogger("kikitori")


def main(stage: Stage) -> None:
    options, exp, store = stage.config.decode, stage.exp, stage.exp / "graphs"
    systems, final = choose_systems(exp, options, room_system(stage.config.room.response))
    bases = dict.fromkeys(systems, "")
    if ensemble := load_ensemble(exp / "ensemble"):
        bases |= {ensemble.base: ""} | {f"ensemble/{name}": ensemble.base for name in ensemble.members}
    words = Grammar(options.grammar, stage.lexicon, stage.lang.absolute() / "lm.arpa")
    phones = options.phones and phone_bigram(stage.lexicon, read_transcripts(stage.train_set / "text").values(), store)
    sets = {folder.name: load_dataset(folder) for folder in stage.test_sets}
    remove(exp / "final")
    for folder in (*exp.glob("*/decode_*"), *exp.glob("ensemble/*/decode_*")):
        if folder.name.removeprefix("decode_") in sets:
            remove(folder)

    graphs = []
    for system, base in bases.items():
        model, grammars = load_model(exp / system), {"": words}
        if system == "vocabulary":
            grammars[""] = restricted_grammar(words, load_lexicon(exp / system), store)
        elif phones and not base:
            grammars["phones"] = phones
        log.info("Decoding with %s.", system)
        for subfolder, grammar in grammars.items():
            graphs.append(graph_for(model, grammar, store, stage.jobs))
            for name in (name for name in sets if suits_set(exp / system, name)):
                folder = exp / system / f"decode_{name}" / subfolder
                after = Base(load_model(exp / base), exp / base / f"decode_{name}") if base else None
                Decoder(model, graphs[-1], grammar, options, stage.jobs).decode(sets[name], folder, after)
                write_hypotheses(sets[name], folder, grammar.words, options, stage.jobs)
            if not subfolder:
                write_bundle(exp / system, grammar, graphs[-1], options)
    prune_store(store, graphs)
    link_final(exp, final)


if __name__ == "__main__":
    run_stage(10, main)
