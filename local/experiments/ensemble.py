"""Fukuda et al.: an ensemble from clusters of the training data, combined by n-best ROVER, against the single model.

The part `paper` is on LibriSpeech in the noises of noise/ (or made ones, without that folder). The paper's table 2 has
members that share a tree and differ by MMI; its table 3 has members with trees of their own. The parts `mixed` and
`speechocean` compare cosine and random splits of 2, 4 and 8 clusters, with members adapted by MAP.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from kikitori.experiments import (
    Experiment,
    Result,
    Row,
    Run,
    draw_bars,
    error_rows,
    mean_result,
    oracle_result,
    run_experiment,
)

Runner = Callable[[dict[str, Any]], Run]

SINGLE, MINIMUM_RISK = "single model", "single model, minimum risk"
ENSEMBLES = {
    "shared tree, random split": {"ensemble.members": "mmi", "ensemble.attributes": "random"},
    "shared tree, cosine split": {"ensemble.members": "mmi"},
    "own trees, cosine split": {"ensemble.members": "own_tree"},
    "MAP, cosine split": {"ensemble.members": "map"},
}
SIZES = (2, 4, 8)


def noisy_data(experiment: Experiment, mixed: bool) -> dict[str, Any]:
    """The settings that name the noisy training set and one test: at 10 dB, or in turns clean and at each SNR."""
    noises = {"augment.noise": experiment.recordings("noise"), "augment.test_snrs": (10, 20, 5)}
    run = experiment.run("noise", "librispeech", noises, stop_stage=1)
    test = run.work / "data" / run.tests[1]
    if mixed:
        conditions = [run.utterances(run.tests[0]), *map(run.copies, run.tests[1:])]
        by_id = [{utterance.id: utterance for utterance in condition} for condition in conditions]
        turns = [
            dataclasses.replace(by_id[number % len(by_id)][clean.id], speaker=clean.speaker)
            for number, clean in enumerate(conditions[0])
        ]
        test = experiment.write_set("mixed", turns)
    return run.language() | {"data.train": run.work / "data" / run.train, "data.test": test}


def single_model(run_with: Runner) -> list[Result]:
    """By its best path, and by minimum risk, which n-best ROVER would bring along for any ensemble."""
    results = []
    for name, settings in ((SINGLE, {}), (MINIMUM_RISK, {"decode.mbr": True, "decode.min_confidence": 0})):
        run = run_with({"ensemble.enabled": False, **settings})
        results.append(run.result(name, "mmi", run.tests[0]))
    return results


def questions(run: Run) -> str:
    return "; ".join(row["question"] for row in run.table("ensemble/splits.tsv") if row["question"])


def compare_splits(experiment: Experiment, part: str, run_with: Runner) -> list[Row]:
    """Each size's cosine split is tested against the mean of its random ones."""
    ways: dict[str, dict[str, Any]] = {"cosine": {}}
    ways |= {f"random {seed}": {"ensemble.attributes": "random", "ensemble.seed": seed} for seed in experiment.seeds}
    results, splits = single_model(run_with), {}
    for size in SIZES:
        for way, settings in ways.items():
            run = run_with({"ensemble.clusters": size, **settings})
            results.append(run.result(f"{size} clusters, {way}", "rover", run.tests[0]))
            splits[results[-1].system] = questions(run)
        results.append(mean_result(f"{size} clusters, random", results[-len(experiment.seeds) :]))
    rows = error_rows(results, against=[MINIMUM_RISK, *(f"{size} clusters, random" for size in SIZES)])
    return [{"part": part, **row, "splits": splits.get(row["system"], "")} for row in rows]


def compare_members(experiment: Experiment, run_with: Runner) -> list[Row]:
    results, splits = single_model(run_with), {}
    for title, settings in ENSEMBLES.items():
        run = run_with(settings)
        (test,) = run.tests
        systems = [row["system"] for row in run.table("results.tsv") if row["system"].startswith("ensemble/")]
        members = [run.result(f"{title}: member {system.partition('/')[2]}", system, test) for system in systems]
        results += [
            *members,
            run.result(f"{title}: ROVER", "rover", test),
            run.result(f"{title}: automatic selection", "selected", test),
            oracle_result(f"{title}: oracle selection", members),
        ]
        splits[f"{title}: ROVER"] = questions(run)
    run = run_with(ENSEMBLES["MAP, cosine split"] | {"rover.weighting": "vector"})
    results.append(run.result("MAP, cosine split, weighted by the utterance: ROVER", "rover", test))
    rows = error_rows(results, against=(SINGLE, MINIMUM_RISK, "shared tree, random split: ROVER"))
    plot(experiment, rows)
    return [{"part": "paper", **row, "splits": splits.get(row["system"], "")} for row in rows]


def plot(experiment: Experiment, rows: list[Row]) -> None:
    single = max(float(rows[0]["wer"]), 0.01)
    changes = {row["system"]: 100 * (float(row["wer"]) / single - 1) for row in rows}
    ways = ("ROVER", "automatic selection", "oracle selection")
    series = {way: [changes[f"{title}: {way}"] for title in ENSEMBLES] for way in ways}
    with experiment.plot(1, size=(9, 3.2)) as (axes,):
        axes.axhline(changes[MINIMUM_RISK], color="black", linestyle=":", label="minimum risk")
        draw_bars(axes, list(ENSEMBLES), series, rows[0]["set"], "errors against the single model, %")


def main(experiment: Experiment) -> None:
    def run(part: str, corpus: str, common: dict[str, Any], settings: dict[str, Any]) -> Run:
        return experiment.run(part, corpus, common | settings)

    rows = []
    if experiment.wants("paper"):
        rows += compare_members(experiment, functools.partial(run, "run", "", noisy_data(experiment, mixed=False)))
    if experiment.wants("mixed"):
        data = noisy_data(experiment, mixed=True)
        rows += compare_splits(experiment, "mixed", functools.partial(run, "run", "", data))
    if experiment.wants("speechocean", "speechocean"):
        common = {"augment.made": (), "ensemble.attributes": ("paper", "given")}
        rows += compare_splits(experiment, "speechocean", functools.partial(run, "speechocean", "speechocean", common))
    experiment.write_results(rows)


if __name__ == "__main__":
    run_experiment("ensemble", main, ("paper", "mixed", "speechocean"))
