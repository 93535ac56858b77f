"""Ueda and Hattori's figures 1 to 3 and table 3: the distortion of codebooks, and discrete HMMs for six consonants."""

import dataclasses
import itertools
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array
from kikitori.base.options import Schedule
from kikitori.decode.graph_store import Grammar
from kikitori.experiments.consonant_data import CONSONANT_LEXICON, UNIT_LEXICON, UNITS, Sample, Talker, choose_talkers
from kikitori.experiments.runs import Run
from kikitori.experiments.tables import Row
from kikitori.experiments.workbench import Workbench, workbench
from kikitori.features.frontend import FrontEnd
from kikitori.hmm.codebook import Codebook, Measure
from kikitori.hmm.model import Model
from kikitori.hmm.streams import Streams
from kikitori.io.nbest import read_nbest
from kikitori.methods.codebooks.discrete import ANALYSIS, STREAMS, quantised, untrained_model
from kikitori.methods.codebooks.training import grow_codebooks, pooled_codewords, train_codebook
from kikitori.score.significance import interval, resampled_rates
from kikitori.train.dataset import Item, batched
from kikitori.train.lbg import Quantiser

_STREAM_NAMES = {"wlr": "WLR", "power": "power", "euclidean": "delta cepstrum"}
_FIRST_STAGE_SIZE = 256
_LARGEST_SIZES = {"wlr": 1024, "power": 256, "euclidean": 1024}
_DEPENDENT_SIZES = {"wlr": 256, "power": 64, "euclidean": 256}
_INDEPENDENT_SIZES = {"wlr": 1024, "power": 64, "euclidean": 256}
_TESTED, _ADAPTED_FROM = (0, 1, 2, -1), (3, -2)  # three men and a woman, as in the paper; another man and woman
_FULL_SEARCH = {"decode.beam": 1e4, "decode.lattice_beam": 1e4, "decode.lm_weight": 10, "decode.nbest": 3}


class _Grown(NamedTuple):
    quantiser: Quantiser
    distortion: float  # on other speech
    seconds: float  # of one core, with those of the smaller sizes

    @property
    def size(self) -> int:
        return len(self.quantiser.counts)


def compare_codebooks(run: Run) -> list[Row]:
    """The rows of the parts `distortion` and `recognition`. After stage 4, on a training set with spk2gender."""
    with workbench(run, {**_FULL_SEARCH, "train.method": "baum_welch"}) as bench:
        talkers = choose_talkers(bench)
        rows, first_stages = [], {}
        for measure in STREAMS:
            stream_rows, first_stages[measure] = _distortions(bench, talkers, measure)
            rows += stream_rows
        return rows + _recognition(bench, talkers, first_stages)


def _grow(measure: Measure, size: int, vectors: Array, weights: Array | None, test: Array) -> list[_Grown]:
    started = time.process_time()
    timed = [(grown, time.process_time() - started) for grown in grow_codebooks(vectors, measure, size, weights)]
    return [_Grown(grown, float(grown.codebook.nearest(test)[1].mean()), seconds) for grown, seconds in timed]


def _distortions(bench: Workbench, talkers: Sequence[Talker], measure: Measure) -> tuple[list[Row], list[list[_Grown]]]:
    """Also returns each talker's codebooks, by size."""
    train = [talker.train.frames[:, STREAMS[measure]] for talker in talkers]
    test = [talker.test.frames[:, STREAMS[measure]] for talker in talkers]
    jobs, log = bench.context.jobs, bench.scratch / "log" / measure
    shared: dict[str, object] = {"measure": measure, "size": _FIRST_STAGE_SIZE, "weights": None}
    first_stage = jobs.map(log, _grow, [{"vectors": a, "test": b, **shared} for a, b in zip(train, test, strict=True)])
    largest = [sizes[-1].quantiser for sizes in first_stage]
    methods = {
        "one stage": (np.concatenate(train), None),
        "two stages, weighted": pooled_codewords(largest, weighted=True),
        "two stages, unweighted": pooled_codewords(largest, weighted=False),
    }
    shared = {"measure": measure, "size": _LARGEST_SIZES[measure], "test": np.concatenate(test)}
    curves = jobs.map(log, _grow, [{"vectors": v, "weights": w, **shared} for v, w in methods.values()])

    def row(method: str, grown: Sequence[_Grown], seconds_before: float = 0.0) -> Row:
        return {
            "part": "distortion",
            "stream": _STREAM_NAMES[measure],
            "method": method,
            "size": grown[0].size,
            "distortion": f"{np.mean([codebook.distortion for codebook in grown]):.5g}",
            "seconds": f"{seconds_before + sum(codebook.seconds for codebook in grown):.1f}",
        }

    first_seconds = sum(sizes[-1].seconds for sizes in first_stage)
    rows = []
    for method, curve in zip(methods, curves, strict=True):
        rows += [row(method, [grown], 0 if method == "one stage" else first_seconds) for grown in curve]
    return rows + [row("speaker-dependent", of_size) for of_size in zip(*first_stage, strict=False)], first_stage


