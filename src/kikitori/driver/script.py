"""The command line of a stage script, and what happens before and after its work."""

import argparse
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from kikitori import __version__
from kikitori.config.declarations import StageSpec, read_spec
from kikitori.config.settings import load_config
from kikitori.driver.console import command, stage_messages
from kikitori.driver.context import StageContext
from kikitori.driver.files import require_inputs
from kikitori.driver.flags import add_common_arguments
from kikitori.driver.job_command import job_command
from kikitori.driver.running import ASKED_VARIABLE, ATTEMPT_VARIABLE
from kikitori.driver.workdir import WorkDir
from kikitori.io.files import remove
from kikitori.jobs.machine import limit_threads
from kikitori.jobs.runner import Jobs
from kikitori.kernels.compiled import KERNEL_CACHE

Context = TypeVar("Context", bound=StageContext)


@contextmanager
def running_script(number: int, kind: Callable[..., Context]) -> Iterator[Context]:
    """Its --help is the script's docstring and what it declares."""
    limit_threads()
    with command():
        spec = read_spec(number, Path(sys.argv[0]))
        arguments = _parser(spec).parse_args()
        work = WorkDir(arguments.work)
        config = load_config([*([work.run_config] if work.run_config.exists() else []), *arguments.config], {}, spec)
        require_inputs(work, spec)
        driven = os.environ.get(ATTEMPT_VARIABLE, "")
        attempt = "" if arguments.config else driven
        with (
            stage_messages(work.exp / "log" / f"{number:02d}_{spec.name}.log", work.notes if driven else None),
            Jobs(arguments.nj, job_command(arguments.cmd), KERNEL_CACHE / f"jobs-{__version__}") as jobs,
        ):
            context = kind(work.root, config, jobs, attempt, not attempt or bool(os.environ.get(ASKED_VARIABLE)), spec)
            yield context
            context.clean_up()


@contextmanager
def discarding(context: StageContext, patterns: tuple[str, ...]) -> Iterator[None]:
    """Afterwards, remove the folders under exp/ that match and that the stage has neither asked for nor written to."""

    def states() -> dict[Path, set[tuple[str, int, int]]]:
        folders = (folder for pattern in patterns for folder in context.exp.glob(pattern))
        return {
            folder: {(p.name, p.lstat().st_ino, p.lstat().st_mtime_ns) for p in folder.glob("*")} for folder in folders
        }

    before = states()
    yield
    for folder, state in states().items():
        if before.get(folder) == state and not context.has_made(folder):
            remove(folder)


def _parser(spec: StageSpec) -> argparse.ArgumentParser:
    lists = {"inputs": spec.inputs, "outputs": spec.outputs, "options (see conf/default.conf)": spec.options}
    parser = argparse.ArgumentParser(
        description=sys.modules["__main__"].__doc__,
        epilog="\n\n".join(
            "\n  ".join([f"{title}:", *(items or ["those that [data] names"])]) for title, items in lists.items()
        ),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add_common_arguments(parser)
    return parser
