"""Hattori and Yamada: units with the longest context that the training vocabulary has too.

Their table 2 on isolated Japanese words, among 5,000; and their table 3 on digits, cut out of the speech of AN4
speakers who are not trained on. The cuts are model-labelled.
"""

import time
from pathlib import Path
from typing import Any

import numpy as np

from kikitori.api.aligning import align_all
from kikitori.api.results import Transcript
from kikitori.api.speech import Speech
from kikitori.api.system import System
from kikitori.experiments.harness import Experiment, Row, error_rows, read_result, run_experiment
from kikitori.hmm.storage import load_model
from kikitori.io.datadir import Utterance, data_dir_of, read_data_dir, write_data_dir
from kikitori.io.files import write_lines
from kikitori.io.text import read_transcripts
from kikitori.lang.lexicon import load_lexicon
from kikitori.methods.vocabulary.assembly import assemble_model
from kikitori.methods.vocabulary.positions import load_positions
from kikitori.methods.vocabulary.units import in_units, unit_kind
from kikitori.methods.vocabulary.word_lists import read_vocabulary
from kikitori.report.plots import draw_bars, panels, save_figure

VOCABULARY_SIZE = 5000
DIGITS = ("ZERO", "ONE", "TWO", "THREE", "FOUR", "FIVE", "SIX", "SEVEN", "EIGHT", "NINE")
PAPER = {"vocabulary.smoothing": 0, "vocabulary.min_samples": 1}
CONDITIONS: dict[str, dict[str, Any]] = {
    "independent": {"vocabulary.context": "none"},
    "neighbours": {"vocabulary.context": "neighbours", **PAPER},
    "word": {"vocabulary.context": "word", **PAPER},
    "neighbours, smoothed": {"vocabulary.context": "neighbours"},
    "word, smoothed": {"vocabulary.context": "word"},
}


def compare(experiment: Experiment, part: str, corpus: str, common: dict[str, Any]) -> list[Row]:
    results, facts = [], []
    for name, settings in CONDITIONS.items():
        with experiment.inside(experiment.run(part, corpus, common | settings)) as stage:
            (test,), options = stage.test_sets, stage.config.vocabulary
            results.append(read_result(name, test, stage.exp / "vocabulary" / f"decode_{test.name}"))
            started, kind = time.perf_counter(), unit_kind(stage.config.units.kind, stage.lexicon)
            words = in_units(read_vocabulary(Path(options.words), stage.lexicon), kind)
            samples = assemble_model(
                load_model(stage.exp / "units"), load_positions(stage.exp / "units"), words, kind, options
            ).samples
            seconds = f"{time.perf_counter() - started:.2f}"
        facts.append(
            {
                "words": len(words.vocabulary),
                "units": len(samples),
                "samples": f"{np.mean(samples):.1f}",
                "seconds_to_build": seconds,
            }
        )
    rows = error_rows(results, against=["independent"])
    return [
        {"part": part} | row | {"accuracy": f"{100 - float(row['wer']):.2f}"} | more
        for row, more in zip(rows, facts, strict=True)
    ]


def isolated_words(experiment: Experiment) -> list[Row]:
    work = experiment.run("words", "japanese-words", {}, "--stop-stage", "0")
    tested = sorted({word for words in read_transcripts(work / "data/test/text").values() for word in words})
    others = np.random.default_rng(0).permutation(load_lexicon(work / "data/lang").vocabulary).tolist()
    write_lines(work / "vocabulary.txt", list(dict.fromkeys([*tested, *others]))[:VOCABULARY_SIZE])
    return compare(experiment, "words", "japanese-words", {"vocabulary.words": work / "vocabulary.txt"})


def digits(experiment: Experiment) -> list[Row]:
    """Every fourth training speaker joins the test speakers, who alone say too few digits."""
    source = experiment.run("an4", "an4", {}, "--stop-stage", "0") / "data"
    train, test = (read_data_dir(source / name).utterances for name in ("train", "test"))
    held_out = sorted({utterance.speaker for utterance in train})[::4]
    test += [utterance for utterance in train if utterance.speaker in held_out]
    write_data_dir(source / "fewer", data_dir_of([u for u in train if u.speaker not in held_out]))
    write_lines(
        source / "lexicon.txt", (f"{e.word} {' '.join(e.phones)}" for e in load_lexicon(source / "lang").pronunciations)
    )
    common = {
        "data.train": source / "fewer",
        "data.lexicon": source / "lexicon.txt",
        "vocabulary.words": source / "digits.txt",
    }
    write_lines(source / "digits.txt", DIGITS)
    with experiment.inside(experiment.run("digits", "", common, "--stop-stage", "3")) as stage:
        speech = [Speech(u.key, u.speaker, u.clip, u.words) for u in test]
        aligned = align_all(System(stage.exp / "tri"), speech, stage.jobs, stage.fresh_folder("cuts") / "work")
    cuts = [
        Utterance(f"{u.key}-{n}", u.speaker, (word.label,), u.clip._replace(start=word.start, end=word.end))
        for u in test
        if isinstance(own := aligned[u.key], Transcript)
        for n, word in enumerate(own.words)
        if word.label.upper() in DIGITS
    ]
    write_data_dir(source / "digits", data_dir_of(cuts))
    return compare(experiment, "digits", "", common | {"data.test": (source / "digits",)})


def main(experiment: Experiment) -> None:
    parts = {"words": isolated_words(experiment), "digits": digits(experiment)}
    figure, axes = panels(len(parts), size=(6, 3.4))
    for own, (name, rows) in zip(axes, parts.items(), strict=True):
        rates, lows, highs = ([float(row[column]) for row in rows] for column in ("wer", "wer_low", "wer_high"))
        draw_bars(
            own,
            [row["system"].replace(", ", ",\n") for row in rows],
            {name: rates},
            name,
            "WER %",
            {name: (lows, highs)},
        )
    save_figure(figure, experiment.folder / "plot.png")
    experiment.write_results([row for rows in parts.values() for row in rows])


if __name__ == "__main__":
    run_experiment("vocabulary", main)
