"""Several systems' lattices of one utterance as one, whose posteriors are the weighted mean of theirs.

Minimum-risk decoding of that is their combination (Xu, Povey, Mangu and Zhu, 2011). Unlike a vote over n-best lists,
it loses nothing of what each lattice knows.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kikitori.base.options import DecodeOptions
from kikitori.decode.hypotheses import Hypotheses, write_hypotheses
from kikitori.decode.lattice import Lattice, Weights, lattice_path, typed_lattice, write_lattices
from kikitori.decode.spellings import read_in_common
from kikitori.hmm import dag
from kikitori.io.files import link_files
from kikitori.io.text import read_rows
from kikitori.jobs.runner import Jobs
from kikitori.train.dataset import Dataset, Shard

_MIN_POSTERIOR = 1e-5  # of a link


def unite_decodes(
    data: Dataset, decodes: Sequence[Path], base_weight: float, options: DecodeOptions, folder: Path, jobs: Jobs
) -> Hypotheses:
    """The base's decode comes first. `folder` gets all that a decode has."""
    shared = {
        "decodes": [decode.absolute() for decode in decodes],
        "shares": [base_weight, *[1.0] * (len(decodes) - 1)],
        "weights": Weights(options.lm_weight, options.word_penalty),
    }
    data.map(jobs, folder / "log" / "unite", _unite, folder=folder.absolute(), **shared)
    link_files({folder / "words.txt": decodes[0] / "words.txt"})
    words = [row.fields[0] for row in read_rows(folder / "words.txt")]
    return write_hypotheses(data, folder, words, options, jobs)


def _unite(shard: Shard, decodes: Sequence[Path], shares: Sequence[float], weights: Weights, folder: Path) -> None:
    for batch in shard:
        archive = lattice_path(folder, batch.number)
        systems = read_in_common([lattice_path(decode, batch.number) for decode in decodes], archive)
        lattices = {}
        for key in (item.key for item in batch.items):
            if voters := [number for number, system in enumerate(systems) if shares[number] and key in system]:
                lattices[key] = united([systems[n][key] for n in voters], [shares[n] for n in voters], weights)
        write_lattices(archive, lattices)


def united(lattices: Sequence[Lattice], shares: Sequence[float], weights: Weights) -> Lattice:
    """They share their first node and no other. Each link's pdfs are those of its own system."""
    parts = [_with_total(part, share / sum(shares), weights) for part, share in zip(lattices, shares, strict=True)]
    firsts = np.cumsum([0, *(len(part.times) - 1 for part in parts)])
    times = np.concatenate([[0], *(part.times[1:] for part in parts)])
    finals = np.concatenate([[np.inf], *(part.finals[1:] for part in parts)])
    order = np.argsort(times, kind="stable")
    numbers = np.argsort(order)
    joined = Lattice(*map(np.concatenate, zip(*parts, strict=True)))._replace(
        times=times[order],
        finals=finals[order],
        sources=numbers[
            np.concatenate([(p.sources + n) * (p.sources > 0) for p, n in zip(parts, firsts, strict=False)])
        ],
        targets=numbers[np.concatenate([part.targets + n for part, n in zip(parts, firsts, strict=False)])],
    )
    return typed_lattice(joined.with_links(np.argsort(joined.targets, kind="stable")))


def _with_total(lattice: Lattice, total: float, weights: Weights) -> Lattice:
    """With that probability for all its paths together, and without its negligible links.

    Its expected acoustic cost becomes zero too, so that the total hardly moves with the LM weight.
    """
    posteriors, cost = dag.link_posteriors(lattice.sources, lattice.targets, lattice.costs(weights), lattice.finals)
    acoustic = float(posteriors @ lattice.acoustic_costs)
    first = lattice.sources == 0
    keep = posteriors > _MIN_POSTERIOR
    keep[lattice.best_links(weights)] = True
    return lattice._replace(
        acoustic_costs=lattice.acoustic_costs - acoustic * first,
        graph_costs=lattice.graph_costs + (acoustic / weights.lm_weight - cost - np.log(total)) * first,
    ).with_links(np.flatnonzero(keep))
