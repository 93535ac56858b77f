"""Raut et al.: adapting a clean model to each room of rooms/ (or to a simulated one) by splitting its states.

First the paper's table 1, with monophones of one Gaussian on isolated Japanese words; then triphones on AN4. The
part `default` has the default single model on AN4, with each room known, and estimated.
"""

from typing import Any

from kikitori.experiments import (
    Experiment,
    Row,
    clean_model,
    draw_lines,
    error_rows,
    matched_training,
    run_experiment,
    state_splitting,
)

ISOLATED = {"features.deltas": 0, "mono.minutes": 600, "mono.gaussians": 1, "mono.passes": 12, "tri.passes": 1}
ISOLATED |= {"room.substates": 20, "decode.lm_weight": 10, "decode.word_penalty": 0}
# For each corpus: the system, its settings, and over what the cepstral mean is subtracted (CMS).
CORPORA = {"japanese-words": ("mono", ISOLATED, "utterance"), "an4": ("tri", {}, "speaker")}

PLAIN = {"room.variances": False, "room.gamma_durations": False, "room.proportional": False, "room.histories": 1}
PAPER, EXTENDED = {**PLAIN, "room.method": "paper"}, {"room.method": "history"}
WITHOUT_CMS: dict[str, dict[str, Any]] = {
    "paper": PAPER,
    "paper with variances": PAPER | {"room.variances": True},
    "history alone": PLAIN | EXTENDED,
    "extended": EXTENDED,
}
WITH_CMS: dict[str, dict[str, Any]] = {"paper with CMS": PAPER, "extended with CMS": EXTENDED}


def paper(experiment: Experiment, corpus: str) -> list[Row]:
    system, settings, normalised = CORPORA[corpus]
    common = {"augment.rooms": experiment.recordings("rooms"), "align.measure": False, "factors.use": (), **settings}
    results, t60s, seconds = [], {}, {}
    for cms in (False, True):
        run = experiment.run(corpus, corpus, common | {"features.normalise": normalised if cms else "none"}, 4)
        for test in run.tests:
            results.append(clean_model(run, "CMS" if cms else "clean model", system, test))
            if not (room := run.room(test)):
                continue
            t60s[test] = f"{room.t60:.2f}"
            for name, method in (WITH_CMS if cms else WITHOUT_CMS).items():
                result, taken = state_splitting(run, name, system, test, method)
                results.append(result)
                seconds[test, name] = {"seconds_to_adapt": f"{taken:.2f}"}
            if not cms:
                results.append(matched_training(run, "matched training", system, test))
    rows = [
        {"corpus": corpus, **row, "t60": t60s.get(row["set"], "0"), "accuracy": f"{100 - float(row['wer']):.2f}"}
        | seconds.get((row["set"], row["system"]), {})
        for row in error_rows(results)
    ]
    return sorted(rows, key=lambda row: float(row["t60"]))


def default_model(experiment: Experiment) -> list[Row]:
    common = experiment.defaults | {
        "augment.rooms": experiment.recordings("rooms"),
        "augment.made": "rooms",
        "augment.train_copies": 0,
        "features.pitch": "off",  # as room.method = paper would set it, which would then train everything again
        "ensemble.enabled": False,
        "vocabulary.automatic": False,
        "decode.systems": "mmi",
        "score.lm_weights": (),
    }
    run = experiment.run("default", "an4", common | {"room.response": "auto"})
    facts = {row["set"]: {"estimated_t60": row["t60"]} for row in run.table("rooms/estimates.tsv")}
    results = []
    for test in run.tests:
        results.append(run.result("no adaptation", "mmi", test))
        results.append(run.result("run.sh --room auto", "final", test))
        results.append(run.transcribe("transcribe --room auto", "mmi", test, "--room=auto"))
    for test in run.tests:
        if room := run.room(test):
            facts[test]["t60"] = f"{room.t60:.2f}"
            results.append(run.transcribe("transcribe --room FILE", "mmi", test, f"--room={room.response}"))
            for name, method in (("room.method = paper", "paper"), ("run.sh --room FILE", "auto")):
                run = experiment.run("default", "an4", common | {"room.response": room.response, "room.method": method})
                results.append(run.result(name, "final", test))
    return [{"corpus": "default"} | row | facts[row["set"]] for row in error_rows(results, against=["no adaptation"])]


def main(experiment: Experiment) -> None:
    rows = default_model(experiment) if experiment.wants("default") else []
    with experiment.plot(len(CORPORA)) as panels:
        for axes, corpus in zip(panels, filter(experiment.wants, CORPORA), strict=False):
            part = paper(experiment, corpus)
            points = [(row["system"], float(row["t60"]), float(row["accuracy"])) for row in part]
            draw_lines(axes, points, corpus, "T60 in seconds", "word accuracy %")
            rows += part
    experiment.write_results(rows)


if __name__ == "__main__":
    run_experiment("reverb", main, (*CORPORA, "default"))
