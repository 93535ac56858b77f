"""Suzuki et al.: mixtures merged from a tree with factor questions, against conventional mixtures.

Voice factors on LibriSpeech, and noise factors on AN4 in the noises of noise/ (or made ones, without that folder).
The voice factors are model-labelled stand-ins for the paper's listening scores, but for the gender.
"""

from typing import Any

from kikitori.experiments.harness import Experiment, Row, run_experiment, scores_of
from kikitori.hmm.storage import load_model
from kikitori.io.tsv import read_tsv
from kikitori.report.plots import draw_lines, panels, save_figure

ALL_VOICE = "pitch rate tilt pitch_range gender"
CONVENTIONAL = {f"conventional {k}": {"factors.use": (), "merged.gaussians_per_leaf": k} for k in (1, 2, 4, 8)}


def using(names: str, **more: Any) -> dict[str, Any]:
    return {"factors.use": tuple(names.split())} | {key.replace("__", "."): value for key, value in more.items()}


VOICE = CONVENTIONAL | {
    "proposed 1 voice factor": using("pitch"),
    "proposed 3 voice factors": using("pitch rate tilt"),
    "proposed all voice factors": using(ALL_VOICE),
    "held all voice factors": using(ALL_VOICE, decode__hold_factors="all"),
    "shuffled all voice factors": using(ALL_VOICE, factors__shuffle=True),
}
NOISE = CONVENTIONAL | {
    "proposed 1": using("noise snr"),
    "held proposed 1": using("noise snr", decode__hold_factors="all"),
    "shuffled proposed 1": using("noise snr", factors__shuffle=True),
    "proposed 2": using("noise phone_snr"),
    "proposed 3": using("noise phone_snr pitch"),
    "proposed 4": using("noise phone_snr pitch tilt"),
}


def compare(
    experiment: Experiment, part: str, corpus: str, systems: dict[str, Any], common: dict[str, Any]
) -> list[Row]:
    rows = []
    for name, settings in systems.items():
        work = experiment.run(part, corpus, common | settings)
        asked = [
            f"{q['about']} {q['questions']}"
            for q in read_tsv(work / "exp/tree/questions.tsv")
            if q["kind"] != "phonetic"
        ]
        size = {"distributions": len(load_model(work / "exp/merged").mixtures.means), "questions": ", ".join(asked)}
        for scores in scores_of(work):
            kept = {key: scores[key] for key in ("set", "per", "wer", "wer_low", "wer_high", "speech")}
            rows.append({"part": part, "system": name, **kept, **size})
    return rows


def plot(experiment: Experiment, rows: list[Row]) -> None:
    cases = list(dict.fromkeys((row["part"], row["set"]) for row in rows))
    figure, axes = panels(2 * len(cases), len(cases), (3.8, 3.2))
    for own, (measure, (part, name)) in zip(axes, ((m, case) for m in ("per", "wer") for case in cases), strict=True):
        series: dict[str, tuple[list[float], list[float]]] = {}
        for row in sorted((r for r in rows if (r["part"], r["set"]) == (part, name)), key=lambda r: r["distributions"]):
            xs, ys = series.setdefault(row["system"].split()[0], ([], []))
            xs.append(row["distributions"])
            ys.append(float(row[measure]))
        draw_lines(
            own, dict(sorted(series.items())), f"{part}: {name}", "distributions", f"{measure.upper()} %", log_x=True
        )
    save_figure(figure, experiment.folder / "plot.png")


def main(experiment: Experiment) -> None:
    noisy = {"augment.noise": experiment.recordings("noise"), "augment.made": "noise", "augment.test_copies": 3}
    rows = compare(experiment, "noise", "an4", NOISE, noisy) + compare(experiment, "voice", "librispeech", VOICE, {})
    plot(experiment, rows)
    experiment.write_results(rows)


if __name__ == "__main__":
    run_experiment("factors", main)
