"""Rescoring with factors held fixed over an utterance, where a merged model lets them change from frame to frame."""

import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kikitori.base.arrays import Array, offsets_of
from kikitori.base.errors import KikitoriError
from kikitori.decode.acoustics import rescore_acoustics
from kikitori.decode.decoder import Passes
from kikitori.decode.lattice import Weights, lattice_path, read_lattices, write_lattices
from kikitori.hmm import dag
from kikitori.hmm.factors import UNKNOWN, FactorInfo
from kikitori.hmm.mixtures import Mixtures
from kikitori.hmm.model import Model
from kikitori.io.text import write_table
from kikitori.train.dataset import Dataset, Shard

log = logging.getLogger(__name__)

_MAX_COMBINATIONS = 64  # the commonest of those seen in training
_PRIOR_FRAMES = 5  # that a Gaussian is taken to have had with the codes in their overall proportions


def hold_factors(passes: Passes, data: Dataset, folder: Path) -> None:
    """Rescore a decode as decode.hold_factors says, and write the values chosen to held_factors."""
    if held := factors_to_hold(passes.model, passes.options.hold_factors):
        shared = {"model": passes.model, "held": held, "weights": passes.weights}
        parts = passes.rewrite(data, folder, "factors", rescore_held, **shared)
        write_table(folder / "held_factors", {key: text for part in parts for key, text in part.items()})


def factors_to_hold(model: Model, names: Sequence[str]) -> list[int]:
    """Indices into the model's factors. `all` is every factor by speaker or utterance."""
    if model.factors is None:
        return []
    steady = {factor.name: i for i, factor in enumerate(model.factors.factors) if factor.level != "phone"}
    if unknown := set(names) - {"all", *steady}:
        raise KikitoriError(f"decode.hold_factors: {unknown.pop()} is not one of {', '.join(['all', *steady])}.")
    held = [i for name, i in steady.items() if name in names or "all" in names or i < model.factors.separate]
    if model.factors.counts is None and max(held, default=-1) >= model.factors.separate:
        log.warning(
            "This model was saved without what decode.hold_factors needs, so that is passed over. Train it again."
        )
        return [i for i in held if i < model.factors.separate]
    return held


def held_mixtures(mixtures: Mixtures, info: FactorInfo, held: Sequence[int], codes: Array) -> Mixtures:
    """The mixtures given these codes: by Bayes' rule, each weight times its Gaussian's share of frames with them.

    The leaf that a Gaussian came from does not tell, since training without labels has moved it. Only factors with
    separate models have kept their Gaussians apart.
    """
    chances, keep = np.ones(mixtures.size), np.ones(mixtures.size, bool)
    for factor, code in zip(held, codes, strict=True):
        if factor < info.separate:
            keep &= info.allowed[mixtures.leaves, factor, code]
        elif info.counts is not None:
            counts = info.counts[:, factor].astype(np.float64)
            overall = (counts[:, code].sum() + 1) / (counts.sum() + 1)
            chances *= (counts[:, code] + _PRIOR_FRAMES * overall) / (counts.sum(axis=1) + _PRIOR_FRAMES)
    keep = keep[mixtures.members]
    members, offsets = mixtures.members[keep], offsets_of(mixtures.sum_by_pdf(keep).astype(int))
    kept = dataclasses.replace(mixtures, offsets=offsets, members=members)
    return kept.with_weights(mixtures.weights[keep] * chances[members])


def rescore_held(
    shard: Shard, model: Model, held: list[int], weights: Weights, source: Path, folder: Path
) -> dict[str, str]:
    """Each lattice gets the scores of the combination under which it is likeliest. Returns those combinations."""
    info = model.factors
    assert info is not None
    combinations = list(dict.fromkeys(map(tuple, info.combinations[:, held].tolist())))[:_MAX_COMBINATIONS]
    chosen = {}
    for batch in shard:
        lattices = read_lattices(lattice_path(source, batch.number))
        features = {item.key: features_of_item for item, _, features_of_item in batch.utterances(model.front_end)}
        lowest = dict.fromkeys(lattices, np.inf)
        for codes in combinations:
            mixtures = held_mixtures(model.mixtures, info, held, np.array(codes))
            for key, lattice in lattices.items():
                new = rescore_acoustics(lattice, mixtures, features[key])
                cost = dag.link_posteriors(new.sources, new.targets, new.costs(weights), new.finals)[1]
                if cost < lowest[key]:
                    pairs = ((info.factors[i], code) for i, code in zip(held, codes, strict=True))
                    chosen[key] = " ".join(f"{f.name}={'?' if c == UNKNOWN else f.values[c - 1]}" for f, c in pairs)
                    lattices[key], lowest[key] = new, cost
        write_lattices(lattice_path(folder, batch.number), lattices)
    return chosen
