import hmmlearn.hmm
import numpy as np
import pytest
from helpers import all_paths, emitted, graph_of, path_costs, random_graph, random_mixtures, slow_log_likelihoods
from scipy.special import logsumexp

from kikitori.hmm import dag, viterbi
from kikitori.hmm import search as search_module
from kikitori.hmm.align import best_labels, forward_backward
from kikitori.hmm.mixtures import Mixtures
from kikitori.hmm.scores import all_log_likelihoods, mixture_scores, restricted, table_scores
from kikitori.hmm.search import Beams, search


def dense(posteriors, shape):
    table = np.zeros(shape)
    np.add.at(table, (posteriors.frames, posteriors.pdfs), posteriors.weights)
    return table


def best_cost(trellis):
    return dag.best_path(trellis.sources, trellis.targets, trellis.costs(1.0), trellis.finals)[1]


@pytest.mark.parametrize("pool", [None, 40])
@pytest.mark.parametrize(("frames", "dimension"), [(1, 1), (16, 13), (53, 40)])
def test_gaussian_scores_match_the_formula(pool, frames, dimension):
    random = np.random.default_rng(frames)
    mixtures = random_mixtures(random, [1, 2, 3, 4, 5, 6, 7, 33], dimension, pool)
    features = (random.normal(size=(frames, dimension)) * random.choice([1, 30], (frames, 1))).astype("f4")
    ours = all_log_likelihoods(mixture_scores(mixtures, features))
    np.testing.assert_allclose(ours, slow_log_likelihoods(mixtures, features), rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("frames", [1, 32, 67])
def test_frames_in_pairs_get_the_score_of_their_mean(frames):
    random = np.random.default_rng(frames)
    mixtures, features = random_mixtures(random, [1, 5, 9], 4), random.normal(size=(frames, 4)).astype("f4")
    means = np.array([features[frame // 2 * 2 :][:2].mean(axis=0) for frame in range(frames)])
    ours = all_log_likelihoods(mixture_scores(mixtures, features, in_pairs=True))
    np.testing.assert_allclose(ours, slow_log_likelihoods(mixtures, means), rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("in_pairs", [False, True])
def test_restricted_scores_are_unchanged_where_allowed_and_hopeless_elsewhere(in_pairs):
    random = np.random.default_rng(0)
    mixtures, features = random_mixtures(random, [1, 5, 9], 4), random.normal(size=(70, 4)).astype("f4")
    groups, allowed = np.array([1, 0, 1]), random.random((70, 2)) < 0.3
    allowed[32:64, 0] = False
    free = all_log_likelihoods(mixture_scores(mixtures, features, in_pairs=in_pairs))
    ours = all_log_likelihoods(restricted(mixture_scores(mixtures, features, in_pairs=in_pairs), groups, allowed))
    expected = (allowed | allowed[np.arange(70) ^ in_pairs])[:, groups]
    assert (ours[expected] == free[expected]).all()
    assert (ours[~expected] < -1e4).all()


@pytest.mark.parametrize("seed", range(25))
def test_viterbi_and_forward_backward_match_enumeration(seed):
    random = np.random.default_rng(seed)
    graph, table = random_graph(random), random.normal(size=(5, 3)).astype("f4")
    paths, trellis = all_paths(graph, 5), search(graph, table_scores(table), Beams())
    assert trellis.complete == bool(paths)
    if paths:
        costs = path_costs(paths, table)
        assert best_labels(trellis).tolist() == emitted(paths[costs.argmin()][0], "label")
        posteriors, _, log_likelihood = forward_backward(trellis)
        assert log_likelihood == pytest.approx(logsumexp(-costs))
        expected = np.zeros(table.shape)
        for (path, _), cost in zip(paths, costs, strict=True):
            expected[np.arange(5), emitted(path)] += np.exp(-cost - log_likelihood)
        np.testing.assert_allclose(dense(posteriors, table.shape), expected, atol=1e-7)


def test_viterbi_and_forward_backward_match_hmmlearn():
    random = np.random.default_rng(0)
    peer = hmmlearn.hmm.GaussianHMM(4, "diag")
    peer.startprob_, peer.transmat_ = random.dirichlet(np.ones(4)), random.dirichlet(np.ones(4), 4)
    peer.means_, peer.covars_ = random.normal(size=(4, 3)), (variances := random.uniform(0.5, 2, (4, 3)))
    features = peer.sample(200, random_state=0)[0].astype("f4")
    rows = np.vstack([peer.startprob_, peer.transmat_])
    graph = graph_of([(i, j + 1, j, -np.log(p), 0) for (i, j), p in np.ndenumerate(rows)], [np.inf, 0, 0, 0, 0])
    trellis = search(graph, mixture_scores(Mixtures.single(peer.means_, variances), features), Beams())
    posteriors, _, log_likelihood = forward_backward(trellis)
    assert log_likelihood == pytest.approx(peer.score(features), abs=1e-2)
    np.testing.assert_allclose(dense(posteriors, (200, 4)), peer.predict_proba(features), atol=1e-4)
    assert (best_labels(trellis) % 4).tolist() == peer.decode(features)[1].tolist()


@pytest.mark.parametrize("seed", range(8))
def test_small_buffers_change_nothing(monkeypatch, seed):
    random = np.random.default_rng(seed)
    graph, scores = random_graph(random, 30, 6), table_scores(random.normal(0, 2, (300, 6)))
    beams = Beams(beam=8, lattice_beam=3)
    roomy = search(graph, scores, beams)
    monkeypatch.setattr(search_module, "_INITIAL_LINKS", 4)
    monkeypatch.setattr(search_module, "_reused", [])
    np.testing.assert_equal(tuple(search(graph, scores, beams)), tuple(roomy))


def test_beams_prune_and_never_find_a_better_path():
    random = np.random.default_rng(1)
    graph, scores = random_graph(random, 300, 20), table_scores(random.normal(0, 1, (60, 20)))
    exact = search(graph, scores, Beams())
    assert best_cost(search(graph, scores, Beams(lattice_beam=0))) == pytest.approx(best_cost(exact))
    for beams in (Beams(beam=3), Beams(max_active=10)):
        pruned = search(graph, scores, beams)
        assert len(pruned.sources) < len(exact.sources) / 3
        assert best_cost(pruned) >= best_cost(exact) - 1e-9


def test_graph_that_is_too_short_or_too_long():
    graph = graph_of([(0, 1, 0, 0, 0), (1, 2, 0, 0, 0)], [np.inf, np.inf, 0])
    assert not search(graph, table_scores(np.zeros((1, 1))), Beams()).complete
    assert search(graph, table_scores(np.zeros((3, 1))), Beams()) is None


@pytest.mark.parametrize("room", [None, (6, 100), (1000, 1)])
@pytest.mark.parametrize("seed", range(20))
def test_the_best_path_alone_matches_enumeration_however_little_room_it_has(monkeypatch, seed, room):
    if room:
        monkeypatch.setattr(viterbi, "_buffers", lambda: [np.empty(size, viterbi._TOKEN) for size in room])
    random = np.random.default_rng(seed)
    graph, table = random_graph(random), random.normal(0, 2, (1 + seed % 5, 3)).astype(np.float32)
    paths, found = all_paths(graph, len(table)), viterbi.viterbi(graph, table_scores(table), np.inf)
    if paths:
        costs = path_costs(paths, table)
        best = [
            emitted(path, "label") for (path, _), cost in zip(paths, costs, strict=True) if cost < costs.min() + 1e-5
        ]
        assert found.tolist() in best
    else:
        assert found is None


def test_the_best_path_alone_is_lost_outside_the_beam():
    graph = graph_of([(0, 0, 0, 0, 0), (0, 1, 1, 0, 0), (1, 2, 1, 0, 0)], [np.inf, np.inf, 0])
    scores = table_scores(np.array([[0, -10.0]] * 4))
    assert viterbi.viterbi(graph, scores, 5) is None
    assert viterbi.viterbi(graph, scores, 11).tolist() == [0, 0, 1, 2]
