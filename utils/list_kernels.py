#!/usr/bin/env python3
"""Write src/kikitori/kernels/kernels.json, after a change to the arguments of a kernel: utils/list_kernels.py

It runs the baseline on the demo corpus, and then aligns and transcribes one utterance, each with an empty cache.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

from kikitori.cli.main import main as kikitori
from kikitori.io.files import write_lines
from kikitori.kernels import compiled, precompiling


def record(notes: Path, words: list[str]) -> None:
    """Run a command of kikitori, and note each kernel that it or its forks compile or load."""
    plain = compiled._Kernel.compile

    def noting(kernel: Any, signature: Any) -> Any:
        started, code = time.process_time(), plain(kernel, signature)
        entry = [f"{kernel.__module__}:{kernel.__name__}", list(map(precompiling.described, signature))]
        with notes.open("a") as file:
            print(time.process_time() - started, json.dumps(entry, separators=(",", ":")), file=file)
        return code

    compiled._Kernel.compile = noting  # type: ignore[method-assign,assignment]
    compiled._Kernel.load = lambda *_: None  # type: ignore[method-assign]  # or what is listed would pass unnoted
    sys.argv[1:] = [*words, "--nj", "1"]
    kikitori()


def kernels_of(folder: Path, task: str, *words: str) -> list[str]:
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(folder / task)}
    subprocess.run([sys.executable, __file__, "--record", "notes", *words], cwd=folder, env=environment, check=True)
    seconds: Counter[str] = Counter()
    for cost, entry in (line.split(" ", 1) for line in (folder / "notes").read_text().splitlines()):
        seconds[entry] += round(1000 * float(cost))
    (folder / "notes").unlink()
    return [entry for entry, _ in seconds.most_common()]


def write_listing(folder: Path) -> None:
    found = {"training": kernels_of(folder, "training", "run", "--corpus", "demo", "--config", "conf/baseline.conf")}
    key, text = (folder / "data/test/text").read_text().splitlines()[0].split(" ", 1)
    (folder / f"data/corpus/wav/{key}.wav").rename(folder / "one.wav")
    (folder / "one.txt").write_text(text)
    found["aligning"] = kernels_of(folder, "aligning", "align", "english", "one.wav", "aligned")
    found["transcribing"] = kernels_of(folder, "transcribing", "transcribe", "exp/final", "one.wav")
    lists = (f'"{task}": [\n' + ",\n".join(entries) + "\n]" for task, entries in found.items())
    write_lines(precompiling.LISTING, ["{", ",\n".join(lists), "}"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--record", nargs=argparse.REMAINDER, help="NOTES COMMAND ...: only note what a command uses")
    if given := parser.parse_args().record:
        record(Path(given[0]).absolute(), given[1:])
    else:
        with tempfile.TemporaryDirectory() as scratch:
            write_listing(Path(scratch))
