"""From lattices to the files that users read: hyp.txt, ctm, n-best lists and confusion networks."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array
from kikitori.base.options import DecodeOptions
from kikitori.decode.consensus import ConfusionNetwork, confusion_network
from kikitori.decode.lattice import Lattice, Weights, lattice_path, read_lattices
from kikitori.decode.nbest import nbest
from kikitori.decode.spellings import WordNames
from kikitori.features.spectrum import frame_seconds
from kikitori.io.ctm import TimedWord, write_ctm
from kikitori.io.files import write_lines
from kikitori.io.text import write_table
from kikitori.jobs.runner import Jobs
from kikitori.lang.lexicon import NO_WORD
from kikitori.train.dataset import Dataset, Shard

Hypotheses = dict[str, list[TimedWord]]  # by utterance

_MIN_LISTED_POSTERIOR = 0.005


def hypothesis(lattice: Lattice, weights: Weights, minimise_risk: bool, min_confidence: float = 0.0) -> Array:
    if not minimise_risk:
        return lattice.without_unknown(weights).best_words(weights)
    network = confusion_network(lattice, weights, minimise_risk).with_known_words().without_words_below(min_confidence)
    return np.asarray(network.vocabulary[network.choices[network.choices != NO_WORD]])


def timed_words(
    lattice: Lattice,
    network: ConfusionNetwork,
    weights: Weights,
    minimise_risk: bool,
    words: WordNames,
    shift: float,
) -> list[TimedWord]:
    """The best path has times of its own. A minimum-risk word gets the mean times of its links, without overlaps."""
    bins = np.flatnonzero(network.choices != NO_WORD)
    columns = network.choices[bins]
    if minimise_risk:
        starts, ends = np.maximum.accumulate(network.starts[bins, columns]), network.ends[bins, columns]
        starts[1:] = np.maximum.accumulate(np.maximum(starts[1:], (starts[1:] + ends[:-1]) / 2))
        ends = np.maximum(starts, np.minimum(ends, np.append(starts[1:], np.inf)))
    else:
        links = lattice.best_links(weights)
        links = links[lattice.words[links] != NO_WORD]
        starts, ends = lattice.times[lattice.sources[links]], lattice.times[lattice.targets[links]]
    confidences = np.minimum(network.posteriors[bins, columns], 1)
    return [
        TimedWord(words[word], float(start * shift), float((end - start) * shift), float(confidence))
        for word, start, end, confidence in zip(network.vocabulary[columns], starts, ends, confidences, strict=True)
    ]


class _Output(NamedTuple):
    """Of one utterance: its words, and its text in the other files."""

    words: list[TimedWord]
    network: str
    nbest: list[str]
    nbest_costs: list[str]


def write_hypotheses(
    data: Dataset, folder: Path, words: Sequence[str], options: DecodeOptions, jobs: Jobs
) -> Hypotheses:
    """Of the lattices in `folder`. An utterance that has none gets no words."""
    shared = {"folder": folder.absolute(), "listed": words, "options": options, "shift": frame_seconds(data.options)}
    parts = data.map(jobs, folder / "log" / "hypotheses", _read_out, **shared)
    outputs = dict(sorted(pair for part in parts for pair in part.items()))
    write_table(folder / "confusion_networks.txt", {key: output.network for key, output in outputs.items()})
    if options.nbest:
        write_lines(folder / "nbest.txt", (line for output in outputs.values() for line in output.nbest))
        write_lines(folder / "nbest_costs.txt", (line for output in outputs.values() for line in output.nbest_costs))
    return write_words(
        folder, {item.key: outputs[item.key].words if item.key in outputs else [] for item in data.items}
    )


def write_words(folder: Path, hypotheses: Hypotheses) -> Hypotheses:
    """hyp.txt comes last: scoring takes it as the sign of a finished decode."""
    write_ctm(folder / "ctm", hypotheses)
    write_table(folder / "hyp.txt", {key: " ".join(word.word for word in words) for key, words in hypotheses.items()})
    return hypotheses


def grid_path(folder: Path, weights: Weights) -> Path:
    """Where a decode that has no lattices may keep its hypotheses under other weights."""
    return folder / "grid" / f"hyp_{weights.lm_weight:g}_{weights.word_penalty:g}.txt"


def _read_out(
    shard: Shard, folder: Path, listed: Sequence[str], options: DecodeOptions, shift: float
) -> dict[str, _Output]:
    weights = Weights(options.lm_weight, options.word_penalty)
    outputs = {}
    for batch in shard:
        words = WordNames(listed, archive := lattice_path(folder, batch.number))
        for key, lattice in read_lattices(archive).items():
            known = lattice.without_unknown(weights)
            network = confusion_network(lattice if options.mbr else known, weights, options.mbr)
            chosen = network.with_known_words().without_words_below(options.min_confidence) if options.mbr else network
            best = nbest(known, weights, options.nbest) if options.nbest else []
            outputs[key] = _Output(
                timed_words(known, chosen, weights, options.mbr, words, shift),
                _format_network(network, words),
                [" ".join([key, f"{path.cost:.3f}", *(words[word] for word in path.words.tolist())]) for path in best],
                [f"{key} {path.graph_cost:.3f} {path.acoustic_cost:.3f}" for path in best],
            )
    return outputs


def _format_network(network: ConfusionNetwork, words: WordNames) -> str:
    bins = []
    for row in network.posteriors[network.posteriors[:, NO_WORD] < 1 - _MIN_LISTED_POSTERIOR]:
        listed = sorted(np.flatnonzero(row >= _MIN_LISTED_POSTERIOR), key=lambda column: -row[column])
        bins.append(f"[ {' '.join(f'{words[network.vocabulary[c]]} {row[c]:.3f}' for c in listed)} ]")
    return " ".join(bins)
