"""Raut et al.: adapting a clean model to each room of rooms/ (or to a simulated one) by splitting its states.

First the paper's table 1, with monophones of one Gaussian on isolated Japanese words; then triphones on AN4. The
part `default` has the default single model on AN4, with each room known, and estimated.
"""

import dataclasses
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from kikitori.api.sets import open_system
from kikitori.api.system import System
from kikitori.augment.signals import reverberation_time
from kikitori.base.options import Schedule
from kikitori.decode.graph_store import Grammar
from kikitori.driver.context import StageContext
from kikitori.experiments.harness import (
    Experiment,
    Row,
    decode_and_score,
    defaults_again,
    error_rows,
    read_result,
    run_experiment,
    transcribe_set,
)
from kikitori.hmm.model import Model
from kikitori.hmm.storage import load_model
from kikitori.io.audio import Clip
from kikitori.io.text import read_transcripts
from kikitori.io.tsv import read_tsv
from kikitori.lang.lexicon import make_lexicon
from kikitori.methods.room.convolution import adapt_by_splitting
from kikitori.methods.room.plan import choose_room, room_system
from kikitori.methods.room.prediction import Prediction, retrain_on_prediction
from kikitori.methods.room.response import read_response
from kikitori.methods.room.retraining import reverberant_copy
from kikitori.methods.room.sketch import load_sketch
from kikitori.report.plots import draw_lines, panels, save_figure
from kikitori.score.results import Result

ISOLATED = {"features.deltas": 0, "mono.minutes": 600, "mono.gaussians": 1, "mono.passes": 12, "tri.passes": 1}
ISOLATED |= {"room.substates": 20, "decode.lm_weight": 10, "decode.word_penalty": 0}
PARTS: dict[str, tuple[str, dict[str, Any]]] = {"japanese-words": ("mono", ISOLATED), "an4": ("tri", {})}
PLAIN = {"variances": False, "gamma_durations": False, "proportional": False, "histories": 1}
# For each kind of mean normalisation: the name of a method, whether it uses the history, and its options.
METHODS: dict[str, list[tuple[str, bool, dict[str, Any]]]] = {
    "none": [
        ("paper", False, PLAIN),
        ("paper with variances", False, PLAIN | {"variances": True}),
        ("history alone", True, PLAIN),
        ("extended", True, {}),
    ],
    "cms": [("paper with CMS", False, PLAIN), ("extended with CMS", True, {})],
}


def grammar_of(stage: StageContext, isolated: bool) -> Grammar:
    """As in the paper, the isolated words are told apart from the other test words."""
    if not isolated:
        return Grammar("lm", stage.lexicon, stage.lang / "lm.arpa")
    words = {word for own in read_transcripts(stage.test_sets[0] / "text").values() for word in own}
    entries = [entry for entry in stage.lexicon.pronunciations if entry.word in words]
    lexicon = dataclasses.replace(make_lexicon(entries, stage.lexicon.initial_silence), phones=stage.lexicon.phones)
    return Grammar("word_list", lexicon, Path())


def matched(stage: StageContext, model: Model, response: Clip) -> Model:
    trainer = stage.trainer("matched", factors=False)
    data = reverberant_copy(trainer, stage.training_data(), stage.train_set, response)
    return trainer.train(model, data, Schedule(8, 2, 1, 1))[0]


def compare(stage: StageContext, system: str, kind: str, facts: dict[Any, Row]) -> Iterator[Result]:
    model, grammar = load_model(stage.exp / system), grammar_of(stage, system == "mono")
    rate = model.front_end.options.sample_rate
    for test in stage.test_sets:
        yield decode_and_score(stage, "clean model" if kind == "none" else "CMS", model, grammar, test)
        if (room := choose_room("", 0, [test])) is None:
            continue
        facts[test.name] = {"t60": f"{reverberation_time(read_response(room.clip, rate), rate):.2f}"}
        for name, use_history, options in METHODS[kind]:
            started = time.perf_counter()
            response = read_response(room.clip, rate)
            adapted = adapt_by_splitting(
                model, response, dataclasses.replace(stage.config.room, **options), use_history
            )
            facts[test.name, name] = {"seconds_to_adapt": f"{time.perf_counter() - started:.2f}"}
            yield decode_and_score(stage, name, adapted, grammar, test)
        if kind == "none":
            yield decode_and_score(stage, "matched training", matched(stage, model, room.clip), grammar, test)


