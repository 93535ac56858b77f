"""What a stage script is handed: its folders, its options and a way to run jobs."""

import argparse
import functools
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from kikitori.cli.config import Config, load_config
from kikitori.cli.console import command
from kikitori.cli.job_options import add_common_arguments, job_command
from kikitori.cli.stages import require_inputs, spec_of
from kikitori.cli.workdir import WorkDir
from kikitori.io.ark import read_scp
from kikitori.io.files import remove
from kikitori.jobs.runner import Jobs
from kikitori.jobs.task import limit_threads
from kikitori.lang.lexicon import Lexicon, load_lexicon
from kikitori.train.dataset import Dataset, load_dataset
from kikitori.train.labelling import Labelling, load_labelling
from kikitori.train.trainer import Trainer


@dataclass(frozen=True)
class Stage(WorkDir):
    config: Config
    jobs: Jobs

    @property
    def train_set(self) -> Path:
        return self.data / self.read_sets().train

    @property
    def test_sets(self) -> list[Path]:
        return [self.data / name for name in self.read_sets().test]

    def training_data(self) -> Dataset:
        """The training set as stage 4 left it: with its alignments and factors."""
        ali = self.exp / "ali"
        data = load_dataset(self.train_set, self.lexicon).with_factors(self.labelling.locations)
        return data.with_alignments(read_scp(ali / "ali.scp"))

    def trainer(self, name: str) -> Trainer:
        """For a model that builds on stage 4, in exp/`name`."""
        return Trainer(self.lexicon, self.config.train, self.jobs, self.fresh_folder(name), self.labelling)

    @functools.cached_property
    def lexicon(self) -> Lexicon:
        """With the probabilities that stage 4 estimated."""
        return load_lexicon(self.exp / "ali")

    @functools.cached_property
    def labelling(self) -> Labelling:
        return load_labelling(self.exp / "ali")

    def fresh_folder(self, name: str) -> Path:
        """exp/`name`, emptied: what was decoded with an earlier model there no longer holds."""
        remove(self.exp / name)
        (self.exp / name).mkdir(parents=True)
        return self.exp / name


def run_stage(number: int, main: Callable[[Stage], None]) -> None:
    """The command line of a stage script. Its --help is the script's docstring and the stage's files."""
    spec = spec_of(number)
    lists = {"inputs": spec.inputs, "outputs": spec.outputs, "options (see conf/default.conf)": spec.options}
    parser = argparse.ArgumentParser(
        description=sys.modules[main.__module__].__doc__,
        epilog="\n\n".join(
            "\n  ".join([f"{title}:", *(items or ["those that [data] names"])]) for title, items in lists.items()
        ),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add_common_arguments(parser)
    arguments = parser.parse_args()
    limit_threads()
    with command():
        work = WorkDir(arguments.work)
        config = load_config([*([work.run_config] if work.run_config.exists() else []), *arguments.config])
        require_inputs(work, spec)
        with Jobs(arguments.nj, job_command(arguments.cmd)) as jobs:
            main(Stage(work.root, config, jobs))
