"""What the scripts in local/experiments/ share: their flags, runs of the recipe, and where results go."""

import argparse
import dataclasses
import logging
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kikitori.api.decoding import Decoder
from kikitori.api.system import System
from kikitori.api.transcribing import transcribe_all
from kikitori.base.paths import corpus_names, recipe_directory
from kikitori.config.settings import load_config, read_settings, values_of, write_settings
from kikitori.decode.graph_store import Grammar, graph_for
from kikitori.decode.hypotheses import write_hypotheses
from kikitori.driver.command import run_recipe
from kikitori.driver.console import command
from kikitori.driver.context import StageContext
from kikitori.driver.flags import add_common_arguments, add_run_arguments
from kikitori.driver.job_command import job_command
from kikitori.hmm.model import Model
from kikitori.io.datadir import read_data_dir, read_people
from kikitori.io.text import read_transcripts
from kikitori.io.tsv import read_tsv, write_tsv
from kikitori.jobs.machine import limit_threads
from kikitori.jobs.runner import Jobs
from kikitori.score.errors import ErrorCounts
from kikitori.score.results import Result, uncertainty
from kikitori.score.scoring import utterance_errors
from kikitori.train.dataset import Dataset, load_dataset

log = logging.getLogger(__name__)

Row = dict[str, Any]


@dataclass(frozen=True)
class Experiment:
    name: str
    arguments: argparse.Namespace

    @property
    def folder(self) -> Path:
        return Path(self.arguments.work).absolute() / "exp" / "experiments" / self.name

    def recordings(self, kind: str) -> str:
        """The folder of `noise` or `rooms` beside the corpora, or "" if there is none."""
        collection = os.environ.get("KIKITORI_CORPORA")
        return str(Path(collection, kind).absolute()) if collection and Path(collection, kind).is_dir() else ""

    @property
    def seeds(self) -> range:
        return range(self.arguments.seeds)

    def wants(self, part: str, corpus: str = "") -> bool:
        """Is this part to be run? One whose `corpus` cannot be downloaded needs its folder."""
        if self.arguments.part and part not in self.arguments.part:
            return False
        if missing := bool(corpus and not self.arguments.corpus and not self._plain_data(corpus)):
            log.warning("Left out %s: --corpora has no %s/ with train/, test/ and lexicon.txt.", part, corpus)
        return not missing

    def _plain_data(self, corpus: str) -> dict[str, Any]:
        """The options for a corpus that lies there as two data directories and a lexicon."""
        root = Path(self.recordings(corpus))
        if self.arguments.corpus or not (corpus and root.is_absolute() and (root / "lexicon.txt").exists()):
            return {}
        return {"data.train": root / "train", "data.test": (root / "test",), "data.lexicon": root / "lexicon.txt"}

    def run(self, part: str, corpus: str, settings: Mapping[str, Any], *flags: str) -> Path:
        """Run the recipe with conf/`name`.conf and these settings, in a work directory that is kept for `part`.

        The driver repeats only the stages that differ from the run before it in the same part.
        """
        work, arguments, plain = self.folder / part, self.arguments, self._plain_data(corpus)
        write_settings(
            work / "experiment.conf", plain | dict(settings), "What this run sets beyond the experiment's own file."
        )
        files = [recipe_directory() / "conf" / f"{self.name}.conf", work / "experiment.conf", *arguments.config]
        words = ["--work", str(work), "--nj", str(arguments.nj), "--cmd", arguments.cmd, *flags]
        words += ["--corpus", arguments.corpus or corpus] if corpus and not plain else []
        parser = argparse.ArgumentParser()
        add_run_arguments(parser)
        run_recipe(parser.parse_args([*words, *(f"--config={file}" for file in files)]))
        return work

    @contextmanager
    def inside(self, work: Path, overrides: Mapping[str, Any] | None = None) -> Iterator[StageContext]:
        """What a stage script would be handed there, for the steps of an experiment that no stage takes."""
        with Jobs(self.arguments.nj, job_command(self.arguments.cmd)) as jobs:
            stage = StageContext(work, load_config([work / "exp" / "run.conf"], overrides), jobs)
            yield stage
            stage.clean_up()

    def write_results(self, rows: Sequence[Row]) -> None:
        write_tsv(self.folder / "results.tsv", rows)
        print(f"\nResults: {self.folder / 'results.tsv'}")


