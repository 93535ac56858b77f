"""The flags that say where and how a run works. The driver and every stage script take them."""

import argparse
import os
import shlex
import shutil
from pathlib import Path

from kikitori.cli.config import recipe_directory
from kikitori.errors import KikitoriError
from kikitori.jobs.processes import available_cores


def add_common_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--work", type=Path, default=Path(), metavar="DIR", help="where data/ and exp/ go (default: here)"
    )
    parser.add_argument(
        "--config", type=Path, action="append", default=[], metavar="FILE", help="options to lay over conf/default.conf"
    )
    parser.add_argument(
        "--nj", type=_positive, default=available_cores(), metavar="N", help="jobs (default: one per core)"
    )
    parser.add_argument(
        "--cmd", default=os.environ.get("KIKITORI_CMD") or "run.py", help="how jobs run (default: as cmd.sh says)"
    )


def job_command(cmd: str) -> list[str]:
    """The words of a $cmd, its program found on PATH or in utils/. Empty for plain run.py: warm workers."""
    try:
        program, *options = shlex.split(cmd)
    except ValueError:
        raise KikitoriError(f"--cmd '{cmd}' is not a command. Give one such as 'run.py'.") from None
    recipe = recipe_directory()
    candidates = (recipe / "utils" / program, shutil.which(program), Path(program), recipe / program)
    found = next((Path(path).absolute() for path in candidates if path and Path(path).is_file()), None)
    if found is None:
        raise KikitoriError(f"--cmd: there is no program {program}, on PATH or in utils/. Check cmd.sh.")
    return [] if found.resolve() == recipe / "utils" / "run.py" and not options else [str(found), *options]


def _positive(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError("give a whole number above 0")
    return int(text)
