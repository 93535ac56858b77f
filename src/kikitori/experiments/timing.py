"""Timing single steps, which a whole command would hide behind its start-up and its features."""

import time
from pathlib import Path

from kikitori.api.steps import Decoding
from kikitori.api.system import System
from kikitori.experiments.runs import Run
from kikitori.experiments.workbench import workbench
from kikitori.jobs.runner import InlineJobs
from kikitori.methods.vocabulary.stock import load_stock
from kikitori.methods.vocabulary.word_lists import read_vocabulary
from kikitori.train.dataset import load_dataset


def seconds_to_decode(run: Run, system: str, test: str) -> float:
    """Of one core, for the search alone."""
    with workbench(run) as bench:
        decoder = System(run.work / "exp" / system).decoder(InlineJobs())
        started = time.process_time()
        Decoding(decoder, load_dataset(run.work / "data" / test), bench.folder("decode")).take("search")
        return time.process_time() - started


def seconds_to_build_units(run: Run, words: Path) -> float:
    """Of one core, from the statistics in exp/vocabulary to a model for this list of words."""
    started = time.process_time()
    stock = load_stock(run.work / "exp" / "vocabulary" / "units")
    stock.model_for(read_vocabulary(words, stock.lexicon))
    return time.process_time() - started
