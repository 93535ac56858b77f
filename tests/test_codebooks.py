import dataclasses

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal
from helpers import error_rate, run_recipe
from scipy.stats import norm

from kikitori.features.cepstra import static_features
from kikitori.hmm.align import Posteriors, divide_evenly
from kikitori.hmm.codebook import Codebook, fuzzy_memberships
from kikitori.hmm.storage import load_model, save_model
from kikitori.hmm.streams import Streams
from kikitori.methods.codebooks import discrete
from kikitori.methods.codebooks.training import centroids, grow_codebooks, pooled_codewords, train_codebook
from kikitori.train.stream_statistics import StreamStats, update_streams

PLAIN = dataclasses.replace(discrete.ANALYSIS, dither=0)
DISTANCES = {
    "wlr": lambda x, c: (x[14:] - c[14:]) @ (x[:14] - c[:14]),
    "power": lambda x, c: np.exp(x[0]) / np.exp(c[0]) + np.exp(c[0]) / np.exp(x[0]) - 2,
    "euclidean": lambda x, c: np.linalg.norm(x - c),
}


@pytest.fixture(scope="module")
def samples():
    """Noise through a resonance that moves, at a level that moves too."""
    random = np.random.default_rng(0)
    filters = ([1, -1.8 * np.cos(angle), 0.81] for angle in random.uniform(0.3, 2.5, 40))
    return np.concatenate(
        [scipy.signal.lfilter([random.uniform(50, 900)], a, random.normal(size=1200)) for a in filters]
    )


@pytest.fixture(scope="module")
def frames(samples):
    return discrete.stream_front_end().apply(static_features(samples, PLAIN)).astype(float)


def test_lpc_matches_scipy(samples, frames):
    piece = samples[360:616] - samples[360:616].mean()
    piece = (piece - 0.97 * np.r_[piece[0], piece[:-1]]) * scipy.signal.get_window("hamming", 256, fftbins=False)
    lags = scipy.signal.correlate(piece, piece)[255:270]
    predictor = scipy.linalg.solve_toeplitz(lags[:14], lags[1:])
    cepstrum = -2 * np.fft.irfft(np.log(np.abs(np.fft.rfft(np.r_[1, -predictor], 8192))))[1:15]
    np.testing.assert_allclose(frames[10, :29], np.r_[lags[1:] / lags[0], cepstrum, np.log(lags[0])], atol=1e-3)
    np.testing.assert_allclose(frames[30, 29:], np.polyfit(range(17), frames[22:39, 14:28], 1)[0], atol=1e-5)


@pytest.mark.parametrize("measure", DISTANCES)
def test_nearest_codewords_follow_the_equations(frames, measure):
    vectors = frames[:, discrete.STREAMS[measure]]
    table = np.array([[DISTANCES[measure](x, c) for c in vectors[::100]] for x in vectors[5::37]])
    indices, distances = Codebook(measure, vectors[::100]).nearest(vectors[5::37], 3)
    np.testing.assert_array_equal(indices, table.argsort(axis=1)[:, :3])
    np.testing.assert_allclose(distances, np.sort(table)[:, :3], atol=1e-7)


@pytest.mark.parametrize("measure", ["power", "euclidean"])
def test_centroid_minimises_its_own_distance(frames, measure):
    vectors, weights = frames[::30, discrete.STREAMS[measure]][:, :2], np.linspace(1, 3, len(frames[::30]))
    centre = vectors.mean(axis=0, keepdims=True)
    best = scipy.optimize.minimize(
        lambda c: weights @ [DISTANCES[measure](x, c) for x in vectors], centre[0], tol=1e-9
    ).x
    for _ in range(100):
        centre = centroids(measure, vectors, weights, np.zeros(len(vectors), int), centre)
    np.testing.assert_allclose(centre[0], best, atol=1e-3)


@pytest.mark.parametrize("measure", [*DISTANCES, "squared"])
def test_lbg_never_raises_the_distortion(frames, measure):
    vectors = frames[:, discrete.STREAMS.get(measure, slice(14, 28))]
    grown = list(grow_codebooks(vectors, measure, 24))
    assert [len(codebook.counts) for codebook in grown] == [1, 2, 4, 8, 16, 24]
    assert grown[-1].counts.sum() == len(vectors)
    history = grown[-1].distortions
    assert np.diff(history).max() <= 1e-12
    assert history[-1] < 0.7 * history[0]
    assert grown[-1].codebook.nearest(vectors)[1].mean() <= history[-1] + 1e-9


def test_lbg_stops_when_every_vector_is_a_codeword():
    quantiser = train_codebook(np.repeat([[0.0], [1.0], [5.0]], 4, axis=0), "squared", 16)
    assert sorted(quantiser.codebook.centres[:, 0]) == pytest.approx([0, 1, 5])


