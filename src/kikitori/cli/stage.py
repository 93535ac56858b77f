"""What a stage script is handed: its folders, its options and a way to run jobs."""

import argparse
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from threadpoolctl import threadpool_limits

from kikitori.cli.config import Config, load_config
from kikitori.cli.console import command
from kikitori.cli.job_options import add_common_arguments, job_command
from kikitori.cli.stages import require_inputs, spec_of
from kikitori.cli.workdir import WorkDir
from kikitori.io.files import remove
from kikitori.jobs.runner import Jobs
from kikitori.jobs.task import single_threaded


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
    os.environ.update(single_threaded())
    threadpool_limits(1)
    with command():
        work = WorkDir(arguments.work)
        config = load_config([*([work.run_config] if work.run_config.exists() else []), *arguments.config])
        require_inputs(work, spec)
        with Jobs(arguments.nj, job_command(arguments.cmd)) as jobs:
            main(Stage(work.root, config, jobs))