def _recognition(
    bench: Workbench, talkers: Sequence[Talker], first_stages: Mapping[Measure, Sequence[Sequence[_Grown]]]
) -> list[Row]:
    """Each tested talker is left out of the speaker-independent codebooks and models."""

    def dependent_codebooks(talker: int) -> tuple[Codebook, ...]:
        fitting = ([g for g in grown[talker] if g.size <= _DEPENDENT_SIZES[m]] for m, grown in first_stages.items())
        return tuple(sizes[-1].quantiser.codebook for sizes in fitting)

    def independent_codebook(measure: Measure, others: Sequence[int]) -> Codebook:
        vectors, weights = pooled_codewords([first_stages[measure][i][-1].quantiser for i in others], weighted=True)
        return train_codebook(vectors, measure, _INDEPENDENT_SIZES[measure], weights).codebook

    ranks: dict[tuple[str, str], dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for tested in _TESTED:
        talker, codebooks = talkers[tested], dependent_codebooks(tested)
        others = [i for i, other in enumerate(talkers) if other is not talker]
        independent = tuple(independent_codebook(measure, others) for measure in first_stages)
        pooled = [token for i in others for token in talkers[i].train.consonants]
        for training in ("fuzzy", "hard"):
            models = [
                ("independent", _train(bench, independent, pooled, training)),
                ("dependent", _train(bench, codebooks, talker.train.consonants, training)),
            ]
            for source in _ADAPTED_FROM:
                model = _train(bench, dependent_codebooks(source), talkers[source].train.consonants, training)
                models.append(("adapted", _mapped(model, talkers[source].train, talker.train, codebooks)))
            for (kind, model), used in itertools.product(models, ("fuzzy", "hard")):
                ranks[training, used][kind] += _ranks(bench, quantised(model, used == "fuzzy"), talker.test.consonants)
    return [
        {"part": "recognition", "training": training, "recognition": used, "tokens": len(of["independent"])}
        | {f"top_{top}": accuracy(of["independent"], top) for top in (1, 2, 3)}
        | {f"speaker_{kind}": accuracy(of[kind], 1) for kind in ("dependent", "adapted")}
        for (training, used), of in ranks.items()
    ]


def _train(bench: Workbench, codebooks: tuple[Codebook, ...], tokens: list[Item], quantisation: str) -> Model:
    front_end = FrontEnd(ANALYSIS, 0, np.eye(sum(codebook.centres.shape[1] for codebook in codebooks)))
    model = untrained_model(UNIT_LEXICON.phones, front_end, codebooks, quantisation == "fuzzy")
    return bench.trainer("consonants", UNIT_LEXICON).train(model, batched(ANALYSIS, tokens), Schedule(5, 1, 0, 1))[0]


def _mapped(model: Model, source: Sample, target: Sample, codebooks: tuple[Codebook, ...]) -> Model:
    """The source's model on the target's codebooks, by how often their codewords stand for the same sound."""
    old = model.emissions
    assert isinstance(old, Streams)
    new = Streams.uniform(codebooks, old.pdf_count, old.neighbours)

    def counts(streams: Streams, sample: Sample) -> Array:
        """(sounds, codewords)"""
        table = np.zeros((max(source.sounds.max(), target.sounds.max()) + 1, streams.size))
        codes = streams.encode(sample.frames)
        np.add.at(table, (sample.sounds[:, None, None], codes.codewords), codes.values)
        return table

    heard = counts(new, target)
    together = (heard / np.maximum(heard.sum(axis=1, keepdims=True), 1e-9)).T @ counts(old, source) + 1e-9
    weights = []
    for rows, columns in zip(itertools.pairwise(new.offsets), itertools.pairwise(old.offsets), strict=True):
        stream = together[slice(*rows), slice(*columns)]
        weights.append(stream / stream.sum(axis=0) @ old.weights[slice(*columns)])
    return dataclasses.replace(model, emissions=dataclasses.replace(new, weights=np.vstack(weights).astype(np.float32)))


def _ranks(bench: Workbench, model: Model, tokens: list[Item]) -> list[float]:
    decode = bench.decode(model, Grammar("word_list", CONSONANT_LEXICON, Path()), batched(ANALYSIS, tokens))
    heard = {key: [entry.words[0] for entry in nbest] for key, nbest in read_nbest(decode / "nbest.txt").items()}
    return [rank(heard.get(token.key, ()), UNITS[UNIT_LEXICON.words[token.words[0]]]) for token in tokens]


def rank(heard: Sequence[str], right: str) -> float:
    """From 0. An answer that is not in the list has no rank, however short the list is."""
    return heard.index(right) if right in heard else np.inf


def accuracy(ranks: Sequence[float], top: int) -> str:
    """In percent, with a 95% interval from resampling the tokens."""
    hits = np.less(ranks, top)
    low, high = interval(resampled_rates(hits[:, None], np.ones(len(hits))))
    return f"{100 * hits.mean():.1f} ({low:.1f}-{high:.1f})"
