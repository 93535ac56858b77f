"""Raut et al.'s comparison on the models of stage 3, which stage 9 never adapts. Tests are sets made in a room.

Monophones are tested as in the paper: each utterance is one word, to be told from the other words of the test.
"""

import dataclasses
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kikitori.base.errors import KikitoriError
from kikitori.base.options import Schedule
from kikitori.decode.graph_store import Grammar
from kikitori.experiments.runs import Run
from kikitori.experiments.tables import Result, scored
from kikitori.experiments.workbench import Workbench, workbench
from kikitori.hmm.model import Model
from kikitori.hmm.storage import load_model
from kikitori.io.audio import Clip
from kikitori.io.text import read_transcripts
from kikitori.lang.lexicon import make_lexicon
from kikitori.methods.room.convolution import adapt_by_splitting
from kikitori.methods.room.plan import choose_room
from kikitori.methods.room.response import read_response
from kikitori.methods.room.reverberation import reverberant_copy
from kikitori.train.dataset import load_dataset

_MATCHED = Schedule(8, 2, 1, 1)  # one Gaussian is fewer than any model has, so the size stays


def clean_model(run: Run, name: str, system: str, test: str) -> Result:
    """The system as it is."""
    with workbench(run) as bench:
        return _tested(bench, name, system, load_model(run.work / "exp" / system), test)


def state_splitting(run: Run, name: str, system: str, test: str, settings: Mapping[str, Any]) -> tuple[Result, float]:
    """The system adapted as these settings of [room] say, and the seconds that this took."""
    with workbench(run, settings) as bench:
        model, options = load_model(run.work / "exp" / system), bench.context.config.room
        started = time.process_time()
        response = read_response(_response(run, test), model.front_end.options.sample_rate)
        adapted = adapt_by_splitting(model, response, options, use_history=options.method != "paper")
        seconds = time.process_time() - started
        return _tested(bench, name, system, adapted, test), seconds


def matched_training(run: Run, name: str, system: str, test: str) -> Result:
    """The system trained further on the training audio as it would sound in the room."""
    with workbench(run) as bench:
        context, trainer = bench.context, bench.trainer("matched")
        data = reverberant_copy(trainer, context.training_data(), context.train_set, _response(run, test))
        model, _ = trainer.train(load_model(context.exp / system), data, _MATCHED)
        return _tested(bench, name, system, model, test)


def _response(run: Run, test: str) -> Clip:
    if room := choose_room("", 0, [run.work / "data" / test]):
        return room.clip
    raise KikitoriError(f"The set {test} was not made in a room. Give one of stage 1's, such as test_room_simulated.")


def _tested(bench: Workbench, name: str, system: str, model: Model, test: str) -> Result:
    lexicon, folder = bench.context.lexicon, bench.context.data / test
    grammar = Grammar("lm", lexicon, bench.context.lang / "lm.arpa")
    if system == "mono":
        said = {word for words in read_transcripts(folder / "text").values() for word in words}
        listed = make_lexicon((e for e in lexicon.pronunciations if e.word in said), lexicon.initial_silence)
        grammar = Grammar("word_list", dataclasses.replace(listed, phones=lexicon.phones), Path())
    return scored(name, folder, bench.decode(model, grammar, load_dataset(folder)) / "hyp.txt")
