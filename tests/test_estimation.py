"""The mathematics of training, on arrays."""

import numpy as np
import pytest
import scipy.linalg
from helpers import member_densities, random_mixtures, slow_log_likelihoods
from scipy.special import softmax

from kikitori.features.frontend import apply_affine
from kikitori.hmm.align import Posteriors
from kikitori.hmm.mixtures import Mixtures
from kikitori.hmm.topology import left_to_right, make_topology, reestimate_transitions
from kikitori.methods.mmi import MmiStats, extended_baum_welch
from kikitori.train.lda import LdaStats, _reduction
from kikitori.train.statistics import GaussianStats, member_posteriors
from kikitori.train.transforms import estimate_fmllr, estimate_lda, estimate_stc, transform_stats
from kikitori.train.update import mix_up, update_mixtures


def hard(pdfs):
    return Posteriors(np.arange(len(pdfs), dtype="i4"), pdfs.astype("i4"), np.ones(len(pdfs)))


def gather(mixtures, features, posteriors):
    stats = GaussianStats.zeros(mixtures)
    stats.add(mixtures, member_posteriors(mixtures, features, posteriors), features)
    return stats


def sample(random, mixtures, count):
    pdfs = random.integers(mixtures.pdf_count, size=count)
    noise = random.normal(size=(count, mixtures.dimension))
    return (mixtures.means[pdfs] + noise * np.sqrt(mixtures.variances[pdfs])).astype("f4"), pdfs


@pytest.mark.parametrize("pool", [None, 12])
def test_statistics_match_the_formula_and_add_exactly(pool):
    random = np.random.default_rng(0)
    mixtures, features = random_mixtures(random, [1, 3, 12], 4, pool), random.normal(size=(300, 4)).astype("f4")
    posteriors = hard(random.integers(3, size=300))._replace(weights=random.uniform(0.1, 1, 300))
    densities = np.where(
        mixtures.pdf_of_member == posteriors.pdfs[:, None], member_densities(mixtures, features), -np.inf
    )
    shares = softmax(densities, axis=1)
    shares = np.where(shares > 1e-3, shares, 0) * posteriors.weights[:, None]
    expected = np.zeros((len(mixtures.means), 9))
    np.add.at(expected, mixtures.members, shares.T @ np.column_stack([np.ones(300), features, features**2]))
    stats = gather(mixtures, features, posteriors)
    np.testing.assert_allclose(stats.moments, expected, atol=2e-3)
    part = random.random(300) < 0.3
    halves = gather(mixtures, features, posteriors.select(~part)) + gather(mixtures, features, posteriors.select(part))
    assert np.array_equal(halves.moments, stats.moments)


@pytest.mark.parametrize("pool", [None, 6])
def test_em_on_mixtures_never_lowers_the_likelihood(pool):
    random = np.random.default_rng(1)
    features, pdfs = sample(random, random_mixtures(random, [1] * 9, 3), 3000)
    mixtures, history = random_mixtures(random, [4, 3, 4], 3, pool), []
    for _ in range(12):
        history.append(slow_log_likelihoods(mixtures, features)[np.arange(3000), pdfs % 3].mean())
        mixtures = update_mixtures(mixtures, gather(mixtures, features, hard(pdfs % 3)), np.full(3, 1e-3), 1)
    assert np.diff(history).min() > 0


