"""Suzuki et al.: mixtures merged from a tree with factor questions, against conventional mixtures.

Noise factors on AN4 in the noises of noise/ (or made ones, without that folder), and voice factors on speechocean: its
real ages and sexes, and model-labelled stand-ins for the paper's listening scores.
"""

import dataclasses
from pathlib import Path
from typing import Any

from kikitori.decode.graph_store import Grammar
from kikitori.experiments.harness import (
    Experiment,
    Row,
    decode_and_score,
    error_rows,
    mean_result,
    run_experiment,
    scores_of,
)
from kikitori.hmm.storage import load_model
from kikitori.io.files import link_files
from kikitori.io.tsv import read_tsv
from kikitori.methods.factors.coding import write_factors
from kikitori.methods.factors.labelling import load_labelling
from kikitori.report.plots import draw_lines, panels, save_figure
from kikitori.score.results import Result

VOICE = {"real": "given", "measured": "pitch rate tilt"}
CONVENTIONAL = {f"conventional {k}": {"factors.use": (), "merged.gaussians_per_leaf": k} for k in (1, 2, 4, 8)}


def using(names: str, **more: Any) -> dict[str, Any]:
    return {"factors.use": tuple(names.split())} | {key.replace("__", "."): value for key, value in more.items()}


NOISE = CONVENTIONAL | {
    "proposed 1": using("noise snr"),
    "held proposed 1": using("noise snr", decode__hold_factors="all"),
    "shuffled proposed 1": using("noise snr", factors__shuffle=True),
    "proposed 2": using("noise phone_snr"),
    "proposed 3": using("noise phone_snr pitch"),
    "proposed 4": using("noise phone_snr pitch tilt"),
}


def noise(experiment: Experiment) -> list[Row]:
    common = {"augment.noise": experiment.recordings("noise"), "augment.made": "noise", "augment.test_copies": 3}
    rows = []
    for name, settings in NOISE.items():
        work = experiment.run("noise", "an4", common | settings)
        asked = [
            f"{q['about']} {q['questions']}"
            for q in read_tsv(work / "exp/tree/questions.tsv")
            if q["kind"] != "phonetic"
        ]
        size = {"distributions": len(load_model(work / "exp/merged").mixtures.means), "questions": ", ".join(asked)}
        for scores in scores_of(work):
            kept = {key: scores[key] for key in ("set", "per", "wer", "wer_low", "wer_high", "speech")}
            rows.append({"part": "noise", "system": name, **kept, **size})
    return rows


def plot(experiment: Experiment, rows: list[Row]) -> None:
    cases = list(dict.fromkeys((m, row["part"], row["set"]) for m in ("per", "wer") for row in rows if m in row))
    figure, axes = panels(len(cases), 4, (3.8, 3.2))
    for own, (measure, part, name) in zip(axes, cases, strict=True):
        series: dict[str, tuple[list[float], list[float]]] = {}
        for row in sorted((r for r in rows if (r["part"], r["set"]) == (part, name)), key=lambda r: r["distributions"]):
            xs, ys = series.setdefault(row["system"].split()[0], ([], []))
            xs.append(row["distributions"])
            ys.append(float(row[measure]))
        draw_lines(
            own, dict(sorted(series.items())), f"{part}: {name}", "distributions", f"{measure.upper()} %", log_x=True
        )
    save_figure(figure, experiment.folder / "plot.png")


def voice_model(experiment: Experiment, work: Path, name: str, settings: dict[str, Any]) -> tuple[Result, int]:
    """Stages 5, 6 and 10, without repeating stage 4 for each choice of factors. Also gives the distributions."""
    with experiment.inside(work, settings) as stage:
        config, data, trainer = stage.config, stage.training_data(), stage.trainer("voice")
        link_files({trainer.folder / path.name: path for path in (stage.exp / "ali").glob("spk2*")})
        write_factors(data, stage.train_set, trainer.folder, config.factors, stage.jobs)
        labelling, ali, merged = load_labelling(trainer.folder), load_model(stage.exp / "ali"), config.merged
        trainer, data = dataclasses.replace(trainer, labelling=labelling), data.with_factors(labelling.locations)
        model = trainer.build_tree(data, ali.front_end, ali.topology, config.tree, stage.phone_sets)
        model, data = trainer.merge(model, data, merged.passes_before_merging)
        model, _ = trainer.train(model, data, merged, per_leaf=merged.gaussians_per_leaf)
        grammar = Grammar("lm", stage.lexicon, stage.lang / "lm.arpa")
        return decode_and_score(stage, name, labelling.merged(model), grammar, stage.test_sets[0]), model.emissions.size


def voice(experiment: Experiment) -> list[Row]:
    work = experiment.run("voice", "speechocean", using(""), "--stop-stage", "4")
    found = [voice_model(experiment, work, name, own) for name, own in list(CONVENTIONAL.items())[:3]]
    for kind, names in VOICE.items():
        found.append(voice_model(experiment, work, f"{kind} labels", using(names)))
        shuffles = [using(names, factors__shuffle=True, factors__seed=seed) for seed in experiment.seeds]
        controls = [voice_model(experiment, work, f"shuffled {kind} {n}", own) for n, own in enumerate(shuffles)]
        results, sizes = zip(*controls, strict=True)
        found += [*controls, (mean_result(f"shuffled {kind}", results), sum(sizes) // len(sizes))]
    against = ["conventional 2", *(f"shuffled {kind}" for kind in VOICE)]
    rows = error_rows([result for result, _ in found], against)
    return [{"part": "voice", **row, "distributions": size} for row, (_, size) in zip(rows, found, strict=True)]


def main(experiment: Experiment) -> None:
    rows = noise(experiment) if experiment.wants("noise") else []
    rows += voice(experiment) if experiment.wants("voice", "speechocean") else []
    plot(experiment, rows)
    experiment.write_results(rows)


if __name__ == "__main__":
    run_experiment("factors", main, ("noise", "voice"))
