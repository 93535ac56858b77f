"""Hattori and Yamada: units with the longest context that the training vocabulary has too.

Their table 2 on isolated Japanese words, among 5,000; and their table 3 on digits, cut out of the speech of AN4
speakers who are not trained on. The part `tokens` cuts words out of LibriSpeech, and varies how often each training
word is spoken. The cuts are model-labelled.
"""

import dataclasses
import time
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from kikitori.api.aligning import align_all
from kikitori.api.new_graphs import use_vocabulary
from kikitori.api.results import Transcript
from kikitori.api.system import System
from kikitori.decode.graph_store import Grammar
from kikitori.decode.systems import last_of_chain
from kikitori.experiments.harness import (
    Experiment,
    Row,
    decode_into,
    defaults_again,
    error_rows,
    read_result,
    run_experiment,
    transcribe_set,
)
from kikitori.hmm.labels import phone_spans, word_spans
from kikitori.hmm.model import Model
from kikitori.hmm.storage import load_model
from kikitori.io.ark import read_at, write_ark
from kikitori.io.datadir import Utterance, data_dir_of, read_data_dir, write_data_dir
from kikitori.io.files import write_lines
from kikitori.io.store import write_json
from kikitori.io.text import read_transcripts
from kikitori.lang.lexicon import UNKNOWN_WORD_ID, load_lexicon, make_lexicon
from kikitori.methods.vocabulary.assembly import assemble_model
from kikitori.methods.vocabulary.base_model import train_base_model
from kikitori.methods.vocabulary.positions import collect_positions, load_positions
from kikitori.methods.vocabulary.units import in_units, unit_kind
from kikitori.methods.vocabulary.word_lists import read_vocabulary
from kikitori.report.plots import draw_bars, draw_lines, panels, save_figure
from kikitori.score.results import Result
from kikitori.score.scoring import utterance_errors
from kikitori.train.dataset import Dataset, Item, load_dataset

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
    plain = {key: value for key, value in defaults_again("vocabulary").items() if not key.startswith("decode.")}
    plain |= {"decode.final": "auto", "ensemble.enabled": False, "augment.made": (), "vocabulary.automatic": False}
    plain |= {"vocabulary.words": "", "decode.lm_weight": 15}
    with experiment.inside(experiment.run(f"{part}_ordinary", corpus, common | plain, "--stop-stage", "7")) as stage:
        system, (test,) = System(stage.exp / last_of_chain(stage.exp)), stage.test_sets
        write_json(system.folder / "decode.json", "decoding options", vars(stage.config.decode))
        use_vocabulary(system, Path(options.words), "", stage.jobs, stage.fresh_folder("listed"))
        results.append(transcribe_set(stage, "ordinary model", system, test))
    rows = error_rows(results, against=["independent", "ordinary model"])
    return [
        {"part": part} | row | {"accuracy": f"{100 - float(row['wer']):.2f}"} | more
        for row, more in zip(rows, [*facts, {}], strict=True)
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
        "units.kind": "diphones",
    }
    known = load_lexicon(source / "lang").vocabulary
    wanted = [word for word in known if word.upper() in DIGITS] or known[: len(DIGITS)]  # for a trial on another corpus
    write_lines(source / "digits.txt", wanted)
    with experiment.inside(experiment.run("digits", "", common, "--stop-stage", "3")) as stage:
        aligned = align_all(System(stage.exp / "tri"), test, stage.jobs, stage.fresh_folder("cuts") / "work")
    cuts = [
        Utterance(f"{u.key}-{n}", u.speaker, (word.label,), u.clip._replace(start=word.start, end=word.end))
        for u in test
        if isinstance(own := aligned[u.key], Transcript)
        for n, word in enumerate(own.words)
        if word.label in wanted
    ]
    write_data_dir(source / "digits", data_dir_of(cuts))
    return compare(experiment, "digits", "", common | {"data.test": (source / "digits",)})


def cut_words(data: Dataset, model: Model, folder: Path) -> list[Item]:
    """Each word of the aligned utterances as an item of its own."""
    items, cuts = [item for item in data.items if item.alignment], {}
    stored = zip(read_at(i.features for i in items), read_at(data.alignments.values(), "integers"), strict=True)
    for item, (static, labels) in zip(items, stored, strict=True):
        spans = phone_spans(model.topology, labels)
        for number, (word, (first, last)) in enumerate(zip(item.words, word_spans(spans), strict=True)):
            frames = slice(spans.starts[first], spans.starts[last] + spans.lengths[last])
            if word != UNKNOWN_WORD_ID:
                cuts[f"{item.key}-{number}"] = (item, word, static[frames], labels[frames])
    features = write_ark(folder / "feats.ark", ((key, own[2]) for key, own in cuts.items()))
    places = write_ark(folder / "ali.ark", ((key, own[3]) for key, own in cuts.items()))
    return [
        item._replace(key=key, frames=len(static), words=(word,), features=features[key], alignment=places[key])
        for key, (item, word, static, _) in cuts.items()
    ]


