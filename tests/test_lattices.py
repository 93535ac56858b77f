import math

import kaldialign
import numpy as np
import pytest
from helpers import random_mixtures, slow_log_likelihoods

from kikitori.decode import consensus
from kikitori.decode.acoustics import phones_in, rescore_acoustics
from kikitori.decode.consensus import confusion_network
from kikitori.decode.hypotheses import hypothesis
from kikitori.decode.lattice import Lattice, Weights, read_lattices, typed_lattice, write_lattices
from kikitori.decode.lm_rescoring import LmRescorer
from kikitori.decode.nbest import nbest
from kikitori.lang.kneser_ney import train_kneser_ney
from kikitori.lang.lexicon import UNKNOWN_WORD_ID

WEIGHTS = Weights(2.0, 0.3)


def lattice_of(links, nodes):
    """From (source, target, word, graph cost, acoustic cost). Node n is at frame 30 n; a link stays in pdf `word`."""
    sources, targets, words, graph, acoustic = map(np.array, zip(*sorted(links, key=lambda link: link[1]), strict=True))
    finals = np.append(np.full(nodes - 1, np.inf), 0.5)
    runs = (np.ones(len(links)), words, 30 * (targets - sources), words)
    return typed_lattice(Lattice(30 * np.arange(nodes), finals, sources, targets, words, graph, acoustic, *runs))


def chain_of(places):
    """From the probability of each word at each place."""
    links = [(at, at + 1, word, -math.log(p), 0) for at, choices in enumerate(places) for word, p in choices.items()]
    return lattice_of(links, len(places) + 1)


def random_lattice(seed):
    random = np.random.default_rng(seed)
    pairs = [(n, n + 1) for n in range(5)] + [sorted(random.choice(6, 2, replace=False)) for _ in range(9)]
    return lattice_of([(*pair, random.integers(4), *random.uniform(0, 2, 2)) for pair in pairs], 6)


def paths_of(lattice, node=0):
    if np.isfinite(lattice.finals[node]):
        yield (), lattice.finals[node]
    for link in np.flatnonzero(lattice.sources == node):
        for words, cost in paths_of(lattice, lattice.targets[link]):
            yield (*filter(None, [int(lattice.words[link])]), *words), cost + lattice.costs(WEIGHTS)[link]


def best_costs(lattice):
    best = {}
    for words, cost in sorted(paths_of(lattice), key=lambda path: path[1]):
        best.setdefault(words, cost)
    return best


@pytest.mark.parametrize("seed", range(15))
def test_nbest_is_the_distinct_sequences_in_order(seed):
    lattice = random_lattice(seed)
    for count in (3, 1000):
        found, expected = nbest(lattice, WEIGHTS, count), list(best_costs(lattice).items())[:count]
        assert [tuple(c.words) for c in found] == [words for words, _ in expected]
        np.testing.assert_allclose([c.cost for c in found], [cost for _, cost in expected], atol=1e-5)
        rebuilt = [c.graph_cost + c.acoustic_cost / 2 + 0.3 * len(c.words) for c in found]
        np.testing.assert_allclose(rebuilt, [c.cost for c in found], atol=1e-5)


def test_minimum_risk_can_choose_what_no_path_says():
    # The paths are 2 3 (0.4), 4 5 (0.3) and 4 6 (0.3): word 4 has the first place with 0.6.
    costs = -np.log([0.4, 0.6, 0.5])
    links = [
        (0, 1, 2, costs[0], 0),
        (1, 3, 3, 0, 0),
        (0, 2, 4, costs[1], 0),
        (2, 3, 5, costs[2], 0),
        (2, 3, 6, costs[2], 0),
    ]
    lattice = lattice_of(links, 4)
    assert hypothesis(lattice, Weights(1), False).tolist() == [2, 3]
    assert hypothesis(lattice, Weights(1), True).tolist() == [4, 3]
    network = confusion_network(lattice, Weights(1), True)
    np.testing.assert_allclose(network.posteriors[1::2, 1:], [[0.4, 0, 0.6, 0, 0], [0, 0.4, 0, 0.3, 0.3]], atol=1e-6)


@pytest.mark.parametrize(("floor", "kept"), [(0.35, [6, 3]), (0.45, [6]), (0.99, [6])])
def test_doubtful_words_are_left_out_but_never_all(floor, kept):
    lattice = chain_of([{6: 0.7, 2: 0.3}, {3: 0.4, 4: 0.3, 5: 0.3}])
    assert hypothesis(lattice, Weights(1), True, floor).tolist() == kept


