"""What sets an ensemble's members apart: the options that they are trained with, or adaptation to their cluster."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from kikitori.base.options import Schedule
from kikitori.config.settings import Config
from kikitori.hmm.mixtures import Mixtures
from kikitori.train.statistics import GaussianStats, mean_and_variance


class Variant(NamedTuple):
    """Of a varied member. These differ without starving: each has all the data, but its own features and tree."""

    splice: int  # added to lda.splice
    dimension: float  # times lda.dimension
    leaves: float  # about so many times those of the base
    factors: bool
    unit_variance: bool  # of each speaker's cepstra


VARIANTS = (
    Variant(-1, 1.1, 1, True, True),
    Variant(-1, 1.2, 0.75, False, False),
    Variant(0, 1.1, 1.1, True, False),
    Variant(1, 1, 0.95, False, True),
)
_SIZE = 0.6  # of the base's Gaussians
MMI_STEP = 3  # to save time, MMI has a member's cluster and only one in so many of the other utterances


def varied_options(config: Config, variant: Variant) -> dict[str, Any]:
    """The base's alignments are good, so few passes will do. Before SAT, a model only has to find the transforms."""
    return {
        "lda.splice": max(config.lda.splice + variant.splice, 1),
        "lda.dimension": round(config.lda.dimension * variant.dimension),
        "tree.mdl_penalty": config.tree.mdl_penalty / variant.leaves,
        "tree.leaves": round(config.tree.leaves * variant.leaves),
        "merged.passes_before_merging": 0,
        "merged.passes": _fewer(config.merged.passes, 0.3 if config.sat.enabled else 0.6),
        "merged.stc_updates": min(config.merged.stc_updates, 2),
        **_smaller("merged", config.merged, 0.4 if config.sat.enabled else _SIZE),
        **_smaller("sat", config.sat, _SIZE),
        "mmi.passes": _fewer(config.mmi.passes, 0.75),
        "sat.passes": _fewer(config.sat.passes, 0.5),
        "sat.fmllr_updates": min(config.sat.fmllr_updates, 2),
    }


def _smaller(section: str, schedule: Schedule, share: float) -> dict[str, int]:
    """A size that the user has given outright stays."""
    return {f"{section}.gaussians_at_one_hour": math.ceil(share * schedule.gaussians_at_one_hour)}


def _fewer(passes: int, share: float) -> int:
    return min(passes, max(round(share * passes), 3))


def cluster_options(config: Config) -> dict[str, Any]:
    """For a member with a tree for its cluster alone. It has the base's features and transforms, and SAT's schedule."""
    schedule = {f"merged.{key}": value for key, value in vars(config.sat).items() if hasattr(config.merged, key)}
    unused = dict.fromkeys(("merged.passes_before_merging", "merged.stc_updates", "merged.gaussians_per_leaf"), 0)
    return schedule | unused | {"sat.enabled": False}


def map_update(mixtures: Mixtures, stats: GaussianStats, prior: float) -> Mixtures:
    """Maximum a posteriori (Gauvain and Lee, 1994): each Gaussian, and each pdf's weights, count as `prior` frames."""
    old = mixtures.means.astype(np.float64)
    means, variances = mean_and_variance(
        stats.moments + prior * np.column_stack([np.ones(len(old)), old, mixtures.variances + old**2])
    )
    moved = dataclasses.replace(mixtures, means=means.astype(np.float32), variances=variances.astype(np.float32))
    return moved.with_weights(stats.member_occupancies + prior * mixtures.weights)
