"""What a stage script is handed: its folders, its options and a way to run jobs."""

import argparse
import functools
import logging
import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from kikitori import __version__
from kikitori.cli.config import Config, chosen_settings, load_config
from kikitori.cli.console import command
from kikitori.cli.flags import add_common_arguments
from kikitori.cli.job_command import job_command
from kikitori.cli.stages import ALIGNED_TRAINING, ATTEMPT_VARIABLE, find_files, require_inputs, spec_of
from kikitori.cli.workdir import WorkDir
from kikitori.compiled import KERNEL_CACHE
from kikitori.io.ark import read_scp
from kikitori.io.files import remove, write_lines
from kikitori.jobs.runner import Jobs
from kikitori.jobs.stamps import Stamps
from kikitori.jobs.task import limit_threads
from kikitori.lang.lexicon import Lexicon, load_lexicon
from kikitori.train.dataset import Dataset, load_dataset
from kikitori.train.labelling import UNLABELLED, Labelling, load_labelling
from kikitori.train.trainer import Trainer

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Stage(WorkDir):
    config: Config
    jobs: Jobs
    attempt: str = ""  # from the driver: the same until the stage has finished, or its inputs or options change
    _folders: list[Path] = field(default_factory=list)

    @property
    def train_set(self) -> Path:
        return self.data / self.read_sets().train

    @property
    def test_sets(self) -> list[Path]:
        return [self.data / name for name in self.read_sets().test]

    def training_data(self, adapted: bool = False) -> Dataset:
        """The training set as stage 4 left it, with its alignments and factors; if `adapted`, with SAT's transforms."""
        ali = self.exp / "ali"
        data = load_dataset(self.train_set, self.lexicon).with_factors(self.labelling.locations)
        data = data.with_transforms(read_scp(self.exp / "sat" / "trans.scp")) if adapted else data
        return data.with_alignments(read_scp(ali / "ali.scp"))

    def trainer(self, name: str, factors: bool = True) -> Trainer:
        """For a model that builds on stage 4, in exp/`name`."""
        return Trainer(
            self.lexicon,
            self.config.train,
            self.jobs,
            self.fresh_folder(name),
            self.labelling if factors else UNLABELLED,
        )

    @functools.cached_property
    def lexicon(self) -> Lexicon:
        """With the probabilities that stage 4 estimated."""
        return load_lexicon(self.exp / "ali")

    @functools.cached_property
    def labelling(self) -> Labelling:
        return load_labelling(self.exp / "ali")

    def fresh_folder(self, name: str) -> Path:
        """exp/`name`, emptied unless it holds the checkpoints of this very run of the stage."""
        folder = self.exp / name
        mark = folder / "work" / "attempt"
        if not (self.attempt and mark.exists() and mark.read_text().strip() == self.attempt):
            remove(folder)
            write_lines(mark, [self.attempt])
        self._folders.append(folder)
        return folder

    def keep_current(
        self, name: str, options: Sequence[str], inputs: Sequence[Path], make: Callable[[], None], detail: str = ""
    ) -> None:
        """Call `make` unless exp/`name` was made by this script from the same training data, `inputs` and options."""
        stamps = Stamps(self.exp / ".stamps")
        files = [*find_files(self, ALIGNED_TRAINING), *inputs]
        fingerprint = {
            "the version of Kikitori": __version__,
            "its script": stamps.digest(Path(sys.argv[0])),
            "detail": detail,
        }
        fingerprint |= chosen_settings(self.config, options) | {
            self.name_of(path): stamps.digest(path) for path in files
        }
        if stamps.reason_to_run(f"part-{name}", fingerprint, self.root):
            stamps.begin(f"part-{name}", fingerprint)
            make()
            stamps.record(f"part-{name}", fingerprint, [self.name_of(path) for path in (self.exp / name).glob("*.npz")])
        else:
            log.info("%s is up to date.", self.name_of(self.exp / name))
            self._folders.append(self.exp / name)

    def discard_others(self, *patterns: str) -> None:
        """Remove the folders under exp/ that match, unless this run of the stage has made them."""
        for folder in (path for pattern in patterns for path in self.exp.glob(pattern)):
            if folder not in self._folders:
                remove(folder)

    def clean_up(self) -> None:
        """The checkpoints have served."""
        for folder in self._folders:
            remove(folder / "work")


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
        with Jobs(arguments.nj, job_command(arguments.cmd), KERNEL_CACHE / f"jobs-{__version__}") as jobs:
            stage = Stage(work.root, config, jobs, "" if arguments.config else os.environ.get(ATTEMPT_VARIABLE, ""))
            main(stage)
            stage.clean_up()