def test_unknown_word_gives_way_to_what_comes_second():
    unknown = UNKNOWN_WORD_ID
    places = [{unknown: 0.7, 3: 0.2, 4: 0.1}, {2: 1}, {unknown: 0.6, 0: 0.3, 5: 0.1}, {6: 1}, {unknown: 1}]
    assert hypothesis(chain_of(places), Weights(1), True, 0.35).tolist() == [3, 2, 6]
    assert hypothesis(chain_of(places), Weights(1), False).tolist() == [2, 6]


@pytest.mark.parametrize("seed", range(5))
def test_hiding_unknown_words_changes_no_cost(seed):
    lattice = random_lattice(seed)
    expected = [(tuple(w for w in words if w != UNKNOWN_WORD_ID), pytest.approx(c)) for words, c in paths_of(lattice)]
    assert list(paths_of(lattice.without_unknown(WEIGHTS))) == expected


def test_minimum_risk_lowers_the_expected_errors():
    risks = np.zeros(2)
    for seed in range(40):
        lattice = random_lattice(seed)
        lattice = lattice._replace(words=2 * lattice.words)  # all known
        np.testing.assert_allclose(confusion_network(lattice, WEIGHTS, True).posteriors.sum(axis=1), 1, atol=1e-6)
        paths = list(paths_of(lattice))
        chances = np.exp([-cost for _, cost in paths])
        for minimise in (0, 1):
            chosen = hypothesis(lattice, WEIGHTS, bool(minimise)).tolist()
            distances = [kaldialign.edit_distance([-1, *words], [-1, *chosen])["total"] for words, _ in paths]
            risks[minimise] += chances @ distances / chances.sum()
    assert risks[1] < 0.98 * risks[0]


@pytest.mark.parametrize("seed", range(5))
def test_rescoring_exchanges_the_language_model_on_every_path(seed):
    names, text = ["<eps>", *"abc"], ["abc", "abca", "cb", "bbac"]
    old, new = train_kneser_ney(text[:2], "abc", 2), train_kneser_ney(text, "abc", 4)

    def cost(model, words):
        sentence = ("<s>", *(names[word] for word in words), "</s>")
        return -math.log(10) * sum(model.log10_probability(sentence[:i], sentence[i]) for i in range(1, len(sentence)))

    lattice = random_lattice(seed)
    expected = {words: value - cost(old, words) + cost(new, words) for words, value in best_costs(lattice).items()}
    rescored = LmRescorer(old, new, names).rescore(lattice)
    assert best_costs(rescored) == pytest.approx(expected, abs=1e-4)
    assert tuple(rescored.best_words(WEIGHTS)) == min(expected, key=expected.get)


def test_acoustic_rescoring_sums_each_links_frames():
    random, lattice = np.random.default_rng(0), random_lattice(0)
    mixtures, features = random_mixtures(random, [2, 3, 1, 4], 5), random.normal(size=(150, 5)).astype("f4")
    table = slow_log_likelihoods(mixtures, features)
    expected = [
        -table[30 * s : 30 * t, w].sum()
        for s, t, w in zip(lattice.sources, lattice.targets, lattice.words, strict=True)
    ]
    np.testing.assert_allclose(rescore_acoustics(lattice, mixtures, features).acoustic_costs, expected, rtol=1e-5)


@pytest.mark.parametrize("count", [0, 3])
def test_archive_reads_back(tmp_path, count):
    lattices = {f"発話{seed}": random_lattice(seed) for seed in range(count)}
    write_lattices(tmp_path / "lat.npz", lattices)
    np.testing.assert_equal(read_lattices(tmp_path / "lat.npz"), lattices)


@pytest.mark.parametrize("seed", range(5))
def test_a_lattices_phones_are_marked_on_their_frames_and_near_them(seed):
    lattice, phones = random_lattice(seed), np.array([0, 1, 1, 2])
    expected = np.zeros((150, 3), bool)
    for source, target, pdf in zip(lattice.sources, lattice.targets, lattice.run_pdfs, strict=True):
        expected[max(30 * source - 4, 0) : 30 * target + 4, phones[pdf]] = True
    assert (phones_in(lattice, phones, 4) == expected).all()


@pytest.mark.parametrize("seed", range(5))
def test_the_band_of_a_long_confusion_network_changes_nothing(monkeypatch, seed):
    random = np.random.default_rng(seed)
    pairs = [(n, n + 1) for n in range(40) for _ in range(2)] + [(n, n + 2) for n in range(0, 39, 3)]
    lattice = lattice_of([(*pair, random.integers(60), *random.uniform(0, 2, 2)) for pair in pairs], 41)
    banded = confusion_network(lattice, WEIGHTS, True)
    monkeypatch.setattr(consensus, "_BAND", 1000)
    whole = confusion_network(lattice, WEIGHTS, True)
    assert banded.choices.tolist() == whole.choices.tolist()
    np.testing.assert_allclose(banded.posteriors, whole.posteriors, atol=0.01)
