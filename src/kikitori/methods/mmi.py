"""Boosted maximum mutual information (Povey et al., 2008), by extended Baum-Welch with I-smoothing.

The numerator is the transcript's alignment. The denominator is a lattice decoded once with a unigram model, which is
weak on purpose: it leaves the acoustic model many competitors to learn from.
"""

import dataclasses
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kikitori.arrays import Array
from kikitori.compiled import kernel
from kikitori.decode.acoustics import rescore_acoustics, state_posteriors
from kikitori.decode.decoder import search_shard
from kikitori.decode.graph_store import Grammar, graph_for
from kikitori.decode.lattice import Lattice, Weights, lattice_path, read_lattices
from kikitori.hmm import dag
from kikitori.hmm.align import Posteriors, join_posteriors
from kikitori.hmm.mixtures import Mixtures
from kikitori.hmm.model import Model
from kikitori.hmm.search import Beams
from kikitori.hmm.tree import phone_of_pdf
from kikitori.io.files import write_lines
from kikitori.jobs.progress import progress
from kikitori.lang.arpa import write_arpa
from kikitori.lang.kneser_ney import train_kneser_ney
from kikitori.lang.lexicon import SILENCE_ID, UNKNOWN_WORD_ID
from kikitori.options import MmiOptions
from kikitori.train.accumulate import total
from kikitori.train.alignment import AlignedFrames
from kikitori.train.dataset import Batch, Dataset, Shard
from kikitori.train.statistics import GaussianStats, member_posteriors, on_grid, split_moments
from kikitori.train.trainer import Trainer

log = logging.getLogger(__name__)

_MIN_DIFFERENCE = 1e-3  # of the posteriors of numerator and denominator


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


def train_mmi(trainer: Trainer, model: Model, data: Dataset, options: MmiOptions) -> Model:
    """`data` must have its speakers' transforms if the model is adapted. The tree and transitions do not change."""
    data = trainer.align(data, model)
    lattices = make_denominator_lattices(trainer, model, data, options)
    return run_mmi_passes(trainer, model, data, lattices, options)


def make_denominator_lattices(trainer: Trainer, model: Model, data: Dataset, options: MmiOptions) -> Path:
    work, words = trainer.folder.absolute() / "work", trainer.lexicon.words
    sentences = [[words[word] for word in item.words if word != UNKNOWN_WORD_ID] for item in data.items]
    write_arpa(work / "unigram.arpa", train_kneser_ney(sentences, {word for own in sentences for word in own}, 1))
    graph = graph_for(model, Grammar("lm", trainer.lexicon, work / "unigram.arpa"), work, trainer.jobs)
    beams = Beams(options.beam, options.lattice_beam, options.max_active, options.acoustic_scale)
    data.map(trainer.jobs, trainer.log("lattices"), search_shard, model=model, graph=graph, beams=beams, folder=work)
    return work


def run_mmi_passes(trainer: Trainer, model: Model, data: Dataset, lattices: Path, options: MmiOptions) -> Model:
    history, objectives = ["pass\tobjective"], []
    for number in progress(range(1, options.passes + 1), trainer.folder.name):
        shared = {"model": model, "lattices": lattices, "options": options}
        stats = total(data.map(trainer.jobs, trainer.log(f"pass.{number}"), accumulate_mmi, **shared))
        objectives.append(stats.objective / max(stats.frames, 1))
        history.append(f"{number}\t{objectives[-1]:.6f}")
        mixtures = extended_baum_welch(model.mixtures, stats, options.step_constant, options.smoothing)
        model = dataclasses.replace(model, mixtures=mixtures)
    write_lines(trainer.folder / "passes.tsv", history)
    log.info("%s: objective from %.4f to %.4f per frame.", trainer.folder.name, objectives[0], objectives[-1])
    return model


def accumulate_mmi(shard: Shard, model: Model, lattices: Path, options: MmiOptions) -> MmiStats:
    mixtures = model.mixtures
    stats = MmiStats(GaussianStats.zeros(mixtures), GaussianStats.zeros(mixtures))
    for batch in shard:
        features = batch.features(model.front_end)
        difference = join_posteriors(_differences(batch, model, features, lattices, options, stats))
        for sign, own in ((1, stats.numerator), (-1, stats.denominator)):
            signed = difference._replace(weights=sign * difference.weights)
            own.add(
                mixtures,
                member_posteriors(mixtures, features, signed.select(signed.weights > _MIN_DIFFERENCE)),
                features,
            )
    return stats


def _differences(
    batch: Batch, model: Model, features: Array, folder: Path, options: MmiOptions, stats: MmiStats
) -> Iterator[tuple[int, Posteriors]]:
    """Numerator less denominator posteriors for each utterance. Also adds the objective to `stats`."""
    lattices = read_lattices(lattice_path(folder, batch.number))
    aligned = AlignedFrames.of(batch, model.topology).posteriors(model)
    reference = np.zeros(len(features), np.int32)
    reference[aligned.frames] = aligned.pdfs
    phones = phone_of_pdf(model.tree)
    for item, start in zip(batch.items, batch.offsets.tolist(), strict=False):
        if item.alignment is None or item.key not in lattices:
            continue
        own, pdfs = features[start : start + item.frames], reference[start : start + item.frames]
        lattice = rescore_acoustics(lattices[item.key], model.mixtures, own)
        costs = lattice.costs(Weights(1 / options.acoustic_scale)) - options.boost * _frame_errors(
            lattice, pdfs, phones
        )
        links, cost = dag.link_posteriors(lattice.sources, lattice.targets, costs, lattice.finals)
        numerator = Posteriors(np.arange(item.frames, dtype=np.int32), pdfs, np.ones(item.frames))
        log_likelihood = member_posteriors(model.mixtures, own, numerator).log_likelihood
        stats.objective += on_grid(options.acoustic_scale * log_likelihood + cost)
        stats.frames += item.frames

        denominator = state_posteriors(lattice, links)
        agrees = denominator.pdfs == pdfs[denominator.frames]
        numerator.weights[denominator.frames[agrees]] -= denominator.weights[agrees]
        yield start, numerator
        yield start, denominator._replace(weights=-denominator.weights).select(~agrees)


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
                errors[link] += phone != phones[reference[t]] and phone != SILENCE_ID
            frame += lattice.run_lengths[run]
            run += 1
    return errors


def extended_baum_welch(mixtures: Mixtures, stats: MmiStats, step_constant: float, smoothing: float) -> Mixtures:
    """New means and variances. I-smoothing is toward the model as it is, with the weight of `smoothing` frames.

    Each Gaussian's D is `step_constant` times its denominator occupancy, or if more, twice the least D that keeps
    all its variances positive.
    """
    means, variances = mixtures.means.astype(np.float64), mixtures.variances.astype(np.float64)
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
