#!/usr/bin/env python3
"""What grows with the data: utils/benchmark_scaling.py OUT [--copies 10] -- FLAGS OF run.sh

It runs conf/baseline.conf from audio to score, in OUT/1 on the training set and in OUT/10 on copies of it at ten
speeds, as new speakers. For both it prints each stage's time and memory, the core seconds of a pass, and the files.
"""

import argparse
import contextlib
import re
import sys
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import psutil

from kikitori.base.errors import KikitoriError
from kikitori.config.settings import write_settings
from kikitori.driver.console import command
from kikitori.io.tsv import read_tsv

_JOB = re.compile(r"# \S+\.(\w+) in worker .*after ([\d.]+) s\n$", re.DOTALL)


def watched(words: list[str], work: Path) -> dict[str, float]:
    """The most memory of the driver with its stage, and of any one job."""
    run = psutil.Popen(words, stdout=sys.stderr)
    peaks = defaultdict[str, float](float)
    while run.poll() is None:
        with contextlib.suppress(psutil.Error, ValueError):
            name = f"stage {max(work.glob('exp/log/[0-9]*.log')).stem}"
            stages = run.children()
            sizes = {"driver": run.memory_info().rss + sum(stage.memory_info().rss for stage in stages)}
            sizes["job"] = max((job.memory_info().rss for stage in stages for job in stage.children()), default=0)
            for kind, size in sizes.items():
                peaks[f"MB, {kind}, {name}"] = max(peaks[f"MB, {kind}, {name}"], size / 1e6)
        time.sleep(0.2)
    if run.returncode:
        raise KikitoriError("The run failed; see above.")
    return peaks


def pass_seconds(exp: Path) -> dict[str, float]:
    steps: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for path in exp.glob("*/**/log/*.log"):
        if not path.is_relative_to(exp / "final") and (found := _JOB.match(path.read_text(errors="replace"))):
            steps[f"core seconds, {path.relative_to(exp).parts[0]}, {found[1]}"][path.name.rsplit(".", 2)[0]] += float(
                found[2]
            )
    return {name: float(np.mean(list(passes.values()))) for name, passes in steps.items()}


def measure(work: Path, copies: int, flags: list[str]) -> dict[str, float]:
    if (work / "exp").exists():
        raise KikitoriError(f"{work} has a run in it, so stages would be skipped. Give an empty OUT.")
    speeds = tuple(round(1 + 0.02 * (step - copies // 2), 2) for step in range(copies) if step != copies // 2)
    write_settings(work / "copies.conf", {"augment.speeds": speeds}, "The copies.")
    common = ["--config=conf/baseline.conf", f"--config={work / 'copies.conf'}", f"--work={work}", "--cmd=run.py"]
    figures = watched([sys.executable, "-m", "kikitori", "run", *common, *flags], work) | pass_seconds(work / "exp")
    for row in read_tsv(work / "exp/times.tsv"):
        figures[f"seconds, stage {int(row['stage']):02d}_{row['name']}"] = float(row["seconds"])
    for name in ("data", "exp"):
        sizes = [path.stat().st_size for path in (work / name).rglob("*") if path.is_file()]
        figures |= {f"files, {name}": len(sizes), f"MB on disk, {name}": sum(sizes) / 1e6}
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=Path, metavar="OUT")
    parser.add_argument("--copies", type=int, choices=range(2, 21), default=10, metavar="N")
    cut = sys.argv.index("--") if "--" in sys.argv else len(sys.argv)
    arguments = parser.parse_args(sys.argv[1:cut])
    with command():
        small, large = (
            measure(arguments.out.absolute() / str(n), n, sys.argv[cut + 1 :]) for n in (1, arguments.copies)
        )
        for name in sorted(small.keys() & large.keys()):
            print(f"{name:<50}{small[name]:>10.1f}{large[name]:>10.1f}{large[name] / max(small[name], 0.01):>8.1f}")


if __name__ == "__main__":
    main()