def test_floor_and_starved_gaussians():
    mixtures = Mixtures.single(np.array([[0.0], [5.0]]), np.array([[1.0], [2.0]]))
    features = np.array([[1.0]] * 20 + [[9.0]], "f4")
    updated = update_mixtures(mixtures, gather(mixtures, features, hard(np.arange(21) // 20)), np.array([0.25]), 10)
    assert (updated.means.ravel().tolist(), updated.variances.ravel().tolist()) == ([1, 5], [0.25, 2])


def test_mixing_up_follows_occupancy_and_keeps_sharing():
    shape = (np.zeros((3, 2)), np.ones((3, 2)), np.array([0, 2, 4]), np.array([0, 1, 1, 2]), np.full(4, 0.5))
    mixtures = Mixtures(*shape, np.array([100.0, 400, 5]), np.arange(3))
    larger = mix_up(mixtures, 4, 0.25, 10, seed=0)
    assert larger.members.tolist() == [0, 1, 2, 1, 2, 3]
    assert larger.offsets.tolist() == [0, 3, 6]
    assert larger.weights.tolist() == [0.5, 0.25, 0.25, 0.25, 0.25, 0.5]
    np.testing.assert_allclose(np.abs(larger.means[1] - larger.means[2]), 0.4)
    assert np.bincount(mix_up(larger, 99, 0.25, 10, seed=0).leaves).tolist() == [2, 4, 1]
    assert np.bincount(mix_up(larger, 99, 0.25, 10, seed=0, per_leaf=3).leaves).tolist() == [2, 3, 1]


def test_transitions_are_relative_counts():
    # Ten visits: 40 frames in the first state and 20 in the second.
    updated = reestimate_transitions(make_topology([left_to_right(2)]), np.array([10.0, 30, 10, 10, 0]))
    np.testing.assert_allclose(updated.probabilities, [1, 0.75, 0.25, 0.5, 0.5])


def test_lda_matches_the_generalised_eigenproblem():
    random = np.random.default_rng(2)
    classes = random.integers(6, size=2000)
    x = (random.normal(size=(6, 5))[classes] + random.normal(size=(2000, 5))) @ random.normal(size=(5, 5))
    moments = np.eye(6)[classes].T @ np.column_stack([np.ones(2000), x, x**2])
    centres = (moments[:, 1:6] / moments[:, :1])[classes]
    vectors = scipy.linalg.eigh(np.cov(centres.T, bias=True), np.cov((x - centres).T, bias=True))[1]
    np.testing.assert_allclose(np.abs(estimate_lda(moments, x.T @ x, 3)), np.abs(vectors[:, :-4:-1].T), atol=1e-4)


def fmllr_of(mixtures, features, pdfs):
    return estimate_fmllr(transform_stats(mixtures, member_posteriors(mixtures, features, hard(pdfs)), features))


def test_fmllr_undoes_a_planted_distortion():
    random = np.random.default_rng(3)
    mixtures = random_mixtures(random, [1] * 30, 4)
    clean, pdfs = sample(random, mixtures, 30000)
    distorted = apply_affine(clean, np.eye(4, 5) + random.normal(0, 0.25, (4, 5)))
    assert np.abs(apply_affine(distorted, fmllr_of(mixtures, distorted, pdfs)) - clean).mean() < 0.03


def test_fmllr_falls_back_with_little_or_degenerate_speech():
    random = np.random.default_rng(4)
    mixtures = random_mixtures(random, [1] * 30, 6)
    features, pdfs = sample(random, mixtures, 1000)
    assert np.array_equal(fmllr_of(mixtures, features[:5], pdfs[:5]), np.eye(6, 7))
    little = fmllr_of(mixtures, 2 * features[:50], pdfs[:50])[:, :6]
    assert np.array_equal(little, np.diag(np.diag(little)))
    assert np.abs(np.diag(little) - 0.5).max() < 0.15
    features[:, 1], features[:, 2] = features[:, 0], 7
    singular = fmllr_of(mixtures, features, pdfs)
    assert np.isfinite(singular).all()
    assert singular[0, 1] == 0
    assert singular[2].tolist() == np.eye(6, 7)[2].tolist()


def test_stc_removes_a_shared_correlation():
    random = np.random.default_rng(5)
    truth = random_mixtures(random, [1] * 12, 3)
    features, pdfs = sample(random, truth, 30000)
    features, mixtures = features @ np.array([[1, 0.6, 0], [0, 1, 0.6], [0.3, 0, 1]], "f4"), truth
    for _ in range(40):
        stats = gather(mixtures, features, hard(pdfs))
        mixtures = update_mixtures(mixtures, stats, np.full(3, 1e-3), 1)
        members = member_posteriors(mixtures, features, hard(pdfs))
        features = features @ estimate_stc(
            transform_stats(mixtures, members, features), mixtures, stats.moments
        ).T.astype("f4")
    correlations = [np.corrcoef(features[pdfs == pdf].T) - np.eye(3) for pdf in range(12)]
    assert np.abs(correlations).max() < 0.1


# The variance is zero where (2 D - 10)(D + 2) = 81. Twice that D is more than 2 * 8, and less than 3 * 8.
@pytest.mark.parametrize(("step", "constant"), [(2, 100 + 3 + 211**0.5), (3, 100 + 3 * 8)])
def test_extended_baum_welch_by_hand(step, constant):
    mixtures = Mixtures.single(np.array([[1.0]]), np.array([[2.0]]))
    numerator, denominator = (GaussianStats(np.array([row]), np.zeros(1)) for row in ([10.0, 15, 40], [8.0, 4, 30]))
    updated = extended_baum_welch(mixtures, MmiStats(numerator, denominator), step, 100)
    mean = (15 - 4 + constant * 1) / (10 - 8 + constant)
    variance = (40 - 30 + constant * (2 + 1)) / (10 - 8 + constant) - mean**2
    assert (updated.means[0, 0], updated.variances[0, 0]) == pytest.approx((mean, variance), rel=1e-5)


def test_a_members_reduction_is_the_lda_of_half_of_the_encoders_outputs():
    random = np.random.default_rng(0)
    classes = random.integers(6, size=3000)
    rows = (random.normal(size=(6, 12))[classes] + random.normal(size=(3000, 12))).astype(np.float32)

    def reduction(values, seed):
        stats = LdaStats.zeros(6, values.shape[1])
        stats.add(np.ascontiguousarray(values), np.arange(3000, dtype=np.int32), classes)
        return _reduction(stats, 3, seed)

    first, second = reduction(rows, 0), reduction(rows, 1)
    used = first[:, :-1].any(axis=0)
    assert used.sum() == 6
    assert (used != second[:, :-1].any(axis=0)).any()
    np.testing.assert_allclose(np.abs(first[:, [*used, True]]), np.abs(reduction(rows[:, used], None)), atol=5e-3)


@pytest.mark.parametrize("dimension", [1, 3, 4, 15, 16, 17, 39, 48])
def test_statistics_of_any_dimension_are_the_plain_sums(dimension):
    random, frames = np.random.default_rng(dimension), 300
    features = random.standard_normal((frames, dimension)).astype(np.float32)
    means, variances = random.standard_normal((7, dimension)) / dimension, random.uniform(0.9, 1.1, (7, dimension))
    offsets, weights = np.array([0, 2, 7]), np.repeat([0.5, 0.2], [2, 5])
    mixtures = Mixtures(means, variances, offsets, np.arange(7), weights, np.ones(7), np.arange(7))
    pdfs = random.integers(2, size=frames)
    densities = np.exp(-0.5 * ((features[:, None] - means) ** 2 / variances + np.log(variances)).sum(axis=2))
    densities *= mixtures.pdf_of_member == pdfs[:, None]
    shares = densities / densities.sum(axis=1, keepdims=True)
    shares[shares <= 1e-3] = 0

    members, stats = member_posteriors(mixtures, features, hard(pdfs)), GaussianStats.zeros(mixtures)
    stats.add(mixtures, members, features)
    extended = np.column_stack([features, np.ones(frames)])
    expected = shares.T @ np.column_stack([np.ones(frames), features, features**2])
    np.testing.assert_allclose(stats.moments, expected, atol=5e-3)
    quadratic = np.einsum("ti,tj,tk->ijk", shares @ (1 / variances), extended, extended)
    np.testing.assert_allclose(transform_stats(mixtures, members, features).quadratic_matrices(), quadratic, atol=2e-2)
