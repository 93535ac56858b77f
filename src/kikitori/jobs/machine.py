"""How a process uses its machine: cores, threads and memory."""

import atexit
import contextlib
import ctypes
import gc
import os

from threadpoolctl import threadpool_limits

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_M_TRIM_THRESHOLD = -1  # from glibc's malloc.h
_M_MMAP_THRESHOLD = -3


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def single_threaded() -> dict[str, str]:
    """Environment for one BLAS thread in each job; the jobs are what runs in parallel."""
    return dict.fromkeys(_THREAD_VARIABLES, "1")


def limit_threads() -> None:
    """For the BLAS libraries that are loaded already, and for those that will be."""
    os.environ.update(single_threaded())
    threadpool_limits(1)


def manage_memory() -> None:
    """For a process that is all ours."""
    gc.set_threshold(500_000)  # at the usual 700, looking for cycles takes a third of the time to load a lexicon
    atexit.register(gc.freeze)  # nor need they be looked for at the end
    # glibc hands each large array back to the system, and the next pass then pays for its pages again.
    # Without this, the AN4 baseline took 28 s against 24 (medians of three).
    with contextlib.suppress(AttributeError):  # another C library
        library = ctypes.CDLL(None)
        library.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        library.mallopt(_M_TRIM_THRESHOLD, 128 << 20)
