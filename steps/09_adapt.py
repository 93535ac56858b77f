#!/usr/bin/env python3
"""Stage 9: adapt to a room from its impulse response, and build units for a vocabulary.

The room's model and the statistics in exp/units are kept as long as what they were made from stays the same. So a new
vocabulary needs no audio.
"""

import dataclasses
import logging
from pathlib import Path

from kikitori.augment.signals import reverberation_time
from kikitori.cli.stage import Stage, run_stage
from kikitori.cli.stages import ALIGNED_TRAINING, find_files
from kikitori.hmm.storage import load_model
from kikitori.io.files import remove
from kikitori.io.store import write_json
from kikitori.io.tsv import write_tsv
from kikitori.lang.phone_sets import load_phone_sets
from kikitori.methods.room.convolution import adapt_by_splitting
from kikitori.methods.room.plan import METHODS, Room, choose_method, choose_room
from kikitori.methods.room.response import read_response
from kikitori.methods.room.retraining import Retraining, reverberant_copy
from kikitori.methods.vocabulary.assembly import assemble_model
from kikitori.methods.vocabulary.base_model import train_base_model
from kikitori.methods.vocabulary.positions import collect_positions, load_positions, save_positions
from kikitori.methods.vocabulary.units import in_units, unit_kind
from kikitori.methods.vocabulary.word_lists import read_vocabulary
from kikitori.train.dataset import load_dataset

log = logging.getLogger("kikitori")

AUTOMATIC_WORDS = 6000


def adapt_to_room(stage: Stage, room: Room) -> None:
    config, trainer = stage.config, stage.trainer(room.system, factors=False)
    method, system = choose_method(config.room.method, stage.exp, stage.train_set)
    model = load_model(stage.exp / system)
    rate = model.front_end.options.sample_rate
    response = read_response(room.clip, rate)
    t60 = reverberation_time(response, rate)
    log.info("%s: T60 is %.2f s. Adapting %s by %s.", room.system, t60, system, METHODS[method])
    if method == "retrain":
        lda, sets = (
            dataclasses.replace(config.lda, splice=config.room.splice),
            load_phone_sets(stage.lang, model.phones),
        )
        data = reverberant_copy(trainer, stage.training_data(), stage.train_set, room.clip)
        recipe = Retraining(lda, config.tree, config.merged, config.sat, config.mmi, sets)
        model = recipe.train(trainer, load_model(stage.exp / "ali"), data)
        remove(trainer.folder / "lattices")
    else:
        model = adapt_by_splitting(model, response, config.room, use_history=method == "history")
    write_json(
        trainer.folder / "room.json",
        "room",
        {"t60": round(t60, 3), "method": method, "from": system, "sets": room.sets},
    )
    trainer.finish(model)


def collect_statistics(stage: Stage, kind: str) -> None:
    lexicon = in_units(stage.lexicon, kind)
    trainer = dataclasses.replace(stage.trainer("units", factors=False), lexicon=lexicon)
    data = load_dataset(stage.train_set, lexicon).with_alignments(stage.training_data().alignments)
    model, data = train_base_model(trainer, data, load_model(stage.exp / "ali").topology, stage.config.units)
    save_positions(trainer.folder, collect_positions(trainer, model, data))
    trainer.finish(model)


def build_units(stage: Stage) -> None:
    options, kind = stage.config.vocabulary, unit_kind(stage.config.units.kind, stage.lexicon)
    words = (
        read_vocabulary(Path(options.words), stage.lexicon, stage.config.data.encoding)
        if options.words
        else stage.lexicon
    )
    stage.keep_current(
        "units",
        "*.npz",
        ("train", "units"),
        find_files(stage, ALIGNED_TRAINING),
        lambda: collect_statistics(stage, kind),
    )
    base, stats = load_model(stage.exp / "units"), load_positions(stage.exp / "units")
    model, lexicon, samples = assemble_model(base, stats, in_units(words, kind), kind, options)
    log.info("vocabulary: %d words in %d units, from %s.", len(lexicon.vocabulary), len(samples), kind)
    trainer = dataclasses.replace(stage.trainer("vocabulary", factors=False), lexicon=lexicon)
    write_tsv(
        trainer.folder / "units.tsv",
        [{"unit": u, "samples": n} for u, n in zip(model.phones[2:], samples, strict=True)],
    )
    trainer.finish(model)


def main(stage: Stage) -> None:
    config, named = stage.config, bool(stage.config.data.corpus)
    room = choose_room(
        config.room.response, config.data.channel, stage.test_sets if named and config.room.automatic else []
    )
    if room:
        inputs = [Path(room.clip.source), *(stage.exp / name / "model.npz" for name in ("tri", "merged", "sat", "mmi"))]
        inputs += find_files(stage, ALIGNED_TRAINING)
        options = ("train", "lda", "tree", "merged", "sat", "mmi", "room", "data.channel")
        stage.keep_current(
            room.system, "model.*", options, inputs, lambda: adapt_to_room(stage, room), " ".join(room.sets)
        )
    if config.vocabulary.words or (
        named and config.vocabulary.automatic and len(stage.lexicon.words) <= AUTOMATIC_WORDS
    ):
        build_units(stage)
    stage.discard_others("room_*", "vocabulary")


if __name__ == "__main__":
    run_stage(9, main)
