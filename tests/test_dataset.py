"""Datasets as jobs get them."""

import pickle
from collections import Counter

import numpy as np
import pytest

from kikitori.io.ark import Location
from kikitori.train import keeping
from kikitori.train.dataset import Item, batched


def random_dataset(options, seed):
    random, place = np.random.default_rng(seed), Location("a.ark", 3)
    items = [
        Item(f"u{n}", f"s{random.geometric(0.3)}", int(random.integers(1, 900)), (n, 2), place, place, weight=n / 2)
        for n in range(80)
    ]
    return batched(options, items).with_transforms({"s1": Location("t.ark", 0)})


@pytest.mark.parametrize("seed", range(10))
def test_a_sample_has_enough_of_each_speaker_and_not_much_more(config, seed):
    data = random_dataset(config.features, seed)
    sample, whole, taken = data.of_each_speaker(20), Counter(), Counter()
    for counter, part in ((whole, data), (taken, sample)):
        for item in part.items:
            counter[item.speaker] += item.frames
    assert all(min(frames, 2000) <= taken[speaker] <= 2900 for speaker, frames in whole.items())
    assert all(set(batch.items) <= set(data.batches[batch.number - 1].items) for batch in sample.batches)


def test_a_batch_reaches_a_job_unchanged(config):
    batches = random_dataset(config.features, 0).batches
    arrived = pickle.loads(pickle.dumps(batches))
    assert repr(arrived) == repr(batches)


@pytest.mark.parametrize(("memory", "file", "most"), [(10**6, 0, 12), (0, 10**6, 12), (900, 10**6, 12), (900, 900, 59)])
def test_a_keeper_gives_each_recipe_its_own_array_and_makes_it_once(monkeypatch, memory, file, most):
    for name, value in (("_MEMORY_BYTES", memory), ("_FILE_BYTES", file), ("_FREE_BYTES", 0)):
        monkeypatch.setattr(keeping, name, value)
    keeper, made = keeping.FeatureCache(), []

    def array(name, recipe):
        return np.random.default_rng([name, recipe]).normal(size=(10 + 9 * (recipe % 2), 3))

    for recipe in range(3):
        for name in [0, 1, 2, 3] * 5:
            found = keeper.get(name, recipe, lambda: made.append(name) or array(name, recipe))  # noqa: B023
            np.testing.assert_array_equal(found, array(name, recipe))
    assert 12 <= len(made) <= most
    keeper.forget()
