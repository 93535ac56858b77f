"""Training and decoding with models that no stage makes. The run's work directory is only read."""

import dataclasses
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from kikitori.api.steps import STANDARD_STEPS, Decoding
from kikitori.config.settings import load_config
from kikitori.decode.decoder import Passes
from kikitori.decode.graph_store import Grammar, graph_for
from kikitori.driver.context import StageContext
from kikitori.driver.job_command import job_command
from kikitori.driver.workdir import WorkDir
from kikitori.experiments.runs import Run
from kikitori.hmm.model import Model
from kikitori.io.files import remove
from kikitori.jobs.runner import Jobs
from kikitori.lang.lexicon import Lexicon
from kikitori.train.dataset import Dataset
from kikitori.train.trainer import Trainer


@dataclasses.dataclass(frozen=True)
class Workbench:
    context: StageContext  # as after stage 4
    scratch: Path

    def folder(self, name: str) -> Path:
        """An empty one, which the next call with that name empties again."""
        remove(self.scratch / name)
        (self.scratch / name).mkdir()
        return self.scratch / name

    def trainer(self, name: str, lexicon: Lexicon | None = None) -> Trainer:
        context = self.context
        return Trainer(lexicon or context.lexicon, context.config.train, context.jobs, self.folder(name))

    def decode(self, model: Model, grammar: Grammar, data: Dataset) -> Path:
        """Returns the folder with hyp.txt and nbest.txt."""
        folder = self.folder("trial")
        options = self.context.config.decode
        jobs = self.context.jobs
        passes = Passes(model, graph_for(model, grammar, folder, jobs), grammar, options, jobs)
        Decoding(passes, data, folder / "decode").take(*STANDARD_STEPS)
        return folder / "decode"


@contextmanager
def workbench(run: Run, settings: Mapping[str, Any] | None = None) -> Iterator[Workbench]:
    """With the run's options, but for `settings`. Its scratch folder is one that a cluster's nodes can reach."""
    config = load_config([WorkDir(run.work).run_config], settings)
    with (
        tempfile.TemporaryDirectory(prefix="scratch-", dir=run.work) as scratch,
        Jobs(run.nj, job_command(run.cmd)) as jobs,
    ):
        yield Workbench(StageContext(run.work, config, jobs), Path(scratch))
