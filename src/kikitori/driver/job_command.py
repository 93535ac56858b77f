"""From the text of a $cmd to the program that runs jobs."""

import shlex
import shutil
from pathlib import Path

from kikitori.base.errors import KikitoriError
from kikitori.base.paths import recipe_directory
from kikitori.jobs.pool.handle import check_pool, is_pool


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
    if is_pool([str(found)]):
        check_pool([str(found), *options])
    return [] if found.resolve() == (recipe / "utils" / "run.py").resolve() and not options else [str(found), *options]
