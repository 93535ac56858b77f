"""Starting one stage script, and what it is told beyond its command line."""

import os
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from kikitori.base.errors import KikitoriError
from kikitori.config.declarations import StageSpec
from kikitori.driver.files import find_files
from kikitori.driver.workdir import WorkDir
from kikitori.jobs.machine import single_threaded
from kikitori.jobs.processes import run_child, run_forked
from kikitori.jobs.progress import TITLE_VARIABLE


@dataclass(frozen=True)
class Launch:
    """It travels in the environment, so that it also reaches a script that a shell script calls."""

    nj: int
    cmd: str
    attempt: str = ""  # the same until the stage finishes or its fingerprint changes; empty if the script runs alone
    asked_for: bool = True  # by --stage, or by running the script alone
    overwrite: bool = False

    @staticmethod
    def received(nj: int, cmd: str, overwrite: bool) -> "Launch":
        attempt = os.environ.get("KIKITORI_ATTEMPT", "")
        asked_for = not attempt or bool(os.environ.get("KIKITORI_ASKED"))
        return Launch(nj, cmd, attempt, asked_for, overwrite or bool(attempt and os.environ.get("KIKITORI_OVERWRITE")))

    def run(self, spec: StageSpec, work: WorkDir, title: str, fork: bool, chores: Iterable[object] = ()) -> None:
        """With `fork`, a Python script starts with all that this process has loaded. See `run_forked` for `chores`."""
        arguments = ["--work", str(work.root.absolute()), "--nj", str(self.nj), "--cmd", self.cmd]
        environment = single_threaded() | {
            "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")]),
            "KIKITORI_ATTEMPT": self.attempt,
            "KIKITORI_ASKED": "yes" if self.asked_for else "",
            "KIKITORI_OVERWRITE": "yes" if self.overwrite else "",
            TITLE_VARIABLE: title,
        }
        script = spec.script
        if script.suffix != ".py":
            status = run_child([str(script), *arguments], environment)
        elif fork:
            status = run_forked(script, arguments, environment, chores)
        else:
            status = run_child([sys.executable, str(script), *arguments], environment)
        if status:
            how = f"was killed by signal {-status}" if status < 0 else "failed"
            raise KikitoriError(f"Stage {spec.number} ({script.name}) {how}. The next run goes on from this stage.")
        for path in find_files(work, spec.outputs):
            if not path.exists():
                name = work.name_of(path)
                raise KikitoriError(f"{script} ended without writing {name}, which stage {spec.number} must write.")
