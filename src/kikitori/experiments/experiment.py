"""What a script in local/experiments/ is handed: its flags, runs of the recipe, and a folder for its results."""

import argparse
import itertools
import logging
import os
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes

from kikitori.base.paths import corpus_names, recipe_directory
from kikitori.config.settings import load_config, read_settings, values_of, write_settings
from kikitori.driver.console import command
from kikitori.driver.flags import LAST_STAGE, add_common_arguments
from kikitori.experiments.runs import Run, run_recipe
from kikitori.experiments.tables import Row
from kikitori.io.files import atomic_file, write_lines
from kikitori.io.ledger import Purpose
from kikitori.io.ownership import OutputFolder
from kikitori.io.tsv import write_tsv
from kikitori.jobs.machine import limit_threads
from kikitori.report.plots import panels
from kikitori.stage.corpus import Corpus, Utterance

log = logging.getLogger(__name__)

_SET_TABLES = ("wav.scp", "segments", "text", "utt2spk", "spk2utt")


class Experiment:
    """Everything that it writes goes below exp/experiments/`name`."""

    def __init__(self, name: str, arguments: argparse.Namespace) -> None:
        self._arguments = arguments
        self._config = recipe_directory() / "conf" / f"{name}.conf"
        self._folder = Path(arguments.work, "exp", "experiments", name).absolute()
        self._results = self._checked("results.tsv", "plot.png")
        self._numbers = itertools.count(1)

    @property
    def seeds(self) -> range:
        """For the random controls."""
        return range(self._arguments.seeds)

    @property
    def defaults(self) -> dict[str, Any]:
        """The settings that undo the experiment's file in conf/."""
        defaults = values_of(load_config())
        return {key: defaults[key] for key in read_settings(self._config)}

    def recordings(self, kind: str) -> str:
        """The folder of `noise` or `rooms` beside the corpora, or "" if there is none."""
        collection = os.environ.get("KIKITORI_CORPORA")
        return str(Path(collection, kind).absolute()) if collection and Path(collection, kind).is_dir() else ""

    def wants(self, part: str, corpus: str = "") -> bool:
        """Is this part to be run? One whose `corpus` cannot be downloaded needs its folder."""
        if self._arguments.part and part not in self._arguments.part:
            return False
        if corpus and not self._arguments.corpus and not self._plain_data(corpus):
            log.warning("Left out %s: --corpora has no %s/ with train/, test/ and lexicon.txt.", part, corpus)
            return False
        return True

    def run(self, part: str, corpus: str, settings: Mapping[str, Any], stop_stage: int = LAST_STAGE) -> Run:
        """Run the recipe with the experiment's file in conf/ and these settings. Without a `corpus`, they name data.

        Each `part` has one work directory, so a run repeats only the stages that differ, and replaces the run before.
        """
        arguments, data = self._arguments, self._plain_data(corpus)
        flags = [f"--corpus={arguments.corpus or corpus}"] if corpus and not data else []
        log.info("\nRun %d of this experiment, in %s", next(self._numbers), self._folder / part)
        with tempfile.TemporaryDirectory() as scratch:
            changes = Path(scratch, "experiment.conf")
            write_settings(changes, data | dict(settings), "What this run sets beyond the experiment's file.")
            flags += [f"--config={file}" for file in (self._config, changes, *arguments.config)]
            flags += [f"--stop-stage={stop_stage}"]
            return run_recipe(self._folder / part, flags, arguments.nj, arguments.cmd)

    def write_set(self, name: str, utterances: Iterable[Utterance]) -> Path:
        """A data directory, for the settings data.train and data.test."""
        with self._checked(*(f"inputs/{name}/{table}" for table in _SET_TABLES)).writing():
            Corpus(None, self._folder / "inputs").add_set(name, utterances)
        return self._folder / "inputs" / name

    def write_list(self, name: str, lines: Iterable[str]) -> Path:
        """A text file for a setting, such as a lexicon or a vocabulary."""
        with self._checked(f"inputs/{name}").writing() as place:
            write_lines(path := place(self._folder / "inputs" / name), lines)
        return path

    @contextmanager
    def plot(self, count: int, columns: int = 0, size: tuple[float, float] = (4.6, 3.4)) -> Iterator[list[Axes]]:
        """So many of matplotlib's axes, each of `size` in inches. What is drawn in them becomes plot.png."""
        figure, axes = panels(count, columns, size)
        yield axes
        path = self._folder / "plot.png"
        with self._results.writing(path) as place, atomic_file(place(path)) as file:
            figure.savefig(file, format="png", dpi=110)

    def write_results(self, rows: Sequence[Row]) -> None:
        """As results.tsv, which has every column of any row."""
        path = self._folder / "results.tsv"
        with self._results.writing(path) as place:
            write_tsv(place(path), rows)
        print(f"\nResults: {place(path)}")

    def _checked(self, *names: str) -> OutputFolder:
        purposes = {self._folder / name: Purpose() for name in names}
        return OutputFolder(self._folder, purposes, self._arguments.config, self._arguments.overwrite)

    def _plain_data(self, corpus: str) -> dict[str, Any]:
        """The settings for a corpus that lies beside the others as two data directories and a lexicon."""
        root = corpus and not self._arguments.corpus and self.recordings(corpus)
        if not root or not Path(root, "lexicon.txt").exists():
            return {}
        return {"data.train": f"{root}/train", "data.test": f"{root}/test", "data.lexicon": f"{root}/lexicon.txt"}


def run_experiment(name: str, main: Callable[[Experiment], None], parts: Sequence[str] = ()) -> None:
    """Read the command line, and call `main`. conf/`name`.conf has the settings that its runs share."""
    description = sys.modules[main.__module__].__doc__
    parser = argparse.ArgumentParser(f"{name}.sh", None, description, formatter_class=argparse.RawTextHelpFormatter)
    add_common_arguments(parser)
    parser.add_argument("--corpora", metavar="DIR", help="has corpora, noise/ and rooms/ (default: $KIKITORI_CORPORA)")
    parser.add_argument("--corpus", choices=corpus_names(), help="use this corpus instead, such as demo for a trial")
    parser.add_argument("--seeds", type=int, choices=range(1, 21), default=5, metavar="N", help="of a random control")
    parser.add_argument("--part", action="append", choices=parts, help="run only this; may be repeated")
    arguments = parser.parse_args()
    if arguments.corpora:
        os.environ["KIKITORI_CORPORA"] = str(Path(arguments.corpora).absolute())
    limit_threads()
    with command():
        main(Experiment(name, arguments))