def tokens(experiment: Experiment) -> list[Row]:
    """Training words are those that are spoken often enough; test words are others, by other speakers."""
    results, random = [], np.random.default_rng(0)
    with experiment.inside(experiment.run("tokens", "librispeech", {}, "--stop-stage", "4")) as stage:
        ali, lexicon, folder = load_model(stage.exp / "ali"), stage.lexicon, stage.fresh_folder("cuts") / "work"
        data, spoken = stage.training_data(), defaultdict(list)
        for item in cut_words(data, ali, folder / "train"):
            spoken[item.words].append(item)
        common = sorted(spoken, key=lambda word: -len(spoken[word]))[: len(spoken) * 2 // 3]
        trained = {
            w: [spoken[w][i] for i in random.permutation(len(spoken[w]))]
            for w in common
            if len(spoken[w]) >= TOKENS[-1]
        }
        heard = stage.trainer("aligned", factors=False).align(load_dataset(stage.test_sets[0], lexicon), ali)
        test = data.subset(item for item in cut_words(heard, ali, folder / "test") if item.words not in trained)
        said = {item.key: [lexicon.words[item.words[0]]] for item in test.items}
        listed = {word for (word,) in said.values()}
        words = make_lexicon([entry for entry in lexicon.pronunciations if entry.word in listed], 0.5)
        for count in TOKENS:
            trainer, chosen = (
                stage.trainer("units", factors=False),
                [i for own in trained.values() for i in own[:count]],
            )
            base, aligned = train_base_model(trainer, data.subset(chosen), ali.topology, stage.config.units)
            stats = collect_positions(trainer, base, aligned)
            for name in ("independent", "neighbours", "neighbours, smoothed"):
                changes = {key.removeprefix("vocabulary."): value for key, value in CONDITIONS[name].items()}
                options = dataclasses.replace(stage.config.vocabulary, **changes)
                model, units, _ = assemble_model(base, stats, words, "phones", options)
                decode = decode_into(stage, model, Grammar("word_list", units, Path()), test)
                errors = utterance_errors(said, read_transcripts(decode / "hyp.txt"))
                results.append(Result(name, str(count), errors, speakers={i.key: i.speaker for i in test.items}))
    sizes = {"training_words": len(trained), "words": len(listed), "test_tokens": len(said)}
    return [{"part": "tokens", **row, **sizes} for row in error_rows(results, against=["independent"])]


def draw_gains(axes: Axes, rows: list[Row]) -> None:
    base = {row["set"]: max(float(row["wer"]), 0.01) for row in rows if row["system"] == "independent"}
    series = {
        name: (TOKENS, [100 * (1 - float(row["wer"]) / base[row["set"]]) for row in rows if row["system"] == name])
        for name in dict.fromkeys(row["system"] for row in rows if row["system"] != "independent")
    }
    draw_lines(axes, series, "tokens", "tokens of each training word", "fewer errors than without context, %", True)


def draw_rates(axes: Axes, rows: list[Row]) -> None:
    rates, lows, highs = ([float(row[column]) for row in rows] for column in ("wer", "wer_low", "wer_high"))
    name, systems = rows[0]["part"], [row["system"].replace(", ", ",\n") for row in rows]
    draw_bars(axes, systems, {name: rates}, name, "WER %", {name: (lows, highs)})


PARTS = {"words": isolated_words, "digits": digits, "tokens": tokens}


def main(experiment: Experiment) -> None:
    parts = {name: run(experiment) for name, run in PARTS.items() if experiment.wants(name)}
    figure, axes = panels(len(parts), size=(6, 3.4))
    for own, (name, rows) in zip(axes, parts.items(), strict=True):
        (draw_gains if name == "tokens" else draw_rates)(own, rows)
    save_figure(figure, experiment.folder / "plot.png")
    experiment.write_results([row for rows in parts.values() for row in rows])


if __name__ == "__main__":
    run_experiment("vocabulary", main, list(PARTS))
