"""Ueda and Hattori: speaker-independent codebooks, and discrete HMMs with hard and fuzzy quantisation.

Their figures 1-3 and table 3, on 8 women and 8 men of LibriSpeech. The consonants are cut out by our own alignments,
so they are model-labelled. The part `systems` has the recipe's own models on codebooks, on held-out speakers of AN4.
"""

import dataclasses
import itertools
import time
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kikitori.api.system import System
from kikitori.base.arrays import Array
from kikitori.base.options import Schedule
from kikitori.decode.graph_store import Grammar
from kikitori.decode.systems import CODEBOOK_SYSTEMS
from kikitori.driver.context import StageContext
from kikitori.driver.workdir import WorkDir
from kikitori.experiments.harness import Experiment, Row, decode_into, error_rows, read_result, run_experiment
from kikitori.features.cepstra import static_features
from kikitori.features.frontend import FrontEnd
from kikitori.features.spectrum import frame_seconds
from kikitori.hmm.align import divide_evenly
from kikitori.hmm.codebook import Codebook, Measure
from kikitori.hmm.labels import phone_spans
from kikitori.hmm.model import Model
from kikitori.hmm.storage import load_model
from kikitori.hmm.streams import Streams
from kikitori.io.ark import read_at, write_ark
from kikitori.io.audio import Clip, read_clip
from kikitori.io.datadir import data_dir_of, read_data_dir, read_label_tables, write_data_dir
from kikitori.io.files import write_lines
from kikitori.io.nbest import read_nbest
from kikitori.jobs.runner import InlineJobs
from kikitori.lang.lexicon import BEGIN, SILENCE_ID, Pronunciation, load_lexicon, make_lexicon
from kikitori.methods.codebooks import discrete
from kikitori.methods.codebooks.training import grow_codebooks, pooled_codewords, train_codebook
from kikitori.report.plots import draw_lines, panels, save_figure
from kikitori.score.significance import interval, resampled_rates
from kikitori.train.dataset import Item, batched, load_dataset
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
STEPS = (6, 3, 1)  # one training utterance in so many
NAMES = {"wlr": "WLR", "power": "power", "euclidean": "delta cepstrum"}


class Speaker(NamedTuple):
    """Every other utterance is for training, and those between are for testing."""

    train: Array  # frames of speech for the codebooks
    sounds: Array  # for each of those, which third of which phone it is
    test: Array
    tokens: tuple[list[Item], list[Item]]  # the consonants


