"""Fukuda et al.: an ensemble from clusters of the training data, combined by n-best ROVER, against the single model.

On LibriSpeech in the noises of noise/ (or made ones, without that folder). The paper's table 2 has members that share
a tree and differ by MMI; its table 3 has members with trees of their own. Members adapted by MAP are added.
"""

import dataclasses
from pathlib import Path
from typing import Any

from kikitori.config import read_settings
from kikitori.decode.hypotheses import write_hypotheses
from kikitori.decode.systems import decoded_systems
from kikitori.driver.workdir import WorkDir
from kikitori.experiments.harness import Experiment, Row, error_rows, read_result, run_experiment
from kikitori.io.files import link_files
from kikitori.io.text import read_table
from kikitori.io.tsv import read_tsv
from kikitori.methods.ensemble.oracle import oracle_by_speaker
from kikitori.report.plots import draw_bars, panels, save_figure
from kikitori.score.results import Result
from kikitori.train.dataset import load_dataset

SINGLE = "single model"
ENSEMBLES = {
    "shared tree, random split": {"ensemble.members": "mmi", "ensemble.attributes": "random"},
    "shared tree, cosine split": {"ensemble.members": "mmi"},
    "own trees, cosine split": {"ensemble.members": "own_tree"},
    "MAP, cosine split": {"ensemble.members": "map"},
}


def noisy_data(experiment: Experiment) -> dict[str, Any]:
    """The options that name the noisy sets alone, so that no time goes into decoding the clean one."""
    work = experiment.run(
        "noise", "librispeech", {"augment.noise": experiment.recordings("noise")}, "--stop-stage", "1"
    )
    sets, data = WorkDir(work).read_sets(), work / "data"
    noisy = {"data.train": data / sets.train, "data.test": tuple(data / name for name in sets.test[1:])}
    return read_settings(data / "corpus" / "corpus.conf") | noisy


def single_model(experiment: Experiment, work: Path) -> list[Result]:
    """By its best path, and by minimum risk, which n-best ROVER would bring along for any ensemble."""
    results = []
    with experiment.inside(work) as stage:
        for test in stage.test_sets:
            decode, folder = stage.exp / "mmi" / f"decode_{test.name}", experiment.folder / "minimum_risk" / test.name
            link_files({folder / path.name: path for path in decode.glob("lat.*.npz")})
            options = dataclasses.replace(stage.config.decode, mbr=True, min_confidence=0, nbest=0)
            write_hypotheses(load_dataset(test), folder, stage.lexicon.words, options, stage.jobs)
            results += [read_result(SINGLE, test, decode), read_result(f"{SINGLE}, minimum risk", test, folder)]
    return results


def ensemble(experiment: Experiment, work: Path, title: str) -> list[Result]:
    results = []
    with experiment.inside(work) as stage:
        for test in stage.test_sets:
            names = {system: system.replace("ensemble/", "member ") for system in decoded_systems(stage.exp, test.name)}
            names |= {"rover": "ROVER", "selected": "automatic selection"}
            own = {
                s: read_result(f"{title}: {n}", test, stage.exp / s / f"decode_{test.name}") for s, n in names.items()
            }
            speakers = {key: row.rest for key, row in read_table(test / "utt2spk").items()}
            oracle = oracle_by_speaker([result for system, result in own.items() if "/" in system], speakers)
            del own["mmi"]
            results += [*own.values(), dataclasses.replace(oracle, system=f"{title}: oracle selection")]
    return results


def plot(experiment: Experiment, rows: list[Row]) -> None:
    sets = list(dict.fromkeys(row["set"] for row in rows))
    figure, axes = panels(len(sets), 1, (9, 3.2))
    for own, name in zip(axes, sets, strict=True):
        rates = {row["system"]: float(row["wer"]) for row in rows if row["set"] == name}
        ways = ("ROVER", "automatic selection", "oracle selection")
        series = {
            way: [100 * (rates[f"{title}: {way}"] / max(rates[SINGLE], 0.01) - 1) for title in ENSEMBLES]
            for way in ways
        }
        own.axhline(
            100 * (rates[f"{SINGLE}, minimum risk"] / max(rates[SINGLE], 0.01) - 1),
            color="black",
            ls=":",
            label="minimum risk",
        )
        draw_bars(own, list(ENSEMBLES), series, name, "errors against the single model, %")
    save_figure(figure, experiment.folder / "plot.png")


def main(experiment: Experiment) -> None:
    results, common, questions = [], noisy_data(experiment), {}
    for title, settings in ENSEMBLES.items():
        work = experiment.run("run", "", common | settings)
        results += ensemble(experiment, work, title)
        questions[title] = "; ".join(
            row["question"] for row in read_tsv(work / "exp/ensemble/splits.tsv") if row["question"]
        )
    experiment.run("run", "", common | settings | {"rover.weighting": "vector"})
    results += [
        r for r in ensemble(experiment, work, f"{title}, weighted by the utterance") if r.system.endswith("ROVER")
    ]
    rows = error_rows(
        [*single_model(experiment, work), *results],
        against=(SINGLE, f"{SINGLE}, minimum risk", "shared tree, random split: ROVER"),
    )
    plot(experiment, rows)
    experiment.write_results(
        [row | {"splits": questions.get(row["system"].removesuffix(": ROVER"), "")} for row in rows]
    )


if __name__ == "__main__":
    run_experiment("ensemble", main)
