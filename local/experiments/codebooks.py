"""Ueda and Hattori: speaker-independent codebooks, and discrete HMMs with hard and fuzzy quantisation.

Their figures 1-3 and table 3, on 8 women and 8 men of LibriSpeech. The consonants are cut out by our own alignments,
so they are model-labelled.
"""

import dataclasses
import itertools
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kikitori.arrays import Array
from kikitori.decode.graph_store import Grammar
from kikitori.driver.context import StageContext
from kikitori.experiments.harness import Experiment, Row, decode_into, run_experiment
from kikitori.features.cepstra import static_features
from kikitori.features.frontend import FrontEnd
from kikitori.features.spectrum import frame_seconds
from kikitori.hmm.align import divide_evenly
from kikitori.hmm.codebook import Codebook, Measure
from kikitori.hmm.labels import phone_spans
from kikitori.hmm.model import Model
from kikitori.hmm.storage import load_model
from kikitori.io.ark import read_at, write_ark
from kikitori.io.audio import Clip, read_clip
from kikitori.io.datadir import read_data_dir, read_label_tables
from kikitori.io.nbest import read_nbest
from kikitori.lang.lexicon import BEGIN, SILENCE_ID, Pronunciation, make_lexicon
from kikitori.methods.codebooks import discrete
from kikitori.methods.codebooks.training import grow_codebooks, pooled_codewords, train_codebook
from kikitori.options import Schedule
from kikitori.report.plots import draw_lines, panels, save_figure
from kikitori.train.dataset import Item, batched
from kikitori.train.lbg import Quantiser

CONSONANTS, STOPS = ("B", "D", "G", "M", "N", "NG"), ("B", "D", "G")
RARE = 1e-30  # the chance of a pause around a consonant that was cut out
UNITS = {
    unit: name for name in CONSONANTS for unit in ((f"{name}.initial", f"{name}.medial") if name in STOPS else (name,))
}
SPOKEN = make_lexicon([Pronunciation(unit, (unit,), 1, RARE) for unit in UNITS], RARE)
HEARD = make_lexicon([Pronunciation(name, (unit,), 1, RARE) for unit, name in UNITS.items()], RARE)
CODEBOOK_FRAMES = 15_000  # 45 s of speech for each speaker, about the paper's hundred words; and as much to evaluate
LARGEST: dict[Measure, int] = {"wlr": 1024, "power": 256, "euclidean": 1024}
OWN_SIZES: dict[Measure, int] = {"wlr": 256, "power": 64, "euclidean": 256}
SHARED_SIZES: dict[Measure, int] = {"wlr": 1024, "power": 64, "euclidean": 256}
NAMES = {"wlr": "WLR", "power": "power", "euclidean": "delta cepstrum"}


class Speaker(NamedTuple):
    train: Array  # frames of speech for the codebooks
    test: Array  # from later utterances
    tokens: tuple[list[Item], list[Item]]  # the consonants of every other utterance, and of those between


def analyse(items: Sequence[Item], clips: Sequence[Clip], aligned_by: Model, folder: Path) -> Speaker:
    front_end, topology = discrete.stream_front_end(), discrete.four_state_topology(len(SPOKEN.phones))
    ratio = frame_seconds(aligned_by.front_end.options) / frame_seconds(discrete.ANALYSIS)
    speech: tuple[list[Array], list[Array]] = ([], [])
    cuts = {}
    for number, (item, clip) in enumerate(zip(items, clips, strict=True)):
        frames = front_end.apply(
            static_features(read_clip(clip, discrete.ANALYSIS.sample_rate), discrete.ANALYSIS, item.key)
        )
        spans = phone_spans(aligned_by.topology, next(read_at(filter(None, [item.alignment]), "integers")))
        parts = np.split(frames, np.round(spans.starts[1:] * ratio).astype(int))
        wanted = min(CODEBOOK_FRAMES, ratio * sum(own.frames for own in items) / 4)
        speech[sum(map(len, speech[0])) >= wanted].extend(
            p for p, phone in zip(parts, spans.phones, strict=True) if phone != SILENCE_ID
        )
        for index, (part, phone, position) in enumerate(zip(parts, spans.phones, spans.positions, strict=True)):
            if (name := aligned_by.phones[phone].upper()) in CONSONANTS and len(part) >= 4:
                unit = name if name not in STOPS else f"{name}.{'initial' if position & BEGIN else 'medial'}"
                cuts[f"{item.key}-{index}"] = (number % 2, SPOKEN.word_ids[unit], part.copy())
    features = write_ark(folder / "feats.ark", ((key, part) for key, (_, _, part) in cuts.items()))
    arrays, labels = SPOKEN.arrays, {}
    for key, (_, word, part) in cuts.items():
        labels[key] = np.asarray(
            divide_evenly(topology, arrays.tokens[arrays.token_offsets[arrays.word_offsets[[word]]]], len(part))
        )
    alignments, unused = write_ark(folder / "ali.ark", labels.items()), next(iter(features.values()))
    tokens: tuple[list[Item], list[Item]] = ([], [])
    for key, (half, word, part) in cuts.items():
        tokens[half].append(Item(key, items[0].speaker, len(part), (word,), features[key], unused, alignments[key]))
    train, test = (np.concatenate(own)[:CODEBOOK_FRAMES] for own in speech)
    return Speaker(train, test, tokens)


