"""The command line of a stage script, and what happens before and after its work."""

import argparse
import dataclasses
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from kikitori.base.version import __version__
from kikitori.config.declarations import StageSpec, read_spec
from kikitori.config.settings import load_config
from kikitori.driver.console import command, stage_messages
from kikitori.driver.context import StageContext
from kikitori.driver.files import require_inputs
from kikitori.driver.flags import add_common_arguments
from kikitori.driver.job_command import job_command
from kikitori.driver.launching import Launch
from kikitori.driver.workdir import WorkDir
from kikitori.io.files import remove
from kikitori.jobs.machine import limit_threads
from kikitori.jobs.runner import Jobs
from kikitori.kernels.compiled import KERNEL_CACHE


@contextmanager
def running_script(number: int) -> Iterator[StageContext]:
    """Its --help is the script's docstring and what it declares."""
    limit_threads()
    with command(), ExitStack() as stack:
        spec = read_spec(number, Path(sys.argv[0]))
        arguments = _parser(spec).parse_args()
        work = WorkDir(arguments.work)
        config = load_config([*([work.run_config] if work.run_config.exists() else []), *arguments.config], {}, spec)
        require_inputs(work, spec)
        launch = Launch.received(arguments.nj, arguments.cmd, arguments.overwrite)
        is_driven = bool(launch.attempt)
        if arguments.config:  # the driver's checkpoints were made with other options
            launch = dataclasses.replace(launch, attempt="", asked_for=True)
        jobs = Jobs(arguments.nj, job_command(arguments.cmd), KERNEL_CACHE / f"jobs-{__version__}")
        context = StageContext(work.root, config, jobs, launch, spec)
        if not is_driven:
            stack.enter_context(context.territory.held())
            stack.enter_context(context.territory.running_stage(number))
        with (
            stage_messages(work.exp / "log" / f"{number:02d}_{spec.name}.log", work.notes if is_driven else None),
            jobs,
        ):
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
