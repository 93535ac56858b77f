"""Fukuda et al.: an ensemble from clusters of the training data, combined by n-best ROVER, against the single model.

The part `paper` is on LibriSpeech in the noises of noise/ (or made ones, without that folder). The paper's table 2 has
members that share a tree and differ by MMI; its table 3 has members with trees of their own. The parts `mixed` and
`speechocean` compare cosine and random splits of 2, 4 and 8 clusters, with members adapted by MAP.
"""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from kikitori.api.system import System
from kikitori.config.settings import read_settings
from kikitori.decode.decoder import Base
from kikitori.decode.hypotheses import write_hypotheses
from kikitori.decode.systems import decoded_systems
from kikitori.driver.context import StageContext
from kikitori.driver.workdir import WorkDir
from kikitori.experiments.harness import Experiment, Row, error_rows, mean_result, read_result, run_experiment
from kikitori.io.datadir import data_dir_of, read_data_dir, write_data_dir
from kikitori.io.files import link_files
from kikitori.io.text import read_table, read_transcripts
from kikitori.io.tsv import read_tsv
from kikitori.methods.ensemble.combine import combine_decodes
from kikitori.methods.ensemble.members import map_update
from kikitori.methods.ensemble.oracle import oracle_by_speaker
from kikitori.methods.ensemble.partition import grow_partition
from kikitori.report.plots import draw_bars, panels, save_figure
from kikitori.score.results import Result
from kikitori.stage.ensemble import Ensemble
from kikitori.train.accumulate import accumulate_pass
from kikitori.train.dataset import Dataset, load_dataset

SINGLE = "single model"
ENSEMBLES = {
    "shared tree, random split": {"ensemble.members": "mmi", "ensemble.attributes": "random"},
    "shared tree, cosine split": {"ensemble.members": "mmi"},
    "own trees, cosine split": {"ensemble.members": "own_tree"},
    "MAP, cosine split": {"ensemble.members": "map"},
}
SIZES = (2, 4, 8)


def noisy_data(experiment: Experiment, mixed: bool) -> dict[str, Any]:
    """The options that name the noisy training set and one test: at 10 dB, or in turns clean and at each SNR."""
    settings = {"augment.noise": experiment.recordings("noise"), "augment.test_snrs": (10, 20, 5)}
    work = WorkDir(experiment.run("noise", "librispeech", settings, "--stop-stage", "1"))
    sets, listing = work.read_sets(), work.data / "corpus" / "corpus.conf"
    conditions = [read_data_dir(work.data / name).utterances for name in sets.test]
    originals = [read_transcripts(work.data / name / "utt2uniq") for name in sets.test[1:]]
    turns = {own.key: number % len(conditions) for number, own in enumerate(conditions[0])}
    chosen = [own for own in conditions[0] if turns[own.key] == 0]
    for turn, (utterances, origins) in enumerate(zip(conditions[1:], originals, strict=True), 1):
        speakers = {own.key: own.speaker for own in conditions[0]}
        chosen += [
            dataclasses.replace(own, key=key, speaker=speakers[key])
            for own in utterances
            if turns[key := origins[own.key][0]] == turn
        ]
    write_data_dir(work.data / "mixed", data_dir_of(chosen))
    named = read_settings(listing if listing.exists() else work.root / "experiment.conf")
    test = work.data / ("mixed" if mixed else sets.test[1])
    language = {key: value for key, value in named.items() if key.startswith("data.")}
    return language | {"data.train": work.data / sets.train, "data.test": (test,)}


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


def voted(stage: StageContext, clusters: list[set[str]], data: Dataset, test: Path) -> Path:
    """N-best ROVER of the base and a member for each cluster. `data` is the aligned training set."""
    folder, base, heard = stage.fresh_folder("trial"), System(stage.exp / "mmi"), load_dataset(test)
    decodes, decoder = [stage.exp / "mmi" / f"decode_{test.name}"], base.decoder(stage.jobs)
    for number, keys in enumerate(clusters):
        stats = data.select(keys).total(stage.jobs, folder / "log/map", accumulate_pass, model=base.model, aligner=None)
        moved = map_update(base.model.mixtures, stats.emissions, stage.config.ensemble.prior)
        decodes.append(folder / str(number))
        member = dataclasses.replace(decoder, model=dataclasses.replace(base.model, emissions=moved))
        member.decode(heard, decodes[-1], Base(base.model, decodes[0]))
        write_hypotheses(heard, decodes[-1], decoder.grammar.words, decoder.options, stage.jobs)
    equal = {item.key: np.ones(len(clusters)) for item in heard.items}
    combine_decodes(decodes, equal, stage.config.rover, [], folder / "rover", stage.jobs)
    return folder / "rover"


def splits(experiment: Experiment, part: str, work: Path) -> list[Row]:
    """Each size's cosine split is tested against the mean of its random ones."""
    results, questions = single_model(experiment, work), {}
    with experiment.inside(work) as stage:
        (test,), steps, options = stage.test_sets, Ensemble(stage), stage.config.ensemble
        data, attributes = steps._aligned, steps.attributes()
        keys, randoms = [item.key for item in data.items], [np.random.default_rng(seed) for seed in experiment.seeds]
        ways = {"cosine": attributes} | {f"random {n}": {"random": r.random(len(keys))} for n, r in enumerate(randoms)}
        for size in SIZES:
            for way, asked in ways.items():
                nodes = grow_partition(steps._vectors, asked, dataclasses.replace(options, clusters=size))
                clusters = [{keys[row] for row in node.rows} for node in nodes if not node.question]
                results.append(read_result(f"{size} clusters, {way}", test, voted(stage, clusters, data, test)))
                questions[results[-1].system] = "; ".join(node.question for node in nodes if node.question)
            results.append(mean_result(f"{size} clusters, random", results[-len(randoms) :]))
    rows = error_rows(results, against=[f"{SINGLE}, minimum risk", *(f"{size} clusters, random" for size in SIZES)])
    return [{"part": part} | row | {"splits": questions.get(row["system"], "")} for row in rows]


def paper(experiment: Experiment) -> list[Row]:
    results, common, questions = [], noisy_data(experiment, mixed=False), {}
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
    return [
        {"part": "paper"} | row | {"splits": questions.get(row["system"].removesuffix(": ROVER"), "")} for row in rows
    ]


def main(experiment: Experiment) -> None:
    rows, single = paper(experiment) if experiment.wants("paper") else [], {"ensemble.enabled": False}
    if experiment.wants("mixed"):
        rows += splits(experiment, "mixed", experiment.run("run", "", noisy_data(experiment, mixed=True) | single))
    if experiment.wants("speechocean", "speechocean"):
        settings = single | {"augment.made": (), "ensemble.attributes": ("paper", "given")}
        rows += splits(experiment, "speechocean", experiment.run("speechocean", "speechocean", settings))
    experiment.write_results(rows)


if __name__ == "__main__":
    run_experiment("ensemble", main, ("paper", "mixed", "speechocean"))