def default_model(experiment: Experiment) -> list[Row]:
    single = {
        "ensemble.enabled": False,
        "vocabulary.automatic": False,
        "decode.systems": ("mmi",),
        "score.lm_weights": (),
    }
    rooms = {"augment.rooms": experiment.recordings("rooms"), "augment.made": ("rooms",), "augment.train_copies": 0}
    common = defaults_again("reverb") | single | rooms
    work = experiment.run("default", "an4", common | {"room.response": "auto"})
    facts = {row["set"]: {"estimated_t60": row["t60"]} for row in read_tsv(work / "exp/rooms/estimates.tsv")}
    results, responses = [], {}
    with experiment.inside(work) as stage:
        for test in stage.test_sets:
            for name, folder in (("no adaptation", "mmi"), ("run.sh --room auto", "final")):
                results.append(read_result(name, test, stage.exp / folder / f"decode_{test.name}"))
            choices = {"auto": "auto"}
            if room := choose_room("", 0, [test]):
                choices["FILE"] = responses[test] = room.clip.source
                facts[test.name]["t60"] = f"{reverberation_time(read_response(room.clip, 16000), 16000):.2f}"
            for name, choice in choices.items():
                system = open_system(stage.exp / "mmi", stage.config.data, choice)
                results.append(transcribe_set(stage, f"transcribe --room {name}", system, test))
            if room:
                prediction, system = Prediction(load_sketch(stage.exp / "rooms/sketch")), System(stage.exp / "mmi")
                heard = prediction.heard(read_response(room.clip, system.model.front_end.options.sample_rate), False)
                system.model = retrain_on_prediction(system.model, prediction, heard)
                results.append(transcribe_set(stage, "room.method = paper", system, test))
    for test, response in responses.items():
        experiment.run("default", "an4", common | {"room.response": response}, "--stop-stage", "9")
        with experiment.inside(work) as stage:
            model, grammar = (
                load_model(stage.exp / room_system(response)),
                System(stage.exp / "mmi").decoder(stage.jobs).grammar,
            )
            results.append(decode_and_score(stage, "run.sh --room FILE", model, grammar, test))
    return [{"corpus": "default"} | row | facts[row["set"]] for row in error_rows(results, against=["no adaptation"])]


def main(experiment: Experiment) -> None:
    rows = default_model(experiment) if experiment.wants("default") else []
    parts = {corpus: own for corpus, own in PARTS.items() if experiment.wants(corpus)}
    figure, axes = panels(len(PARTS))
    for own, (corpus, (system, settings)) in zip(axes, parts.items(), strict=False):
        results: list[Result] = []
        facts: dict[Any, Row] = {}
        for kind, normalise in (("none", "none"), ("cms", "utterance" if system == "mono" else "speaker")):
            common = {"augment.rooms": experiment.recordings("rooms"), "align.measure": False, "factors.use": ()}
            work = experiment.run(
                corpus, corpus, settings | common | {"features.normalise": normalise}, "--stop-stage", "4"
            )
            with experiment.inside(work) as stage:
                results += compare(stage, system, kind, facts)
        series: dict[str, tuple[list[float], list[float]]] = {}
        part = [{"corpus": corpus} | row | facts.get(row["set"], {"t60": "0"}) for row in error_rows(results)]
        for row in sorted(part, key=lambda row: float(row["t60"])):
            rows.append(
                row | {"accuracy": f"{100 - float(row['wer']):.2f}"} | facts.get((row["set"], row["system"]), {})
            )
            xs, ys = series.setdefault(row["system"], ([], []))
            xs.append(float(row["t60"]))
            ys.append(float(rows[-1]["accuracy"]))
        draw_lines(own, series, corpus, "T60 in seconds", "word accuracy %")
    save_figure(figure, experiment.folder / "plot.png")
    experiment.write_results(rows)


if __name__ == "__main__":
    run_experiment("reverb", main, (*PARTS, "default"))
