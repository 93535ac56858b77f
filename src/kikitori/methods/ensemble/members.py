"""Training the model of one cluster, in one of three ways."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kikitori.hmm.mixtures import Mixtures
from kikitori.hmm.model import Model
from kikitori.methods.factors.merging import merge_factors
from kikitori.mmi import make_lattices, train_mmi
from kikitori.options import EnsembleOptions, MmiOptions, Schedule, TreeOptions
from kikitori.train.dataset import Dataset
from kikitori.train.statistics import GaussianStats, mean_and_variance
from kikitori.train.trainer import Trainer


@dataclass(frozen=True)
class MemberRecipe:
    base: Model
    likeliest: Model  # the base before MMI
    lattices: Path | None  # of the whole training set
    options: EnsembleOptions
    mmi: MmiOptions
    tree: TreeOptions
    phone_sets: Sequence[frozenset[int]]
    schedule: Schedule

    def train(self, trainer: Trainer, data: Dataset) -> Model:
        """`data` is the cluster, aligned by the base and with its transforms."""
        if self.options.members == "map":
            stats = trainer.accumulate(self.base, data, "map").emissions
            return dataclasses.replace(self.base, emissions=map_update(self.base.mixtures, stats, self.options.prior))
        if self.options.members == "mmi":
            assert self.lattices is not None
            return train_mmi(trainer, self.likeliest, data, self.lattices, self.mmi)
        model = trainer.build_tree(data, self.base.front_end, self.base.topology, self.tree, self.phone_sets)
        model, data = trainer.train(*trainer.merge(model, data, passes_before=0), self.schedule)
        model = merge_factors(model)
        if not self.mmi.enabled:
            return model
        return train_mmi(trainer, model, data, make_lattices(trainer, model, data, self.mmi), self.mmi, "mmi_passes")


def map_update(mixtures: Mixtures, stats: GaussianStats, prior: float) -> Mixtures:
    """Maximum a posteriori (Gauvain and Lee, 1994): each Gaussian, and each pdf's weights, count as `prior` frames."""
    old = mixtures.means.astype(np.float64)
    means, variances = mean_and_variance(
        stats.moments + prior * np.column_stack([np.ones(len(old)), old, mixtures.variances + old**2])
    )
    moved = dataclasses.replace(mixtures, means=means.astype(np.float32), variances=variances.astype(np.float32))
    return moved.with_weights(stats.member_occupancies + prior * mixtures.weights)
