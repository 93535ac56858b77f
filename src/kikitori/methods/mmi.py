"""Boosted maximum mutual information (Povey et al., 2008), by extended Baum-Welch with I-smoothing.

The denominator is a lattice decoded once with a unigram model, which is weak on purpose: it leaves the acoustic model
many competitors to learn from. The numerator is a lattice of the transcript, made with the same scales, so that the
two cancel where the recogniser is right.

A model fits its training speakers far better than new ones, so at the decoder's acoustic scale it has almost no
competitors left. The updates therefore use a much smaller scale than the search.
"""

import dataclasses
import itertools
import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kikitori.base.arrays import Array
from kikitori.base.options import MmiOptions
from kikitori.decode.acoustics import rescore_acoustics, state_posteriors
from kikitori.decode.graph_store import Grammar, graph_for
from kikitori.decode.lattice import Lattice, Weights, lattice_path, read_lattices, write_lattices
from kikitori.decode.retying import retied
from kikitori.decode.searching import force_shard, search_shard
from kikitori.hmm import dag
from kikitori.hmm.align import Posteriors, join_posteriors
from kikitori.hmm.mixtures import Mixtures
from kikitori.hmm.model import Model
from kikitori.hmm.search import Beams
from kikitori.hmm.tree import phone_of_pdf
from kikitori.io.store import read_json, write_json
from kikitori.kernels.compiled import kernel
from kikitori.lang.arpa import write_arpa
from kikitori.lang.kneser_ney import train_kneser_ney
from kikitori.lang.lexicon import SILENCE_ID
from kikitori.train.checkpoint import Figures, Pass
from kikitori.train.dataset import Batch, Dataset, Shard
from kikitori.train.statistics import GaussianStats, member_posteriors, on_grid, split_moments
from kikitori.train.trainer import Trainer

log = logging.getLogger(__name__)

_MIN_DIFFERENCE = 1e-3  # of the posteriors of numerator and denominator
_SEARCH_SCALE = 0.07  # of the log-likelihoods, while the lattices are made
_SIDES = ("numerator", "denominator")


@dataclass
class MmiStats:
    """Of what is left of the two posteriors once their common part is cancelled on each frame."""

    numerator: GaussianStats
    denominator: GaussianStats
    objective: float = 0.0  # up to the transcripts' graph costs, which do not change
    frames: int = 0

    def __add__(self, other: "MmiStats") -> "MmiStats":
        return MmiStats(
            self.numerator + other.numerator,
            self.denominator + other.denominator,
            self.objective + other.objective,
            self.frames + other.frames,
        )


def make_lattices(
    trainer: Trainer, model: Model, data: Dataset, options: MmiOptions, existing: Path | None = None
) -> Path:
    """Returns the folder that holds numerator/ and denominator/. An adapted model needs `data` with its transforms.

    Those of the system `existing` serve if it has any, and so do those of a run that was stopped.
    """
    for system in filter(None, (existing, trainer.folder)):
        if _fit(system / "lattices", model):
            return system.absolute() / "lattices"
    folder, words = trainer.folder.absolute() / "lattices", trainer.lexicon.words
    sentences, arpa = [[words[word] for word in item.words] for item in data.items], trainer.work / "unigram.arpa"
    write_arpa(arpa, train_kneser_ney(sentences, {word for sentence in sentences for word in sentence}, 1))
    graph = graph_for(model, Grammar("lm", trainer.lexicon, arpa), trainer.work, trainer.jobs)
    data = data.select({item.key for item in data.spread_sample(options.minutes).items})
    beams, jobs = Beams(options.beam, options.lattice_beam, options.max_active, _SEARCH_SCALE), trainer.jobs
    shared: dict[str, Any] = {"graph": graph, "beams": beams, "folder": folder / "denominator"}
    data.map(jobs, trainer.log("denominator"), search_shard, model=model, in_pairs=True, **shared)
    attempts = [
        beams._replace(beam=beam * _SEARCH_SCALE) for beam in (trainer.options.beam, trainer.options.retry_beam)
    ]
    shared = {"lexicon": trainer.lexicon.arrays, "folder": folder / "numerator"}
    data.map(jobs, trainer.log("numerator"), force_shard, model=model, attempts=attempts, **shared)
    _finish(folder, model, data)
    return folder


