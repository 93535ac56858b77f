#!/usr/bin/env python3
"""Stage 10: decode each test set with each chosen system, and link exp/final to the recommended one."""

import logging

from kikitori.cli.stage import Stage, run_stage
from kikitori.decode.decoder import Decoder
from kikitori.decode.graph_store import Grammar, graph_for, phone_bigram, prune_store
from kikitori.decode.hypotheses import write_hypotheses
from kikitori.decode.systems import choose_systems
from kikitori.hmm.storage import load_model
from kikitori.io.files import remove
from kikitori.io.text import read_transcripts
from kikitori.train.dataset import load_dataset

log = logging.getLogger("kikitori")


def main(stage: Stage) -> None:
    options, lexicon, store = stage.config.decode, stage.lexicon, stage.exp / "graphs"
    systems, final = choose_systems(stage.exp, options)
    grammars = {"": Grammar(options.grammar, lexicon, stage.lang.absolute() / "lm.arpa")}
    if options.phones:
        grammars["phones"] = phone_bigram(lexicon, read_transcripts(stage.train_set / "text").values(), store)
    sets = {f"decode_{folder.name}": load_dataset(folder) for folder in stage.test_sets}
    remove(stage.exp / "final")
    for folder in stage.exp.iterdir():
        for name in sets if folder.is_dir() else ():
            remove(folder / name)

    graphs = []
    for system in systems:
        model = load_model(stage.exp / system)
        for subfolder, grammar in grammars.items():
            graphs.append(graph_for(model, grammar, store, stage.jobs))
            for name, data in sets.items():
                folder = stage.exp / system / name / subfolder
                log.info("Decoding into %s", folder.relative_to(stage.root))
                Decoder(model, graphs[-1], grammar, options, stage.jobs).decode(data, folder)
                write_hypotheses(data, folder, grammar.words, options, stage.jobs)
    prune_store(store, graphs)
    (stage.exp / "final").symlink_to(final)


if __name__ == "__main__":
    run_stage(10, main)
