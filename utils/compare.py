#!/usr/bin/env python3
"""Compare configurations on held-out training speakers: utils/compare.py OUT A.conf B.conf ... -- FLAGS OF run.sh

The flags give --train and no test set. Each file is laid over them in turn, in one work directory, so only the stages
that it changes run again. The final system of each is tested against that of the first. A file may be empty.
"""

import argparse
import shutil
import subprocess
import sys
from pathlib import Path

from kikitori.base.errors import KikitoriError
from kikitori.driver.console import command
from kikitori.driver.workdir import WorkDir
from kikitori.experiments.tables import error_rows, scored
from kikitori.io.tsv import write_tsv


def compare(out: Path, files: list[Path], fraction: float, flags: list[str]) -> None:
    named = {flag.partition("=")[0] for flag in flags}
    if "--train" not in named or named & {"--test", "--corpus"}:
        raise KikitoriError("After --, give --train and no --test. A named corpus is in data/ of any run of it.")
    if len({file.stem for file in files}) < len(files):
        raise KikitoriError("Two of the files have the same name. Rename one.")
    work, results = WorkDir(out / "work"), []
    for file in files:
        of_fold = ["--config", str(file), "--test-fraction", str(fraction), "--work", str(work.root)]
        if subprocess.run([sys.executable, "-m", "kikitori", "run", *flags, *of_fold], stdout=sys.stderr).returncode:
            raise KikitoriError(f"The run with {file} failed; see above.")
        for test in work.read_sets().test:
            decode = work.exp / "final" / f"decode_{test}"
            shutil.copy(decode / "hyp.txt", out / f"{file.stem}.{test}.txt")
            results.append(scored(file.stem, work.data / test, decode / "hyp.txt"))
    write_tsv(out / "results.tsv", error_rows(results, against=[files[0].stem]))
    print((out / "results.tsv").read_text(encoding="utf-8"), end="")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=Path, metavar="OUT")
    parser.add_argument("files", type=Path, nargs="+", metavar="CONF")
    parser.add_argument("--fraction", type=float, default=0.2, help="of the words, to hold out (default: 0.2)")
    cut = sys.argv.index("--") if "--" in sys.argv else len(sys.argv)
    arguments = parser.parse_args(sys.argv[1:cut])
    with command():
        compare(arguments.out.absolute(), arguments.files, arguments.fraction, sys.argv[cut + 1 :])


if __name__ == "__main__":
    main()