def borrow_lattices(trainer: Trainer, model: Model, data: Dataset, options: MmiOptions, source: Path) -> Path:
    """As `make_lattices`, but those in `source`, of a model with another tree, take the place of a search."""
    folder = trainer.folder.absolute() / "lattices"
    if _fit(source, model) and not _fit(folder, model):
        data = data.select(batches := covered(source))
        shared = {"model": model, "batches": batches, "source": source, "folder": folder}
        data.map(trainer.jobs, trainer.log("retie"), _retie, **shared)
        _finish(folder, model, data)
    return make_lattices(trainer, model, data, options)


def covered(lattices: Path) -> dict[str, int]:
    """The utterances that the folder has lattices for, with the numbers of their archives."""
    return dict(read_json(lattices / "lattices.json", "lattice folder")["utterances"])


def _finish(folder: Path, model: Model, data: Dataset) -> None:
    batches = {item.key: batch.number for batch in data.batches for item in batch.items}
    content = {"transitions": model.topology.targets.tolist(), "utterances": batches}
    write_json(folder / "lattices.json", "lattice folder", content)


def _fit(folder: Path, model: Model) -> bool:
    """Are the lattices finished, and do their labels mean the same to this model?"""
    path = folder / "lattices.json"
    return path.exists() and read_json(path, "lattice folder").get("transitions") == model.topology.targets.tolist()


def _retie(shard: Shard, model: Model, batches: Mapping[str, int], source: Path, folder: Path) -> None:
    weights = Weights(1 / _SEARCH_SCALE)
    for batch, side in itertools.product(shard, _SIDES):
        keys = [item.key for item in batch.items]
        archives = {
            number: read_lattices(lattice_path(source / side, number)) for number in {batches[key] for key in keys}
        }
        found = {key: lattice for key in keys if (lattice := archives[batches[key]].get(key))}
        moved = {key: retied(lattice, model.topology, model.tree, weights) for key, lattice in found.items()}
        write_lattices(lattice_path(folder / side, batch.number), moved)


def train_mmi(
    trainer: Trainer, model: Model, data: Dataset, lattices: Path, options: MmiOptions, name: str = "passes"
) -> Model:
    """The tree and the transitions do not change."""
    if not (data := data.select(covered(lattices))).items:
        log.warning(
            "%s gets no MMI, since none of its utterances is among those that were sampled. Raise mmi.minutes.",
            trainer.folder.name,
        )
        return model

    def step(this: Pass) -> tuple[Model, Dataset, Figures]:
        shared = {"model": this.model, "lattices": lattices, "options": options}
        stats = data.total(trainer.jobs, trainer.log(f"{name}.{this.number}"), accumulate_mmi, **shared)
        mixtures = extended_baum_welch(this.model.mixtures, stats, options.step_constant, options.smoothing)
        figures = {"objective": f"{stats.objective / max(stats.frames, 1):.6f}"}
        return dataclasses.replace(this.model, emissions=mixtures), this.data, figures

    model, _, rows = trainer.run_passes(name, options.passes, model, data, step)
    log.debug(
        "%s: objective from %s to %s per frame.", trainer.folder.name, rows[0]["objective"], rows[-1]["objective"]
    )
    return model


def accumulate_mmi(shard: Shard, model: Model, lattices: Path, options: MmiOptions) -> MmiStats:
    mixtures = model.mixtures
    stats = MmiStats(GaussianStats.zeros(mixtures), GaussianStats.zeros(mixtures))
    for batch in shard:
        features = batch.features(model.front_end)
        difference = join_posteriors(_differences(batch, model, lattices, options, stats))
        for sign, side in ((1, stats.numerator), (-1, stats.denominator)):
            signed = difference._replace(weights=sign * batch.frame_weights()[difference.frames] * difference.weights)
            side.add(
                mixtures,
                member_posteriors(mixtures, features, signed.select(signed.weights > _MIN_DIFFERENCE)),
                features,
            )
    return stats


