"""Training the model of one cluster, in one of three ways."""

import dataclasses
import math
from collections.abc import Container, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from kikitori.base.options import EnsembleOptions, MmiOptions, Schedule, TreeOptions
from kikitori.config.settings import Config
from kikitori.hmm.mixtures import Mixtures
from kikitori.hmm.model import Model
from kikitori.methods.factors.merging import merge_factors
from kikitori.methods.mmi import make_lattices, train_mmi
from kikitori.train.dataset import Dataset
from kikitori.train.questions import Labels
from kikitori.train.statistics import GaussianStats, mean_and_variance
from kikitori.train.trainer import Trainer

AnySchedule = TypeVar("AnySchedule", bound=Schedule)


class _Variation(NamedTuple):
    splice: int  # added to lda.splice
    dimension: float  # times lda.dimension
    leaves: float  # about so many times those of the base
    factors: bool
    unit_variance: bool  # of each speaker's cepstra


_VARIATIONS = (
    _Variation(-1, 1.1, 1, True, True),
    _Variation(-1, 1.2, 0.75, False, False),
    _Variation(1, 1, 0.95, False, True),
    _Variation(0, 1.1, 1.1, True, False),
)
_MMI_BEAM_SHARE, _MMI_ACTIVE_SHARE = 0.8, 0.4  # of the base's; its lattices would take most of a member's time
_MMI_STEP = 3  # for the same reason, MMI has a member's own cluster and only one in so many of the other utterances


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


@dataclass(frozen=True)
class VariedRecipe:
    """Members that differ without starving: each has all the data, and its own features, tree and transforms."""

    likeliest: Model
    config: Config
    phone_sets: Sequence[frozenset[int]]

    def train(self, trainer: Trainer, data: Dataset, cluster: Container[str], number: int) -> tuple[Model, Dataset]:
        """`data` is the whole training set, aligned by the base."""
        config, variation = self.config, _VARIATIONS[number % len(_VARIATIONS)]
        data = data.with_transforms({}).emphasising(cluster, config.ensemble.emphasis)
        trainer = dataclasses.replace(trainer, seed=number)
        if not variation.factors and not config.factors.gender_dependent:
            trainer, data = dataclasses.replace(trainer, labelling=Labels()), data.with_factors({})
        front_end = self.likeliest.front_end
        if config.lda.dimension:
            if variation.unit_variance:
                data = dataclasses.replace(data, options=dataclasses.replace(data.options, normalise_variance=True))
            splice, dimension = config.lda.splice + variation.splice, config.lda.dimension * variation.dimension
            lda = dataclasses.replace(config.lda, splice=max(splice, 1), dimension=round(dimension))
            front_end = trainer.estimate_lda(data, self.likeliest, lda)
        tree = dataclasses.replace(
            config.tree,
            mdl_penalty=config.tree.mdl_penalty / variation.leaves,
            leaves=round(config.tree.leaves * variation.leaves),
        )
        model = trainer.build_tree(data, front_end, self.likeliest.topology, tree, self.phone_sets)
        # The base's alignments are good, so few passes will do. Before SAT, the model only has to find the transforms.
        merged = _shortened(config.merged, 0.4 if config.sat.enabled else 0.6)
        model, data = trainer.train(*trainer.merge(model, data, 0), merged, min(merged.stc_updates, 2), name="merged")
        if config.sat.enabled:
            sat = dataclasses.replace(_shortened(config.sat, 0.6), fmllr_updates=min(config.sat.fmllr_updates, 2))
            model, data = trainer.train_adapted(model, data, tree, self.phone_sets, sat)
        model = merge_factors(model)
        if config.mmi.enabled:
            beam, active = _MMI_BEAM_SHARE * config.mmi.beam, math.ceil(_MMI_ACTIVE_SHARE * config.mmi.max_active)
            mmi = dataclasses.replace(config.mmi, beam=beam, max_active=active)
            sample = {item.key for item in data.items[number % _MMI_STEP :: _MMI_STEP]}
            own = data.select({item.key for item in data.items if item.key in cluster} | sample)
            model = train_mmi(trainer, model, own, make_lattices(trainer, model, own, mmi), mmi, "mmi")
        return model, data


def _shortened(schedule: AnySchedule, share: float) -> AnySchedule:
    return dataclasses.replace(schedule, passes=min(schedule.passes, max(round(share * schedule.passes), 3)))


def map_update(mixtures: Mixtures, stats: GaussianStats, prior: float) -> Mixtures:
    """Maximum a posteriori (Gauvain and Lee, 1994): each Gaussian, and each pdf's weights, count as `prior` frames."""
    old = mixtures.means.astype(np.float64)
    means, variances = mean_and_variance(
        stats.moments + prior * np.column_stack([np.ones(len(old)), old, mixtures.variances + old**2])
    )
    moved = dataclasses.replace(mixtures, means=means.astype(np.float32), variances=variances.astype(np.float32))
    return moved.with_weights(stats.member_occupancies + prior * mixtures.weights)
