"""What the driver loads once, so that every stage script that it forks starts with it."""

import gc
import os
from collections.abc import Callable, Iterator

from kikitori.jobs.machine import single_threaded


def load_library(import_stage_api: Callable[[], object]) -> None:
    """Importing the library and starting LLVM take seconds."""
    os.environ.update(single_threaded())
    import_stage_api()
    from kikitori.hmm.hashing import new_table

    new_table(1)
    # A fork that looked for cycles in all this would copy its pages. Without any gc.freeze, the AN4 baseline took
    # 26.5 s against 23.6 (medians of three).
    gc.freeze()


def warm_up(import_stage_api: Callable[[], object], compilers: int, will_report: bool) -> Iterator[object]:
    """`compilers` jobs may compile kernels now. Returns what is left to load while the first stages run."""
    load_library(import_stage_api)
    from kikitori.kernels.precompiling import compile_ahead, load_ahead

    compile_ahead("training", compilers)

    def chores() -> Iterator[object]:
        yield from load_ahead("training")
        if will_report:
            from kikitori.report import page

            yield page
        gc.freeze()

    return chores()
