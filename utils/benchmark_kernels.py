#!/usr/bin/env python3
"""Time Gaussian scoring and search on one core: utils/benchmark_kernels.py WORK

WORK is a finished run. Scoring is compared with the machine's float32 matrix product, and search with
kaldi-decoder on the same graph, scores and beam. Needs the test packages.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import kaldi_decoder
import kaldifst
import numpy as np
from threadpoolctl import threadpool_limits

from kikitori.base.arrays import Array
from kikitori.config.settings import load_config
from kikitori.decode.fst import FST_ARC, Transducer, to_kaldifst
from kikitori.decode.graph_store import Grammar, graph_for, load_graph
from kikitori.decode.lattice import Weights
from kikitori.decode.word_links import word_boundaries, word_lattice
from kikitori.driver.console import command
from kikitori.driver.workdir import WorkDir
from kikitori.hmm.graph import Graph
from kikitori.hmm.mixtures import Mixtures
from kikitori.hmm.scores import all_log_likelihoods, mixture_scores, table_scores
from kikitori.hmm.search import Beams, search
from kikitori.hmm.storage import load_model
from kikitori.io.ark import read_scp
from kikitori.jobs.runner import Jobs
from kikitori.lang.lexicon import load_lexicon
from kikitori.train.dataset import load_dataset


def best_time(action: Callable[[], Any]) -> tuple[float, Any]:
    times = []
    for _ in range(3):
        started = time.perf_counter()
        result = action()
        times.append(time.perf_counter() - started)
    return min(times), result


def time_scoring(mixtures: Mixtures, features: Array) -> None:
    count = len(features) * len(mixtures.members)
    expanded = np.column_stack([features, features**2, np.ones(len(features))]).astype(np.float32)
    parameters = np.ones((expanded.shape[1], len(mixtures.members)), np.float32)
    blocks = np.array_split(expanded, max(1, len(features) // 256))
    product, _ = best_time(lambda: sum((block @ parameters).size for block in blocks))
    ours, _ = best_time(lambda: all_log_likelihoods(mixture_scores(mixtures, features)))
    gigaflops = 2e-9 * count * len(parameters) / product
    print(f"Nanoseconds for one Gaussian on one frame, in {mixtures.dimension} dimensions:")
    print(f"  matrix product alone       {product / count * 1e9:6.2f}  ({gigaflops:.0f} GFLOP/s)")
    print(f"  Kikitori, with log-sum-exp {ours / count * 1e9:6.2f}")


def as_fst(graph: Graph) -> Any:
    arcs = np.empty(len(graph.arcs), FST_ARC)
    arcs["input"], arcs["output"] = graph.arcs["pdf"] + 1, graph.arcs["word"]
    arcs["cost"], arcs["target"] = graph.arcs["cost"], graph.arcs["target"]
    sources = np.repeat(np.arange(len(graph.states) - 1), np.diff(graph.states["first"]))
    return kaldifst.StdConstFst(to_kaldifst(Transducer(sources, arcs, graph.states["final"][:-1], graph.start)))


def time_search(graph: Graph, tables: list[Array], beams: Beams, boundaries: Any) -> None:
    fst = as_fst(graph)
    peer = kaldi_decoder.FasterDecoder(fst, kaldi_decoder.FasterDecoderOptions(beams.beam, beams.max_active))
    decodables = [kaldi_decoder.DecodableCtc(table * np.float32(beams.acoustic_scale)) for table in tables]
    scores = [table_scores(table) for table in tables]

    def theirs(decodable: Any) -> list[int]:
        peer.decode(decodable)
        return list(kaldifst.get_linear_symbol_sequence(peer.get_best_path()[1])[2])

    def ours(frames: Any) -> list[int]:
        trellis = search(graph, frames, beams)
        lattice = word_lattice(trellis, boundaries, beams) if trellis else None
        return lattice.best_words(Weights(1 / beams.acoustic_scale)).tolist() if lattice else []

    frames = sum(map(len, tables))
    their_time, their_words = best_time(lambda: list(map(theirs, decodables)))
    our_time, our_words = best_time(lambda: list(map(ours, scores)))
    same = sum(a == b for a, b in zip(their_words, our_words, strict=True))
    print(f"Microseconds of search a frame, {len(graph.arcs):,} arcs, beam {beams.beam:g}, {beams.max_active} active:")
    print(f"  kaldi-decoder, best path   {their_time / frames * 1e6:6.1f}")
    print(f"  Kikitori, with a lattice   {our_time / frames * 1e6:6.1f}  (same words in {same} of {len(tables)})")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("work", type=Path)
    work = WorkDir(parser.parse_args().work)
    threadpool_limits(1)
    with command():
        options, test = load_config([work.run_config]).decode, work.read_sets().test[0]
        model, data = load_model(work.exp / "final"), load_dataset(work.data / test)
        if model.unadapted:
            data = data.with_transforms(read_scp(work.exp / "final" / f"decode_{test}" / "trans.scp"))
        with Jobs(1) as jobs:
            grammar = Grammar("lm", load_lexicon(work.exp / "ali"), work.lang / "lm.arpa")
            graph = load_graph(graph_for(model, grammar, work.exp / "graphs", jobs))
        features = [next(batch.utterances(model.front_end))[2] for batch in data.batches[:16]]
        time_scoring(model.mixtures, np.concatenate(features)[:4096])
        tables = [all_log_likelihoods(mixture_scores(model.mixtures, frames)) for frames in features]
        beams = Beams(options.beam, options.lattice_beam, options.max_active, 1 / options.lm_weight)
        time_search(graph, tables, beams, word_boundaries(model.topology))


if __name__ == "__main__":
    main()
