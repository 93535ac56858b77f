#!/usr/bin/env python3
"""A learning curve: the errors of three configurations against the minutes of training speech, beside Whisper alone.

It writes OUT/results.tsv and OUT/plot.png. Runs that are finished are not made again.
"""

import argparse
from pathlib import Path

from benchmark_encoders import whisper_alone

from kikitori.driver.console import command
from kikitori.driver.workdir import WorkDir
from kikitori.experiments import draw_lines, run_recipe
from kikitori.io.tsv import read_tsv, write_tsv
from kikitori.report.plots import panels

CONFIGURATIONS = ("baseline", "default", "pretrained")
CONF = Path(__file__).absolute().parent.parent / "conf"
WHISPER = "openai/whisper-base"


def measure(out: Path, train: Path, test: Path, name: str, jobs: int) -> dict[str, str]:
    flags = [f"--train={train}", f"--test={test}", f"--config={CONF / name}.conf"]
    run = run_recipe(out / f"{train.name}_{name}", flags, jobs)
    final = next(row for row in run.table("results.tsv") if row["final"] == "yes")
    return {"system": name, "minutes": f"{run.minutes(run.train):.0f}", "cer": final["cer"], "wer": final["wer"]}


def draw(table: Path, plot: Path) -> None:
    """A row without minutes holds for any."""
    rows = read_tsv(table)
    amounts = sorted({int(row["minutes"]) for row in rows if row["minutes"]})
    points = [
        (row["system"], minutes, float(row["cer"]))
        for row in rows
        for minutes in amounts
        if row["minutes"] in ("", str(minutes))
    ]
    figure, (axes,) = panels(1, size=(6.4, 3.4))
    draw_lines(axes, points, "", "minutes of transcribed speech", "character errors, %", log_x=True)
    axes.set(ylim=(0, None), xticks=amounts)
    figure.savefig(plot, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, metavar="OUT")
    parser.add_argument("test", type=Path, metavar="TEST")
    parser.add_argument("trains", type=Path, nargs="+", metavar="TRAIN", help="sets of growing size")
    parser.add_argument("--language", required=True, help="the nearest one that Whisper knows")
    parser.add_argument("--nj", type=int, default=2)
    arguments = parser.parse_args()
    out, test = arguments.out.absolute(), arguments.test
    with command():
        rows = [measure(out, train, test, name, arguments.nj) for name in CONFIGURATIONS for train in arguments.trains]
        flags = [f"--train={arguments.trains[0]}", f"--test={test}", f"--language={arguments.language}"]
        for row in whisper_alone(WorkDir(out / "alone"), WHISPER, flags):
            rows.append({"system": "Whisper alone", "minutes": "", "cer": row["cer"], "wer": row["wer"]})
        write_tsv(out / "results.tsv", rows)
        draw(out / "results.tsv", out / "plot.png")


if __name__ == "__main__":
    main()