def test_second_stage_weights_restore_the_mean_of_the_frames():
    speakers = [
        train_codebook(np.array(points, float)[:, None], "squared", 2) for points in ([0] * 9 + [10], [2] * 9 + [12])
    ]
    vectors, weights = pooled_codewords(speakers, weighted=True)
    assert train_codebook(vectors, "squared", 1, weights).codebook.centres.item() == pytest.approx(2)
    vectors, weights = pooled_codewords(speakers, weighted=False)
    assert train_codebook(vectors, "squared", 1, weights).codebook.centres.item() == pytest.approx(6)


def test_fuzzy_memberships_sum_to_one_also_on_an_exact_hit():
    distances = np.array([[1.0, 2, 4], [0, 1, 2], [0, 0, 3], [-1e-12, 5, np.inf]])
    memberships = fuzzy_memberships(distances, 1.6)
    np.testing.assert_allclose(memberships[0], [1 / sum((d / distances[0]) ** (1 / 0.6)) for d in distances[0]])
    np.testing.assert_allclose(memberships[1:], [[1, 0, 0], [0.5, 0.5, 0], [1, 0, 0]], atol=1e-12)


def random_streams(random, neighbours):
    codebooks = (
        Codebook("gaussian", random.normal(size=(5, 2)), random.uniform(0.5, 2, (5, 2))),
        Codebook("euclidean", random.normal(size=(5, 1))),
    )
    return Streams(
        codebooks, np.vstack([random.dirichlet(np.ones(5), 3).T for _ in codebooks]).astype(np.float32), neighbours
    )


def test_stream_likelihoods_match_the_formula():
    random = np.random.default_rng(0)
    streams, features = random_streams(random, 5), random.normal(size=(20, 3))
    gaussians, words = streams.codebooks
    densities = norm.pdf(features[:, None, :2], gaussians.centres, np.sqrt(gaussians.variances)).prod(axis=2)
    closeness = np.abs(features[:, 2:] - words.centres.T) ** (-1 / 0.6)
    fuzzy = closeness / closeness.sum(axis=1, keepdims=True) @ streams.weights[5:]
    np.testing.assert_allclose(
        streams.log_likelihoods(features), np.log(densities @ streams.weights[:5] * fuzzy), atol=1e-4
    )
    hard = (
        densities.max(axis=1)[:, None]
        * streams.weights[densities.argmax(axis=1)]
        * streams.weights[5 + closeness.argmax(axis=1)]
    )
    np.testing.assert_allclose(
        dataclasses.replace(streams, neighbours=1).log_likelihoods(features), np.log(hard), atol=1e-4
    )


def test_training_streams_raises_the_likelihood(config):
    random = np.random.default_rng(1)
    streams, pdfs = random_streams(random, 5), random.integers(3, size=3000).astype(np.int32)
    features, history = (random.normal(size=(3000, 3)) + pdfs[:, None] - 1).astype(np.float32), []
    for _ in range(6):
        stats = StreamStats.zeros(streams)
        history.append(
            stats.observe(streams, features, Posteriors(np.arange(3000, dtype=np.int32), pdfs, np.ones(3000)))
        )
        assert history[-1] == pytest.approx(streams.log_likelihoods(features)[np.arange(3000), pdfs].sum(), rel=1e-4)
        streams = update_streams(streams, stats, config.train)
    assert np.diff(history).min() > 0


def test_discrete_model_has_four_states_three_loops_and_one_tie(frames, tmp_path):
    codebooks = tuple(
        train_codebook(frames[:, columns], measure, 8).codebook for measure, columns in discrete.STREAMS.items()
    )
    save_model(
        tmp_path, discrete.untrained_model(("SIL", "SPN", "b"), discrete.stream_front_end(), codebooks, fuzzy=True)
    )
    model = load_model(tmp_path)
    topology = model.topology
    assert (len(topology.pdf_classes), (topology.sources == topology.targets).sum(), model.emissions.pdf_count) == (
        12,
        9,
        9,
    )
    assert topology.targets[divide_evenly(topology, np.array([11]), 7) // 4].tolist() == [8, 8, 9, 9, 10, 10, 11]
    np.testing.assert_allclose(model.emissions.log_likelihoods(frames[:5]), -3 * np.log(8), atol=1e-5)


def test_the_recipe_trains_and_decodes_each_kind_of_system(work, tones):
    kinds = {"semicontinuous": ("gaussian", 6), "discrete": ("squared", 1), "fuzzy": ("squared", 6)}
    run_recipe(tones, work, "--stage", 9, settings=f"codebooks.systems = {' '.join(kinds)}\ncodebooks.size = 32")
    for name, kind in kinds.items():
        streams = load_model(work / "exp" / name).emissions
        assert (streams.codebooks[0].measure, streams.neighbours) == kind
        assert streams.size == 5 * 32
        assert error_rate(work / "exp" / name / "decode_test") < 10
    run_recipe(tones, work, "--stage", 9)
    assert not any((work / "exp" / name).exists() for name in kinds)
