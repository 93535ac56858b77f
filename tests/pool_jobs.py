"""What test_workers.py has the workers do. They import it by this name."""

import os
import sys
import time


class Sum:
    """Remembers its terms, and the processes that added them."""

    def __init__(self, terms, adders=()):
        self.terms, self.adders = terms, set(adders)

    def __add__(self, other):
        return Sum((self.terms, other.terms), self.adders | other.adders | {os.getpid()})


def where(number):
    time.sleep(0.2)
    return os.getpid(), os.environ["SLURM_JOB_ID"]


def term(number):
    return Sum(number)


def stall_once(folder, number):
    """The first try of job 0 tells where it runs, and stays there."""
    if not number and not (folder / "stalled").exists():
        (folder / "told").write_text(f"{os.getppid()} {os.environ['SLURM_JOB_ID']}")
        (folder / "told").rename(folder / "stalled")
        time.sleep(300)
    return number + 1


def divide(number):
    return 1 / number


WARM_UPS = []


def warm_up():
    WARM_UPS.append(os.getpid())


def loaded():
    return len(WARM_UPS), {name.split(".")[1] for name in sys.modules if name.startswith("kikitori.")}
