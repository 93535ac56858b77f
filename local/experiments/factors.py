"""Suzuki et al.: mixtures merged from a tree with factor questions, against conventional mixtures.

Noise factors on AN4 in the noises of noise/ (or made ones, without that folder), and voice factors on speechocean: its
real ages and sexes, and model-labelled stand-ins for the paper's listening scores.
"""

from typing import Any

from kikitori.experiments import Experiment, Result, Row, draw_lines, error_rows, mean_result, run_experiment

CONVENTIONAL = {f"conventional {k}": {"factors.use": (), "merged.gaussians_per_leaf": k} for k in (1, 2, 4, 8)}
NOISE: dict[str, dict[str, Any]] = CONVENTIONAL | {
    "proposed 1": {"factors.use": ("noise", "snr")},
    "held proposed 1": {"factors.use": ("noise", "snr"), "decode.hold_factors": "all"},
    "shuffled proposed 1": {"factors.use": ("noise", "snr"), "factors.shuffle": True},
    "proposed 2": {"factors.use": ("noise", "phone_snr")},
    "proposed 3": {"factors.use": ("noise", "phone_snr", "pitch")},
    "proposed 4": {"factors.use": ("noise", "phone_snr", "pitch", "tilt")},
}
VOICE = {"real": ("given",), "measured": ("pitch", "rate", "tilt")}


def noise(experiment: Experiment) -> list[Row]:
    common = {"augment.noise": experiment.recordings("noise"), "augment.made": "noise", "augment.test_copies": 3}
    rows = []
    for name, settings in NOISE.items():
        run = experiment.run("noise", "an4", common | settings)
        factors = [row for row in run.table("tree/questions.tsv") if row["kind"] != "phonetic"]
        questions = ", ".join(f"{row['about']} {row['questions']}" for row in factors)
        size = {"distributions": run.gaussians("merged"), "questions": questions}
        for scores in run.table("results.tsv"):
            kept = {key: scores[key] for key in ("set", "per", "wer", "wer_low", "wer_high", "speech")}
            rows.append({"part": "noise", "system": name, **kept, **size})
    return rows


def voice(experiment: Experiment) -> list[Row]:
    results: list[Result] = []
    sizes = {}

    def train(name: str, settings: dict[str, Any]) -> Result:
        run = experiment.run("voice", "speechocean", settings | {"decode.phones": False}, stop_stage=10)
        results.append(run.result(name, "merged", run.tests[0]))
        sizes[name] = run.gaussians("merged")
        return results[-1]

    for name in ("conventional 1", "conventional 2", "conventional 4"):
        train(name, CONVENTIONAL[name])
    for kind, factors in VOICE.items():
        train(f"{kind} labels", {"factors.use": factors})
        shuffled = {"factors.use": factors, "factors.shuffle": True}
        controls = [train(f"shuffled {kind} {seed}", shuffled | {"factors.seed": seed}) for seed in experiment.seeds]
        results.append(mean_result(f"shuffled {kind}", controls))
        sizes[f"shuffled {kind}"] = sum(sizes[control.system] for control in controls) // len(controls)
    rows = error_rows(results, against=["conventional 2", *(f"shuffled {kind}" for kind in VOICE)])
    return [{"part": "voice", **row, "distributions": sizes[row["system"]]} for row in rows]


def plot(experiment: Experiment, rows: list[Row]) -> None:
    cases = dict.fromkeys((rate, row["part"], row["set"]) for rate in ("per", "wer") for row in rows if rate in row)
    with experiment.plot(len(cases), columns=4, size=(3.8, 3.2)) as panels:
        for axes, (rate, part, test) in zip(panels, cases, strict=True):
            shown = [row for row in rows if row["part"] == part and row["set"] == test]
            points = sorted((row["system"].split()[0], row["distributions"], float(row[rate])) for row in shown)
            draw_lines(axes, points, f"{part}: {test}", "distributions", f"{rate.upper()} %", log_x=True)


def main(experiment: Experiment) -> None:
    rows = noise(experiment) if experiment.wants("noise") else []
    rows += voice(experiment) if experiment.wants("voice", "speechocean") else []
    plot(experiment, rows)
    experiment.write_results(rows)


if __name__ == "__main__":
    run_experiment("factors", main, ("noise", "voice"))
