"""Combining the decodes of an ensemble on one set: by their lattices, by n-best ROVER, or by choosing a member."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from kikitori.base.arrays import Array
from kikitori.base.errors import KikitoriError
from kikitori.base.options import RoverOptions
from kikitori.decode.hypotheses import Hypotheses, grid_path, write_words
from kikitori.decode.lattice import Weights
from kikitori.decode.systems import COMBINED
from kikitori.features.frontend import FrontEnd
from kikitori.io.ctm import TimedWord, read_ctm
from kikitori.io.nbest import read_cost_parts, read_nbest
from kikitori.io.text import write_table
from kikitori.jobs.runner import Jobs
from kikitori.jobs.sharding import split_evenly
from kikitori.methods.ensemble.letters import LetterVote
from kikitori.methods.ensemble.rover import NbestVote
from kikitori.methods.ensemble.store import CombinationRule, Ensemble
from kikitori.methods.ensemble.union import unite_decodes
from kikitori.methods.ensemble.vectors import cosines, utterance_vectors
from kikitori.train.dataset import Dataset


def combine(
    rule: CombinationRule,
    data: Dataset,
    decodes: Mapping[str, Path],
    similarities: Mapping[str, Array],
    folder: Path,
    jobs: Jobs,
    grid: Sequence[Weights] = (),
) -> Hypotheses:
    """For stage 11 and `transcribe`. `decodes` has the folder of each system; only a vote reads the `similarities`."""
    folders = [decodes[name] for name in rule.systems]
    if rule.method == COMBINED:
        return unite_decodes(data, folders, rule.options.base_weight, rule.decode_options, folder, jobs)
    return combine_decodes(folders, similarities, rule.options, grid, folder, jobs, rule.ensemble.by_letters)


def cluster_similarities(
    ensemble: Ensemble, data: Dataset, front_end: FrontEnd, jobs: Jobs, log: Path
) -> dict[str, Array]:
    """For each utterance, its cosine to the mean vector of each member's cluster."""
    vectors = utterance_vectors(data, front_end, ensemble.gaussians, jobs, log)
    return {item.key: row for item, row in zip(data.items, cosines(vectors, ensemble.means), strict=True)}


def system_weights(similarities: Array, options: RoverOptions) -> Array:
    """(utterances, 1 + members), the base first, from each utterance's cosine to each cluster's mean vector."""
    shares = np.ones_like(similarities)
    if options.weighting == "vector":
        centred = similarities - similarities.mean(axis=1, keepdims=True)
        shares = np.exp(centred / np.maximum(centred.std(axis=1, keepdims=True), 1e-9))
        shares /= shares.mean(axis=1, keepdims=True)
    return np.column_stack([np.full(len(shares), options.base_weight), shares])


def combine_decodes(
    decodes: Sequence[Path],
    similarities: Mapping[str, Array],
    options: RoverOptions,
    grid: Sequence[Weights],
    folder: Path,
    jobs: Jobs,
    by_letters: bool = False,
) -> Hypotheses:
    """N-best ROVER. The base's decode comes first. Write hyp.txt and ctm, and the hypotheses on the `grid`."""
    if missing := [decode for decode in decodes if not (decode / "nbest.txt").exists()]:
        raise KikitoriError(f"{missing[0]} has no nbest.txt. Set decode.nbest above 0, and run again from stage 10.")
    weights = dict(zip(similarities, system_weights(np.array([*similarities.values()]), options), strict=True))
    shared = {"decodes": [decode.absolute() for decode in decodes], "scale": options.scale, "grid": grid}
    shared["voting"] = LetterVote if by_letters else NbestVote
    shards = split_evenly(list(weights), [1] * len(weights), jobs.count)
    tasks = [{"weights": {key: weights[key] for key in shard}, **shared} for shard in shards]
    voted = dict(pair for part in jobs.map(folder / "log" / "rover", _vote, tasks) for pair in part.items())
    for index, point in enumerate(grid):
        write_table(grid_path(folder, point), {key: texts[index] for key, (_, texts) in voted.items()})
    return write_words(folder, {key: timed for key, (timed, _) in voted.items()})


def _vote(
    decodes: Sequence[Path],
    weights: Mapping[str, Array],
    scale: float,
    grid: Sequence[Weights],
    voting: type[NbestVote | LetterVote],
) -> dict[str, tuple[list[TimedWord], list[str]]]:
    lists = [read_nbest(decode / "nbest.txt") for decode in decodes]
    costs = [read_cost_parts(decode / "nbest_costs.txt") for decode in decodes]
    times = [_read_times(decode) for decode in decodes]
    voted = {}
    for key, shares in weights.items():
        vote = voting([s.get(key, ()) for s in lists], shares, scale, [s.get(key, ()) for s in times])
        graph, acoustic = np.array([pair for system in costs for pair in system.get(key, ())]).reshape(-1, 2).T
        lengths = np.array([len(entry.words) for entry in vote.entries])
        texts = [" ".join(vote.words(graph + acoustic / w.lm_weight + w.word_penalty * lengths)) for w in grid]
        voted[key] = (vote.timed_words(), texts)
    return voted


def select_decodes(members: Mapping[str, Path], chosen: Mapping[str, str], folder: Path) -> None:
    """Each utterance gets the words of the member that `chosen` names."""
    times = {name: _read_times(decode) for name, decode in members.items()}
    write_table(folder / "utt2member", chosen)
    write_words(folder, {key: times[name].get(key, []) for key, name in chosen.items()})


def _read_times(decode: Path) -> Hypotheses:
    return {key: words for (key, _), words in read_ctm(decode / "ctm").items()}
