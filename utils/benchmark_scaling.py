#!/usr/bin/env python3
"""Time a training pass on the training set, and on it repeated under new ids: utils/benchmark_scaling.py WORK

WORK is a finished run. A pass is one alignment, one accumulation and one update of exp/merged, in new workers, so
that it reads and projects its features. A second pass shows what the workers gain by keeping them.
"""

import argparse
import resource
import tempfile
import time
from pathlib import Path

from threadpoolctl import threadpool_limits

from kikitori.config import load_config
from kikitori.console import command
from kikitori.driver.workdir import WorkDir
from kikitori.hmm.storage import load_model
from kikitori.jobs.runner import Jobs
from kikitori.lang.lexicon import load_lexicon
from kikitori.options import Schedule
from kikitori.train.dataset import Dataset, load_dataset
from kikitori.train.trainer import Trainer


def repeated(data: Dataset, copies: int, folder: Path) -> Dataset:
    """Each copy reads its features through a link of its own, so that no cache takes it for another."""
    archives = {path: number for number, path in enumerate({item.features.path for item in data.items})}
    items = []
    for copy in range(copies):
        for path, number in archives.items():
            (folder / f"{copy}.{number}.ark").symlink_to(path)
        for item in data.items:
            features = item.features._replace(path=str(folder / f"{copy}.{archives[item.features.path]}.ark"))
            items.append(item._replace(key=f"{copy}-{item.key}", speaker=f"{copy}-{item.speaker}", features=features))
    return data.subset(items)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("work", type=Path)
    parser.add_argument("--copies", type=int, default=10)
    arguments = parser.parse_args()
    work = WorkDir(arguments.work)
    threadpool_limits(1)
    with command():
        config, lexicon, model = (
            load_config([work.run_config]),
            load_lexicon(work.exp / "ali"),
            load_model(work.exp / "merged"),
        )
        original = load_dataset(work.data / work.read_sets().train, lexicon)
        for copies in (1, arguments.copies):
            with tempfile.TemporaryDirectory() as scratch, Jobs(2) as jobs:
                data, trainer = (
                    repeated(original, copies, Path(scratch)),
                    Trainer(lexicon, config.train, jobs, Path(scratch)),
                )
                warm_up = data.subset(data.items[:2])  # loading the kernels is no part of a pass
                trainer.train(model, trainer.align(warm_up, model), Schedule(1, 1, 1, 1), name="warm_up")
                times = []
                for name in ("first", "second"):
                    started = time.perf_counter()
                    trainer.train(model, trainer.align(data, model), Schedule(1, 1, 1, 1), name=name)
                    times.append(time.perf_counter() - started)
            largest = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e6
            print(
                f"{data.hours:.1f} hours: passes of {times[0]:.1f} and {times[1]:.1f} s, largest job {largest:.0f} MB"
            )


if __name__ == "__main__":
    main()
