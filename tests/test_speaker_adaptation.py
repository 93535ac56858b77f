import dataclasses
import shutil

import numpy as np
import pytest
from helpers import random_mixtures

from kikitori.decode import speaker_rescoring
from kikitori.decode.lattice import Weights, lattice_path, read_lattices, write_lattices
from kikitori.hmm.mixtures import Mixtures
from kikitori.hmm.storage import load_model
from kikitori.io.ark import read_scp
from kikitori.train import speaker_mixtures
from kikitori.train.dataset import load_dataset
from kikitori.train.lbg import gaussian_classes
from kikitori.train.speaker_mixtures import Groups, Regression, SpeakerStats, adapt_mixtures
from kikitori.train.statistics import GaussianStats


def stats_of(frames, means, variances):
    moments = frames[:, None] * np.column_stack([np.ones(len(means)), means, means**2 + variances])
    return SpeakerStats.of(GaussianStats(moments, frames))


def test_mllr_recovers_a_planted_map_for_each_class_and_holds_still_without_speech():
    random = np.random.default_rng(0)
    means = random.normal(size=(60, 3)) + np.repeat([[-20], [20]], 30, axis=0)
    mixtures = Mixtures.single(means, random.uniform(0.5, 2, (60, 3)), np.full(60, 50.0))
    classes = gaussian_classes(mixtures, 2)
    assert set(classes[:30]) == {classes[0]}
    assert set(classes[30:]) == {1 - classes[0]}
    moved = np.vstack([half @ (np.eye(3) + 0.1 * random.normal(size=(3, 3))) + 1 for half in np.split(means, 2)])
    stats = stats_of(np.where(np.arange(60) % 3, 1e6, 0), moved, 1)  # a third of the Gaussians are never heard
    for members in np.split(np.arange(60), 2):
        regression = Regression.of(mixtures, members)
        np.testing.assert_allclose(regression.means(stats, 1), moved[members], atol=1e-3)
        np.testing.assert_allclose(regression.means(stats_of(np.zeros(60), moved, 1), 300), means[members], atol=1e-4)


@pytest.fixture
def mixtures():
    """Two states of three leaves each, with four Gaussians in a leaf."""
    plain = random_mixtures(np.random.default_rng(1), [4] * 6, 2)
    return dataclasses.replace(plain, leaves=plain.pdf_of_member)


def adapted(mixtures, frames, means, variances):
    groups = Groups([Regression.of(mixtures, np.arange(24))], np.arange(24) // 12)
    return adapt_mixtures(mixtures, groups, stats_of(frames, means, variances))


def test_endless_speech_gives_the_speakers_own_means_and_weights(mixtures):
    speaker = random_mixtures(np.random.default_rng(2), [4] * 6, 2)
    result = adapted(mixtures, 1e9 * speaker.weights, speaker.means, speaker.variances)
    np.testing.assert_allclose(result.means, speaker.means, atol=1e-4)
    np.testing.assert_allclose(result.weights, speaker.weights, atol=1e-6)


def test_one_heard_gaussian_moves_its_leaf_and_its_state_by_hand(mixtures, monkeypatch):
    priors = {"CLASS": 1e12, "STATE": 30, "LEAF": 10, "GAUSSIAN": 40, "VARIANCE": 90, "WEIGHT": 10}
    for name, frames in priors.items():
        monkeypatch.setattr(speaker_mixtures, f"_{name}_PRIOR", frames)
    result = adapted(mixtures, 10.0 * (np.arange(24) == 0), mixtures.means + 8, 0)
    # Of the 8, the state takes a quarter, the leaf half of the other 6, and the Gaussian a fifth of the last 3.
    shifts = np.repeat([5.6, 5, 2, 0], [1, 3, 8, 12])
    np.testing.assert_allclose(result.means, mixtures.means + shifts[:, None], atol=1e-4)
    scale = (90 + 10 * 3**2 / mixtures.variances[0]) / 100
    np.testing.assert_allclose(result.variances, mixtures.variances * np.repeat([scale, [1, 1]], 12, 0), rtol=1e-4)
    np.testing.assert_allclose(result.weights[:4], (mixtures.weights[:4] + np.eye(4)[0]) / 2)
    np.testing.assert_allclose(result.weights[4:], mixtures.weights[4:])


def test_an_utterance_teaches_its_speakers_other_folds_and_nobody_else(trained, tmp_path):
    decode, model = trained / "exp/final/decode_test", load_model(trained / "exp/final")
    data = load_dataset(trained / "data/test").with_transforms(read_scp(decode / "trans.scp"))
    shutil.copytree(decode, tmp_path / "in")

    def costs():
        speaker_rescoring.rescore_adapted(data.batches, data.batches, model, 2, Weights(10), tmp_path / "in", tmp_path)
        return {
            k: lattice.acoustic_costs for p in tmp_path.glob("lat.*.npz") for k, lattice in read_lattices(p).items()
        }

    before, path = costs(), lattice_path(tmp_path / "in", 1)
    write_lattices(path, {key: lattice for key, lattice in read_lattices(path).items() if key != "t0-00"})
    changed = {key for key, after in costs().items() if not np.array_equal(after, before[key])}
    assert changed == {f"t0-0{number}" for number in (1, 2, 3, 4, 5, 7)}
