"""What a stage script is handed: its folders, its options and a way to run jobs."""

import argparse
import functools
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
from kikitori.cli.stages import ASKED_VARIABLE, ATTEMPT_VARIABLE, require_inputs, spec_of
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


@dataclass(frozen=True)
class Stage(WorkDir):
    config: Config
    jobs: Jobs
    attempt: str = ""  # from the driver: the same until the stage has finished, or its inputs or options change
    asked_for: bool = True  # by --stage, or by running the script alone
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
        self,
        name: str,
        outputs: str,
        options: Sequence[str],
        inputs: Sequence[Path],
        make: Callable[[], None],
        detail: str = "",
        again: bool = False,
    ) -> None:
        """Call `make`, unless this script has made exp/`name` from the same inputs, options and `detail`.

        The files there that match `outputs` must also be as it left them.
        """
        stamps, part = self._stamps, f"parts/{name}"
        fingerprint = {"the version of Kikitori": __version__, "its script": stamps.digest(Path(sys.argv[0]))}
        fingerprint |= chosen_settings(self.config, options) | {self.name_of(p): stamps.digest(p) for p in inputs}

        def with_outputs() -> dict[str, str]:
            made = {f"output {path.name}": stamps.digest(path) for path in (self.exp / name).glob(outputs)}
            return fingerprint | made | {"detail": detail}

        if again or stamps.reason_to_run(part, with_outputs(), self.root):
            stamps.begin(part, fingerprint)
            make()
            stamps.record(part, with_outputs(), [])
        self._folders.append(self.exp / name)

    @functools.cached_property
    def _stamps(self) -> Stamps:
        return Stamps(self.exp / ".stamps")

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
        attempt = "" if arguments.config else os.environ.get(ATTEMPT_VARIABLE, "")
        with Jobs(arguments.nj, job_command(arguments.cmd), KERNEL_CACHE / f"jobs-{__version__}") as jobs:
            stage = Stage(work.root, config, jobs, attempt, not attempt or bool(os.environ.get(ASKED_VARIABLE)))
            main(stage)
            stage.clean_up()