def choose_speakers(stage: StageContext) -> dict[str, Speaker]:
    """The men first, then the women."""
    genders, data = read_label_tables(stage.train_set)["spk2gender"], stage.training_data()
    names = [name for sex in "mf" for name in sorted(s for s in genders if genders[s] == sex)[:8]]
    clips = {utterance.key: utterance.clip for utterance in read_data_dir(stage.train_set).utterances}
    folder, model, tasks = stage.fresh_folder("cuts"), load_model(stage.exp / "ali"), []
    for name in names:
        items = [item for item in data.items if item.speaker == name and item.alignment]
        tasks.append(
            {
                "items": items,
                "clips": [clips[i.key] for i in items],
                "aligned_by": model,
                "folder": folder / "work" / name,
            }
        )
    return dict(zip(names, stage.jobs.map(folder / "log" / "analyse", analyse, tasks), strict=True))


def grow(
    measure: Measure, size: int, vectors: Array, weights: Array | None, test: Array
) -> list[tuple[Quantiser, float, float]]:
    """At each size: the codebook, its distortion on `test`, and the processor seconds that it has taken so far."""
    found, started = [], time.process_time()
    for quantiser in grow_codebooks(vectors, measure, size, weights):
        found.append((quantiser, time.process_time() - started))
    return [(own, float(own.codebook.nearest(test)[1].mean()), seconds) for own, seconds in found]


def distortions(
    stage: StageContext, speakers: Sequence[Speaker], measure: Measure
) -> tuple[list[Row], list[list[Quantiser]]]:
    """Also returns each speaker's codebooks by size. The first stage is one job for each speaker."""
    columns, log = discrete.STREAMS[measure], stage.exp / "cuts" / "log" / measure
    tasks = [
        {"measure": measure, "size": 256, "vectors": s.train[:, columns], "weights": None, "test": s.test[:, columns]}
        for s in speakers
    ]
    own = stage.jobs.map(log, grow, tasks)
    first, first_seconds = [sizes[-1][0] for sizes in own], sum(sizes[-1][2] for sizes in own)
    methods = {
        "one stage": (np.concatenate([task["vectors"] for task in tasks]), None),
        "two stages, weighted": pooled_codewords(first, weighted=True),
        "two stages, unweighted": pooled_codewords(first, weighted=False),
    }
    shared = {"measure": measure, "size": LARGEST[measure], "test": np.concatenate([task["test"] for task in tasks])}
    grown = stage.jobs.map(log, grow, [{"vectors": v, "weights": w, **shared} for v, w in methods.values()])
    curves = {
        name: [(len(q.counts), d, s + first_seconds * (name != "one stage")) for q, d, s in sizes]
        for name, sizes in zip(methods, grown, strict=True)
    }
    curves["speaker-dependent"] = [
        (len(level[0][0].counts), float(np.mean([d for _, d, _ in level])), sum(s for _, _, s in level))
        for level in zip(*own, strict=False)
    ]
    rows = [
        {
            "part": "distortion",
            "stream": NAMES[measure],
            "method": name,
            "size": size,
            "distortion": f"{value:.5g}",
            "seconds": f"{seconds:.1f}",
        }
        for name, points in curves.items()
        for size, value, seconds in points
    ]
    return rows, [[quantiser for quantiser, _, _ in sizes] for sizes in own]