def analyse(items: Sequence[Item], clips: Sequence[Clip], aligned_by: Model, folder: Path) -> Speaker:
    front_end, topology = discrete.stream_front_end(), discrete.four_state_topology(len(SPOKEN.phones))
    ratio = frame_seconds(aligned_by.front_end.options) / frame_seconds(discrete.ANALYSIS)
    speech: tuple[list[Array], list[Array]] = ([], [])
    cuts, sounds = {}, []
    for number, (item, clip) in enumerate(zip(items, clips, strict=True)):
        frames = front_end.apply(
            static_features(read_clip(clip, discrete.ANALYSIS.sample_rate), discrete.ANALYSIS, item.key)
        )
        spans = phone_spans(aligned_by.topology, next(read_at(filter(None, [item.alignment]), "integers")))
        parts = np.split(frames, np.round(spans.starts[1:] * ratio).astype(int))
        spoken = [(part, phone) for part, phone in zip(parts, spans.phones, strict=True) if phone != SILENCE_ID]
        if sum(map(len, speech[number % 2])) < CODEBOOK_FRAMES:
            speech[number % 2].extend(part for part, _ in spoken)
            sounds += [] if number % 2 else [3 * p + 3 * np.arange(len(own)) // max(len(own), 1) for own, p in spoken]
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
    return Speaker(train, np.concatenate(sounds)[:CODEBOOK_FRAMES], test, tokens)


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


def mapped(model: Model, source: Speaker, target: Speaker, codebooks: tuple[Codebook, ...]) -> Model:
    """The source speaker's model on the target's codebooks, by how often their codewords stand for the same sound."""
    old = model.emissions
    assert isinstance(old, Streams)
    new, sounds = (
        Streams.uniform(codebooks, old.pdf_count, old.neighbours),
        max(source.sounds.max(), target.sounds.max()),
    )
    counts = [np.zeros((sounds + 1, own.size)) for own in (old, new)]
    for table, streams, speaker in zip(counts, (old, new), (source, target), strict=True):
        codes = streams.encode(speaker.train)
        np.add.at(table, (speaker.sounds[:, None, None], codes.codewords), codes.values)
    together = (counts[1] / np.maximum(counts[1].sum(axis=1, keepdims=True), 1e-9)).T @ counts[0] + 1e-9
    blocks = zip(itertools.pairwise(new.offsets), itertools.pairwise(old.offsets), strict=True)
    weights = [(own := together[a:b, c:d]) / own.sum(axis=0) @ old.weights[c:d] for (a, b), (c, d) in blocks]
    return dataclasses.replace(model, emissions=dataclasses.replace(new, weights=np.vstack(weights).astype(np.float32)))


def train(stage: StageContext, codebooks: tuple[Codebook, ...], tokens: list[Item], fuzzy: bool) -> Model:
    front_end = FrontEnd(discrete.ANALYSIS, 0, np.eye(sum(own.centres.shape[1] for own in codebooks)))
    trainer = dataclasses.replace(stage.trainer("consonants", factors=False), lexicon=SPOKEN)
    model = discrete.untrained_model(SPOKEN.phones, front_end, codebooks, fuzzy)
    return trainer.train(model, batched(discrete.ANALYSIS, tokens), Schedule(5, 1, 0, 1))[0]


def rank(heard: Sequence[str], right: str) -> float:
    """From 0. An answer that is not in the list has no rank, however short the list is."""
    return heard.index(right) if right in heard else np.inf


def ranks_of(stage: StageContext, model: Model, test: list[Item]) -> list[float]:
    decode = decode_into(stage, model, Grammar("word_list", HEARD, Path()), batched(discrete.ANALYSIS, test))
    lists = read_nbest(decode / "nbest.txt")
    return [rank([e.words[0] for e in lists.get(i.key, ())], UNITS[SPOKEN.words[i.words[0]]]) for i in test]


def recognition(
    stage: StageContext, speakers: Sequence[Speaker], codebooks: dict[Measure, list[list[Quantiser]]]
) -> list[Row]:
    """Three men and one woman are left out in turn, as in the paper. Another man's and woman's models are adapted."""

    def own_codebooks(index: int) -> tuple[Codebook, ...]:
        return tuple([q for q in codebooks[m][index] if len(q.counts) <= OWN_SIZES[m]][-1].codebook for m in codebooks)

    ranks: dict[tuple[str, str], dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for index in (0, 1, 2, len(speakers) - 1):
        speaker, others = speakers[index], [i for i in range(len(speakers)) if i != index]
        pooled = {m: pooled_codewords([own[i][-1] for i in others], weighted=True) for m, own in codebooks.items()}
        shared = tuple(
            train_codebook(vectors, m, SHARED_SIZES[m], weights).codebook for m, (vectors, weights) in pooled.items()
        )
        for trained in ("fuzzy", "hard"):
            fuzzy, tokens = trained == "fuzzy", [token for i in others for token in speakers[i].tokens[0]]
            models = [("independent", train(stage, shared, tokens, fuzzy))]
            models.append(("dependent", train(stage, own_codebooks(index), speaker.tokens[0], fuzzy)))
            for other in (3, len(speakers) - 2):
                theirs = train(stage, own_codebooks(other), speakers[other].tokens[0], fuzzy)
                models.append(("adapted", mapped(theirs, speakers[other], speaker, own_codebooks(index))))
            for (name, model), used in itertools.product(models, ("fuzzy", "hard")):
                ranks[trained, used][name] += ranks_of(
                    stage, discrete.quantised(model, used == "fuzzy"), speaker.tokens[1]
                )
    return [
        {"part": "recognition", "training": trained, "recognition": used, "tokens": len(own["independent"])}
        | {f"top_{n}": accuracy(own["independent"], n) for n in (1, 2, 3)}
        | {"speaker_dependent": accuracy(own["dependent"], 1), "speaker_adapted": accuracy(own["adapted"], 1)}
        for (trained, used), own in ranks.items()
    ]


def accuracy(ranks: Sequence[float], top: int) -> str:
    """In percent, with a 95% interval from resampling the tokens."""
    hits = np.less(ranks, top)
    low, high = interval(resampled_rates(hits[:, None], np.ones(len(hits))))
    return f"{100 * hits.mean():.1f} ({low:.1f}-{high:.1f})"


def systems(experiment: Experiment) -> list[Row]:
    """The recipe's systems on codebooks against exp/merged, from more and more of the training speech."""
    source = WorkDir(experiment.run("whole", "an4", {}, "--stop-stage", "0"))
    sets, rows = source.read_sets("sources"), []
    utterances = read_data_dir(source.data / sets.train).utterances
    held_out = sorted({own.speaker for own in utterances})[::4]
    write_data_dir(source.data / "held_out", data_dir_of([own for own in utterances if own.speaker in held_out]))
    write_lines(
        source.data / "words", (f"{e.word} {' '.join(e.phones)}" for e in load_lexicon(source.lang).pronunciations)
    )
    settings: dict[str, Any] = {"data.test": (source.data / "held_out",), "data.lexicon": source.data / "words"}
    settings |= {
        "data.train": source.data / "fewer",
        "data.lm": source.lang / "lm.arpa",
        "codebooks.systems": CODEBOOK_SYSTEMS,
    }
    settings |= {"sat.enabled": False, "mmi.enabled": False, "ensemble.enabled": False, "decode.systems": ("merged",)}
    for step in STEPS:
        write_data_dir(source.data / "fewer", data_dir_of([u for u in utterances if u.speaker not in held_out][::step]))
        with experiment.inside(experiment.run("systems", "", settings)) as stage:
            (test,), results, facts = stage.test_sets, [], []
            for name in ("merged", *CODEBOOK_SYSTEMS):
                results.append(read_result(name, test, stage.exp / name / f"decode_{test.name}"))
                decoder, started = System(stage.exp / name).decoder(InlineJobs()), time.process_time()
                decoder.decode(load_dataset(test), stage.fresh_folder("timed"))
                size, seconds = (stage.exp / name / "model.npz").stat().st_size, time.process_time() - started
                facts.append({"kilobytes": size // 1000, "seconds": f"{seconds:.1f}"})
            common = {"part": "systems", "minutes": f"{60 * stage.training_data().hours:.1f}"}
        rows += [common | row | more for row, more in zip(error_rows(results, ["merged"]), facts, strict=True)]
    return rows


def paper(experiment: Experiment) -> list[Row]:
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
    return rows


def main(experiment: Experiment) -> None:
    experiment.write_results(
        [row for run in (paper, systems) if experiment.wants(run.__name__) for row in run(experiment)]
    )


if __name__ == "__main__":
    run_experiment("codebooks", main, ("paper", "systems"))