def defaults_again(name: str) -> dict[str, Any]:
    """The settings that undo conf/`name`.conf."""
    defaults = values_of(load_config())
    return {key: defaults[key] for key in read_settings(recipe_directory() / "conf" / f"{name}.conf")}


def transcribe_set(stage: StageContext, name: str, system: System, test: Path) -> Result:
    """As `kikitori transcribe` would."""
    data = read_data_dir(test)
    heard = transcribe_all(system, data.utterances, stage.jobs, stage.fresh_folder("heard") / "work")
    words = {key: own.text.split() for key, own in heard.items() if not isinstance(own, str)}
    return Result(name, test.name, utterance_errors(data.transcripts, words), speakers=read_people(test))


def scores_of(work: Path) -> list[Row]:
    return list(read_tsv(work / "exp" / "results.tsv"))


def decode_into(stage: StageContext, model: Model, grammar: Grammar, data: Dataset) -> Path:
    """With a model that no stage made. Returns the folder, which the next call uses again."""
    store, options = stage.fresh_folder("trial"), stage.config.decode
    Decoder(model, graph_for(model, grammar, store, stage.jobs), grammar, options, stage.jobs).decode(
        data, store / "decode"
    )
    write_hypotheses(data, store / "decode", grammar.words, options, stage.jobs)
    return store / "decode"


def decode_and_score(stage: StageContext, name: str, model: Model, grammar: Grammar, test: Path) -> Result:
    return read_result(name, test, decode_into(stage, model, grammar, load_dataset(test)))


def read_result(name: str, test: Path, decode: Path) -> Result:
    return Result(
        name,
        test.name,
        utterance_errors(read_transcripts(test / "text"), read_transcripts(decode / "hyp.txt")),
        speakers=read_people(test),
    )


def mean_result(name: str, results: Sequence[Result]) -> Result:
    """Of several seeds: each utterance has their mean errors, so that a system can be tested against them all."""
    means = {key: ErrorCounts(*np.mean([own.utterances[key] for own in results], 0)) for key in results[0].utterances}
    return dataclasses.replace(results[0], system=name, utterances=means)


def error_rows(results: Sequence[Result], against: Sequence[str] = ()) -> list[Row]:
    """With intervals, and with paired tests against the systems named."""
    rows: list[Row] = []
    for name in dict.fromkeys(result.test_set for result in results):
        own = [result for result in results if result.test_set == name]
        for result, more in zip(own, uncertainty(own), strict=True):
            kept = {key: more[key] for key in ("wer_low", "wer_high", *(f"p_{system}" for system in against))}
            rows.append({"system": result.system, "set": name, "wer": f"{result.counts.rate:.2f}", **kept})
    return rows


def run_experiment(name: str, main: Callable[[Experiment], None], parts: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(
        prog=f"{name}.sh",
        description=sys.modules[main.__module__].__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add_common_arguments(parser)
    parser.add_argument(
        "--corpora", metavar="DIR", help="holds the corpora, noise/ and rooms/ (default: $KIKITORI_CORPORA)"
    )
    parser.add_argument("--corpus", choices=corpus_names(), help="use this corpus instead, such as demo for a trial")
    parser.add_argument(
        "--seeds", type=int, choices=range(1, 21), default=5, metavar="N", help="of each random control"
    )
    parser.set_defaults(part=[])
    if parts:
        parser.add_argument("--part", action="append", choices=parts, help="run only this; may be repeated")
    arguments = parser.parse_args()
    if arguments.corpora:
        os.environ["KIKITORI_CORPORA"] = str(Path(arguments.corpora).absolute())
    limit_threads()
    with command():
        main(Experiment(name, arguments))