def recognise(
    stage: StageContext, codebooks: tuple[Codebook, ...], train: list[Item], test: list[Item]
) -> Iterator[tuple[Any, Array]]:
    """For each way of quantising in training and in recognition, the rank of the right answer for each token."""
    front_end = FrontEnd(discrete.ANALYSIS, 0, np.eye(sum(own.centres.shape[1] for own in codebooks)))
    for trained in ("fuzzy", "hard"):
        trainer = dataclasses.replace(stage.trainer("discrete", factors=False), lexicon=SPOKEN)
        model = discrete.untrained_model(SPOKEN.phones, front_end, codebooks, trained == "fuzzy")
        model, _ = trainer.train(model, batched(discrete.ANALYSIS, train), Schedule(5, 1, 0, 1))
        for used in ("fuzzy", "hard"):
            grammar, data = Grammar("word_list", HEARD, Path()), batched(discrete.ANALYSIS, test)
            lists = read_nbest(
                decode_into(stage, discrete.quantised(model, used == "fuzzy"), grammar, data) / "nbest.txt"
            )
            answers = [([e.words[0] for e in lists[item.key]], UNITS[SPOKEN.words[item.words[0]]]) for item in test]
            yield (trained, used), np.array([[*heard, right].index(right) for heard, right in answers])


def recognition(
    stage: StageContext, speakers: Sequence[Speaker], codebooks: dict[Measure, list[list[Quantiser]]]
) -> list[Row]:
    """Three men and one woman are left out in turn, as in the paper."""
    ranks: dict[Any, list[Array]] = {}
    for index in (0, 1, 2, len(speakers) - 1):
        others = [i for i in range(len(speakers)) if i != index]
        pooled = {m: pooled_codewords([own[i][-1] for i in others], weighted=True) for m, own in codebooks.items()}
        shared = tuple(
            train_codebook(vectors, m, SHARED_SIZES[m], weights).codebook for m, (vectors, weights) in pooled.items()
        )
        own = tuple([q for q in codebooks[m][index] if len(q.counts) <= OWN_SIZES[m]][-1].codebook for m in codebooks)
        cases = {
            "independent": (shared, [t for i in others for t in speakers[i].tokens[0]]),
            "dependent": (own, speakers[index].tokens[0]),
        }
        for name, (books, train) in cases.items():
            for ways, found in recognise(stage, books, train, speakers[index].tokens[1]):
                ranks.setdefault((name, *ways), []).append(found)
    return [
        {
            "part": "recognition",
            "training": trained,
            "recognition": used,
            "tokens": sum(map(len, ranks["independent", trained, used])),
        }
        | {
            f"top_{n}": f"{np.mean([100 * np.mean(own < n) for own in ranks['independent', trained, used]]):.1f}"
            for n in (1, 2, 3)
        }
        | {"speaker_dependent": f"{np.mean([100 * np.mean(own < 1) for own in ranks['dependent', trained, used]]):.1f}"}
        for trained, used in itertools.product(("fuzzy", "hard"), repeat=2)
    ]


def main(experiment: Experiment) -> None:
    work = experiment.run("run", "librispeech", {}, "--stop-stage", "4")
    wide = {
        "decode.beam": 1e4,
        "decode.lattice_beam": 1e4,
        "decode.lm_weight": 10,
        "decode.nbest": 3,
        "train.method": "baum_welch",
    }
    rows: list[Row] = []
    figure, axes = panels(len(discrete.STREAMS))
    with experiment.inside(work, wide) as stage:
        speakers, codebooks = list(choose_speakers(stage).values()), {}
        for own, measure in zip(axes, discrete.STREAMS, strict=True):
            part, codebooks[measure] = distortions(stage, speakers, measure)
            shown = itertools.groupby((row for row in part if row["size"] >= 16), lambda row: row["method"])
            series = {
                name: tuple(zip(*((r["size"], float(r["distortion"])) for r in group), strict=True))
                for name, group in shown
            }
            draw_lines(
                own,
                {name: (xs, ys) for name, (xs, ys) in series.items()},
                NAMES[measure],
                "codewords",
                "distortion",
                log_x=True,
            )
            own.set_yscale("log" if measure == "power" else "linear")
            rows += part
        rows += recognition(stage, speakers, codebooks)
    save_figure(figure, experiment.folder / "plot.png")
    experiment.write_results(rows)


if __name__ == "__main__":
    run_experiment("codebooks", main)
