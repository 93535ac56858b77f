"""Hattori and Yamada: units with the longest context that the training vocabulary has too.

Their table 2 on isolated Japanese words, among 5,000; and their table 3 on digits, cut out of the speech of AN4
speakers who are not trained on. The part `tokens` cuts words out of LibriSpeech, and varies how often each training
word is spoken. The cuts are model-labelled.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from kikitori.experiments import (
    Experiment,
    Row,
    compare_token_counts,
    draw_bars,
    draw_lines,
    error_rows,
    run_experiment,
    seconds_to_build_units,
)

VOCABULARY_SIZE = 5000
TOKENS = (1, 2, 5, 10, 20)
DIGITS = ("ZERO", "ONE", "TWO", "THREE", "FOUR", "FIVE", "SIX", "SEVEN", "EIGHT", "NINE")
PAPER = {"vocabulary.smoothing": 0, "vocabulary.min_samples": 1}
CONDITIONS: dict[str, dict[str, Any]] = {
    "independent": {"vocabulary.context": "none"},
    "neighbours": {"vocabulary.context": "neighbours", **PAPER},
    "word": {"vocabulary.context": "word", **PAPER},
    "neighbours, smoothed": {"vocabulary.context": "neighbours"},
    "word, smoothed": {"vocabulary.context": "word"},
}
ORDINARY = {"decode.final": "auto", "decode.lm_weight": 15, "augment.made": ()}
ORDINARY |= {"ensemble.enabled": False, "vocabulary.automatic": False}


def compare(experiment: Experiment, part: str, corpus: str, data: dict[str, Any], words: list[str]) -> list[Row]:
    listing = experiment.write_list(f"{part}.txt", words)
    results, facts = [], {}
    for name, settings in CONDITIONS.items():
        run = experiment.run(part, corpus, data | settings | {"vocabulary.words": listing})
        results.append(run.result(name, "vocabulary", run.tests[0]))
        samples = [int(row["samples"]) for row in run.table("vocabulary/units.tsv")]
        facts[name] = {
            "words": len(words),
            "units": len(samples),
            "samples": f"{np.mean(samples):.1f}",
            "seconds_to_build": f"{seconds_to_build_units(run, listing):.2f}",
        }
    training = {key: value for key, value in experiment.defaults.items() if not key.startswith("decode.")}
    run = experiment.run(f"{part}_ordinary", corpus, data | training | ORDINARY, stop_stage=10)
    results.append(run.transcribe("ordinary model", "final", run.tests[0], f"--vocabulary={listing}"))
    return [
        row | {"accuracy": f"{100 - float(row['wer']):.2f}"} | facts.get(row["system"], {})
        for row in error_rows(results, against=["independent", "ordinary model"])
    ]


def isolated_words(experiment: Experiment) -> list[Row]:
    run = experiment.run("words", "japanese-words", {}, stop_stage=1)
    tested = sorted({word for utterance in run.utterances(run.tests[0]) for word in utterance.text.split()})
    others = np.random.default_rng(0).permutation(run.words()).tolist()
    return compare(experiment, "words", "japanese-words", {}, list(dict.fromkeys(tested + others))[:VOCABULARY_SIZE])


def digits(experiment: Experiment) -> list[Row]:
    """Every fourth training speaker joins the test speakers, who alone say too few digits."""
    source = experiment.run("an4", "an4", {}, stop_stage=1)
    train, held_out = source.hold_out(4)
    data = {
        "data.train": experiment.write_set("fewer", train),
        "data.lexicon": experiment.write_list("lexicon.txt", source.lexicon()),
        "units.kind": "diphones",
    }
    words = [word for word in source.words() if word.upper() in DIGITS]
    words = words or source.words()[: len(DIGITS)]  # for a trial on another corpus
    sentences = experiment.write_set("sentences", source.utterances(source.tests[0]) + held_out)
    cuts = experiment.run("digits", "", data, stop_stage=3).cut_into_words("tri", sentences)
    data["data.test"] = experiment.write_set("digits", [cut for cut in cuts if cut.text in words])
    return compare(experiment, "digits", "", data, words)


def tokens(experiment: Experiment) -> list[Row]:
    conditions = {name: CONDITIONS[name] for name in ("independent", "neighbours", "neighbours, smoothed")}
    return compare_token_counts(experiment.run("tokens", "librispeech", {}, stop_stage=4), TOKENS, conditions)


def draw_gains(axes: Axes, part: str, rows: list[Row]) -> None:
    base = {row["set"]: max(float(row["wer"]), 0.01) for row in rows if row["system"] == "independent"}
    points = [
        (row["system"], int(row["set"]), 100 * (1 - float(row["wer"]) / base[row["set"]]))
        for row in rows
        if row["system"] != "independent"
    ]
    draw_lines(axes, points, part, "tokens of each training word", "fewer errors than without context, %", log_x=True)


def draw_rates(axes: Axes, part: str, rows: list[Row]) -> None:
    rates, lows, highs = ([float(row[column] or "nan") for row in rows] for column in ("wer", "wer_low", "wer_high"))
    systems = [row["system"].replace(", ", ",\n") for row in rows]
    draw_bars(axes, systems, {part: rates}, part, "WER %", {part: (lows, highs)})


PARTS = {"words": isolated_words, "digits": digits, "tokens": tokens}


def main(experiment: Experiment) -> None:
    tables = {part: run(experiment) for part, run in PARTS.items() if experiment.wants(part)}
    with experiment.plot(len(tables), size=(6, 3.4)) as panels:
        for axes, (part, rows) in zip(panels, tables.items(), strict=True):
            (draw_gains if part == "tokens" else draw_rates)(axes, part, rows)
    experiment.write_results([{"part": part, **row} for part, rows in tables.items() for row in rows])


if __name__ == "__main__":
    run_experiment("vocabulary", main, list(PARTS))