def _differences(
    batch: Batch, model: Model, folder: Path, options: MmiOptions, stats: MmiStats
) -> Iterator[tuple[int, Posteriors]]:
    """Numerator less denominator posteriors for each utterance. Also adds the objective to `stats`."""
    right, every = (read_lattices(lattice_path(folder / name, batch.number)) for name in _SIDES)
    phones, weights = phone_of_pdf(model.tree), Weights(1 / options.acoustic_scale)
    for item, start, features in batch.utterances(model.front_end):
        if item.key not in right or item.key not in every:
            continue
        best = right[item.key].with_links(right[item.key].best_links(weights))
        reference = phones[np.repeat(best.run_pdfs, best.run_lengths)]
        sides = []
        for sign, stored in ((1, right[item.key]), (-1, every[item.key])):
            lattice = rescore_acoustics(stored, model.mixtures, features)
            boosts = options.boost * _frame_errors(lattice, reference, phones) if sign < 0 else 0
            links, cost = dag.link_posteriors(
                lattice.sources, lattice.targets, lattice.costs(weights) - boosts, lattice.finals
            )
            stats.objective -= sign * on_grid(cost)
            sides.append(state_posteriors(lattice, links))
        stats.frames += item.frames
        yield start, _subtract(sides[0], sides[1], item.frames)


def _subtract(numerator: Posteriors, denominator: Posteriors, frames: int) -> Posteriors:
    """Frames on which the two share no pdf are dropped: there the transcript or the search is at fault."""
    keys = np.concatenate([(side.pdfs.astype(np.int64) * frames + side.frames) for side in (numerator, denominator)])
    distinct, index, counts = np.unique(keys, return_inverse=True, return_counts=True)
    pdfs, times = (part.astype(np.int32) for part in np.divmod(distinct, frames))
    difference = Posteriors(times, pdfs, np.bincount(index, np.concatenate([numerator.weights, -denominator.weights])))
    return difference.select(np.bincount(times[counts > 1], minlength=frames)[times] > 0)


@kernel
def _frame_errors(lattice: Lattice, reference: Array, phones: Array) -> Array:
    """For each link, the frames on which it has another phone than the reference. Silence is never an error."""
    errors = np.zeros(len(lattice.sources))
    run = 0
    for link in range(len(errors)):
        frame = lattice.times[lattice.sources[link]]
        for _ in range(lattice.run_counts[link]):
            phone = phones[lattice.run_pdfs[run]]
            for t in range(frame, frame + lattice.run_lengths[run]):
                errors[link] += phone != reference[t] and phone != SILENCE_ID
            frame += lattice.run_lengths[run]
            run += 1
    return errors


def extended_baum_welch(mixtures: Mixtures, stats: MmiStats, step_constant: float, smoothing: float) -> Mixtures:
    """New means and variances. I-smoothing is toward the model as it is, with the weight of `smoothing` frames.

    Each Gaussian's D is `step_constant` times its denominator occupancy, or if more, twice the least D that keeps
    all its variances positive.
    """
    means = mixtures.means.astype(np.float64)
    variances = mixtures.variances.astype(np.float64)
    count, sums, squares = split_moments(stats.numerator.moments - stats.denominator.moments)
    first, second = sums - count * means, squares - 2 * means * sums + count * means**2  # about the present mean
    # The new variance is positive where (second + D variance)(count + D) > first², a quadratic in D.
    linear = second + count * variances
    root = np.sqrt((second - count * variances) ** 2 + 4 * variances * first**2)
    least = ((root - linear) / (2 * variances)).max(axis=1, keepdims=True)
    constant = np.maximum(step_constant * stats.denominator.moments[:, :1], 2 * least) + smoothing + 1e-6
    shift = first / (count + constant)
    updated = (second + constant * variances) / (count + constant) - shift**2
    return dataclasses.replace(
        mixtures,
        means=(means + shift).astype(np.float32),
        variances=np.maximum(updated, 0.1 * variances).astype(np.float32),
    )
