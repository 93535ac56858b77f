"""Ueda and Hattori: speaker-independent codebooks, and discrete HMMs with hard and fuzzy quantisation.

Their figures 1-3 and table 3, on 8 women and 8 men of LibriSpeech. The consonants are cut out by our own alignments,
so they are model-labelled. The part `systems` has the recipe's own models on codebooks, on held-out speakers of AN4.
"""

from kikitori.experiments import (
    Experiment,
    Row,
    compare_codebooks,
    draw_lines,
    error_rows,
    run_experiment,
    seconds_to_decode,
)

SYSTEMS = ("semicontinuous", "discrete", "fuzzy")
STEPS = (6, 3, 1)  # one training utterance in so many
SMALLEST_SHOWN = 16  # codewords


def paper(experiment: Experiment) -> list[Row]:
    rows = compare_codebooks(experiment.run("run", "librispeech", {}, stop_stage=4))
    shown = [row for row in rows if row["part"] == "distortion" and row["size"] >= SMALLEST_SHOWN]
    streams = dict.fromkeys(row["stream"] for row in shown)
    with experiment.plot(len(streams)) as panels:
        for axes, stream in zip(panels, streams, strict=True):
            points = [
                (row["method"], row["size"], float(row["distortion"])) for row in shown if row["stream"] == stream
            ]
            draw_lines(axes, points, stream, "codewords", "distortion", log_x=True)
            axes.set_yscale("log" if stream == "power" else "linear")
    return rows


def systems(experiment: Experiment) -> list[Row]:
    """The recipe's systems on codebooks against exp/merged, from more and more of the training speech."""
    source = experiment.run("whole", "an4", {}, stop_stage=1)
    train, held_out = source.hold_out(4)
    settings = {
        "data.test": experiment.write_set("held_out", held_out),
        "data.lexicon": experiment.write_list("lexicon.txt", source.lexicon()),
        "data.lm": source.work / "data/lang/lm.arpa",
        "codebooks.systems": SYSTEMS,
        "sat.enabled": False,
        "mmi.enabled": False,
        "ensemble.enabled": False,
        "decode.systems": "merged",
    }
    rows = []
    for step in STEPS:
        run = experiment.run("systems", "", settings | {"data.train": experiment.write_set("fewer", train[::step])})
        results = [run.result(system, system, "held_out") for system in ("merged", *SYSTEMS)]
        for row in error_rows(results, against=["merged"]):
            row["kilobytes"] = (run.work / "exp" / row["system"] / "model.npz").stat().st_size // 1000
            row["seconds"] = f"{seconds_to_decode(run, row['system'], 'held_out'):.1f}"
            rows.append({"part": "systems", "minutes": f"{run.minutes(run.train):.1f}", **row})
    return rows


def main(experiment: Experiment) -> None:
    rows = paper(experiment) if experiment.wants("paper") else []
    rows += systems(experiment) if experiment.wants("systems") else []
    experiment.write_results(rows)


if __name__ == "__main__":
    run_experiment("codebooks", main, ("paper", "systems"))
