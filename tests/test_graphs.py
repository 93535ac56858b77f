"""Decoding and training graphs against a direct reading of the lexicon, the language model and the tree."""

import itertools
import math

import numpy as np
import pytest
from helpers import all_paths, emitted, frame_pdfs, path_costs, words_of

from kikitori.decode.acoustics import state_posteriors
from kikitori.decode.graph_store import Grammar
from kikitori.decode.lattice import Weights
from kikitori.decode.nbest import nbest
from kikitori.decode.retying import retied
from kikitori.decode.word_links import word_boundaries, word_lattice
from kikitori.hmm.align import transcript_graph
from kikitori.hmm.compact import compact, merge_states
from kikitori.hmm.expand import expand, hmm_set
from kikitori.hmm.scores import table_scores
from kikitori.hmm.search import Beams, search
from kikitori.hmm.topology import OUTSIDE, PhoneHmm, left_to_right, make_topology
from kikitori.hmm.tree import CENTRE, LEAF, POSITION, Tree, context_width
from kikitori.lang.arpa import write_arpa
from kikitori.lang.kneser_ney import train_kneser_ney
from kikitori.lang.lexicon import Pronunciation, make_lexicon

ENTRIES = [("a", "x", 1, 0.3), ("b", "x y", 1, 0.6), ("b", "y", 0.5, 0.2), ("c", "x y", 1, 0.5), ("d", "y y x", 1, 0.4)]
LEXICON = make_lexicon([Pronunciation(w, tuple(p.split()), *rest) for w, p, *rest in ENTRIES], 0.25)
MODEL = train_kneser_ney(["ab", "abd", "ca", "bb", "da", "aab"], "abcd", 3)
LOOPLESS = PhoneHmm([0], [(OUTSIDE, 0, 1), (0, OUTSIDE, 1)])
SKIPPING = PhoneHmm([0, 1], [(OUTSIDE, 0, 0.8), (OUTSIDE, 1, 0.2), (0, 1, 0.6), (0, OUTSIDE, 0.4), (1, OUTSIDE, 1)])
GOING_BACK = PhoneHmm([0, 1], [(OUTSIDE, 0, 1), (0, 1, 1), (1, 0, 0.3), (1, OUTSIDE, 0.7)])
TOPOLOGIES = {
    "one frame": [LOOPLESS] * 4,
    "loops": [left_to_right(1), LOOPLESS, left_to_right(2), left_to_right(1)],
    "skips and returns": [LOOPLESS, LOOPLESS, SKIPPING, GOING_BACK],
}
PDFS = 12


def random_tree(random, width):
    columns, yes, no, answers = [], [], [], []
    asked = [POSITION, *(CENTRE + offset for offset in range(-(width // 2), width // 2 + 1) if offset)]

    def grow(questions):
        node = len(columns)
        columns.append(questions[0] if questions else LEAF)
        answers.append(random.permutation([True, False, True, False]))
        yes.append(random.integers(PDFS))
        no.append(0)
        if questions:
            yes[node], no[node] = grow(questions[1:]), grow(questions[1:])
        return node

    roots = [[grow(random.permutation(asked).tolist() if phone > 1 else []) for _ in range(2)] for phone in range(4)]
    return Tree(*map(np.array, (roots, columns, answers, yes, no)))


def state_paths(hmm, state, frames):
    """Every way out of one HMM within so many frames: (pdf classes, probability)."""
    for source, target, probability in hmm.transitions:
        if source == state and target == OUTSIDE:
            yield [], probability
        elif source == state and frames:
            for classes, rest in state_paths(hmm, target, frames - 1):
                yield [hmm.pdf_classes[target], *classes], probability * rest


def frame_paths(tokens, hmms, tree, frames, index=0):
    """Every way to spend exactly `frames` on the phones from `index` on: (pdfs, cost)."""
    if index == len(tokens):
        yield from [((), 0.0)] * (frames == 0)
        return
    phones = [0, 0, *(phone for phone, _ in tokens), 0, 0][index : index + 5]
    phones[0], phones[4] = phones[0] if phones[1] else 0, phones[4] if phones[3] else 0
    for classes, probability in state_paths(hmms[phones[2]], OUTSIDE, frames - (len(tokens) - index - 1)):
        pdfs = []
        for pdf_class in classes:
            context, node = [*phones, tokens[index][1]], tree.roots[phones[2], pdf_class]
            while tree.columns[node] != LEAF:
                node = tree.yes[node] if tree.answers[node, context[tree.columns[node]]] else tree.no[node]
            pdfs.append(int(tree.yes[node]))
        for rest, cost in frame_paths(tokens, hmms, tree, frames - len(pdfs), index + 1):
            yield (*pdfs, *rest), cost - math.log(probability)


def sentence_paths(words, hmms, tree, frames):
    for entries in itertools.product(*([e for e in LEXICON.pronunciations if e.word == w] for w in words)):
        chances = [LEXICON.initial_silence, *(entry.silence_after for entry in entries)]
        for pauses in itertools.product([0, 1], repeat=len(chances)):
            tokens = [(0, 3)] * pauses[0]
            for entry, pause in zip(entries, pauses[1:], strict=True):
                last = len(entry.phones) - 1
                tokens += [(LEXICON.phones.index(p), (i == 0) + 2 * (i == last)) for i, p in enumerate(entry.phones)]
                tokens += [(0, 3)] * pause
            odds = [e.probability for e in entries] + [c if p else 1 - c for c, p in zip(chances, pauses, strict=True)]
            if len(tokens) <= frames:
                yield from ((pdfs, cost - np.log(odds).sum()) for pdfs, cost in frame_paths(tokens, hmms, tree, frames))


def backoff_cost(words, history=("<s>",)):
    """The cheapest way through a back-off automaton, which may back off even where it need not."""
    word, options, paid = words[0] if words else "</s>", [], 0.0
    while True:
        if entry := MODEL.orders[len(history)].get((*history, word)):
            rest = backoff_cost(words[1:], MODEL.next_history(history, word)) if words else 0
            options.append(rest - (paid + entry[0]) * math.log(10))
        if not history:
            return min(options)
        paid, history = paid + MODEL.orders[len(history) - 1][history][1], history[1:]


@pytest.fixture(scope="module")
def phone_graphs(tmp_path_factory):
    path = tmp_path_factory.mktemp("lm") / "lm.arpa"
    write_arpa(path, MODEL)
    return {kind: merge_states(Grammar(kind, LEXICON, path).build()) for kind in ("lm", "word_list")}


@pytest.mark.parametrize("width", [1, 3, 5])
@pytest.mark.parametrize("topology", TOPOLOGIES)
class TestAgainstEnumeration:
    @pytest.fixture
    def parts(self, width, topology):
        tree = random_tree(np.random.default_rng(width), width)
        assert context_width(tree) == width
        return TOPOLOGIES[topology], tree, hmm_set(make_topology(TOPOLOGIES[topology]), tree)

    def test_training_graph_has_exactly_the_transcripts_paths(self, parts):
        hmms, tree, compiled = parts
        paths = all_paths(expand(transcript_graph(LEXICON.arrays, LEXICON.encode("bab")), compiled), 7)
        ours, expected = sorted((tuple(emitted(p)), c) for p, c in paths), sorted(sentence_paths("bab", hmms, tree, 7))
        assert [pdfs for pdfs, _ in ours] == [pdfs for pdfs, _ in expected] != []
        np.testing.assert_allclose([cost for _, cost in ours], [cost for _, cost in expected], atol=1e-4)
        for path, _ in paths:
            assert frame_pdfs(compiled.topology, tree, np.array(emitted(path, "label"), "i4")).tolist() == emitted(path)

    def test_decoder_without_a_beam_finds_the_best_path(self, parts, phone_graphs):
        hmms, tree, compiled = parts
        graph = compact(expand(phone_graphs["lm"], compiled))
        sentences = [words for length in range(5) for words in itertools.product("abcd", repeat=length)]
        options = [(w, pdfs, c + backoff_cost(w)) for w in sentences for pdfs, c in sentence_paths(w, hmms, tree, 4)]
        for seed in range(10):
            table = np.random.default_rng(seed).normal(0, 3, (4, PDFS)).astype("f4")
            cost, words, pdfs = min((c - table[range(4), pdfs].sum(), w, pdfs) for w, pdfs, c in options)
            lattice = word_lattice(
                search(graph, table_scores(table), Beams()), word_boundaries(compiled.topology), Beams()
            )
            (best,) = nbest(lattice, Weights(1), 1)
            assert best.cost == pytest.approx(cost, abs=5e-3)  # determinisation rounds costs to 1/1024
            assert best.acoustic_cost == pytest.approx(-table[range(4), pdfs].sum(), abs=1e-4)
            assert best.words.tolist() == lattice.best_words(Weights(1)).tolist() == LEXICON.encode(words).tolist()
            posteriors = state_posteriors(lattice, lattice.posteriors(Weights(1)))
            np.testing.assert_allclose(np.bincount(posteriors.frames, posteriors.weights), 1, atol=0.012)

    @pytest.mark.parametrize("other_width", [1, 3, 5])
    def test_a_retied_best_path_is_a_path_of_its_words_under_the_other_tree(self, parts, phone_graphs, other_width):
        hmms, _, compiled = parts
        graph, beams = compact(expand(phone_graphs["lm"], compiled)), Beams(lattice_beam=8)
        other = random_tree(np.random.default_rng(10 + other_width), other_width)
        for seed in range(5):
            table = np.random.default_rng(seed).normal(0, 3, (6, PDFS))
            lattice = word_lattice(search(graph, table_scores(table), beams), word_boundaries(compiled.topology), beams)
            moved = retied(lattice, compiled.topology, other, Weights(1))
            best = moved.with_links(moved.best_links(Weights(1)))
            words = [LEXICON.words[word] for word in best.words if word]
            possible = {tuple(pdfs) for pdfs, _ in sentence_paths(words, hmms, other, 6)}
            assert tuple(np.repeat(best.run_pdfs, best.run_lengths)) in possible
            own = retied(lattice, compiled.topology, compiled.tree, Weights(1))
            assert own.run_pdfs.tolist() == lattice.run_pdfs.tolist()

    def test_lattice_links_begin_and_end_with_their_words(self, parts, phone_graphs):
        compiled, beams = parts[2], Beams(lattice_beam=12)
        graph = compact(expand(phone_graphs["lm"], compiled))
        table = np.random.default_rng(0).normal(0, 2, (25, PDFS))
        lattice = word_lattice(search(graph, table_scores(table), beams), word_boundaries(compiled.topology), beams)
        covered = np.zeros(25)
        ends = zip(lattice.times[lattice.sources], lattice.times[lattice.targets], strict=True)
        silence = compiled.tree.yes[compiled.tree.roots[0, 0]]
        runs = np.split(lattice.run_pdfs, np.cumsum(lattice.run_counts))
        for (start, end), word, pdfs, posterior in zip(
            ends, lattice.words, runs, lattice.posteriors(Weights(1)), strict=False
        ):
            covered[start:end] += posterior
            assert end - start >= LEXICON.phones_per_word()[word] if word else set(pdfs) <= {silence}
        np.testing.assert_allclose(covered, 1)


def test_nbest_of_a_decode_matches_enumeration(phone_graphs):
    compiled = hmm_set(make_topology(TOPOLOGIES["one frame"]), random_tree(np.random.default_rng(0), 3))
    graph = compact(expand(phone_graphs["word_list"], compiled))
    table = np.random.default_rng(1).normal(size=(3, PDFS)).astype("f4")
    paths, best = all_paths(graph, 3), {}
    for cost, words in sorted(zip(path_costs(paths, table), (words_of(p) for p, _ in paths), strict=True)):
        best.setdefault(words, cost)
    lattice = word_lattice(search(graph, table_scores(table), Beams()), word_boundaries(compiled.topology), Beams())
    found = nbest(lattice, Weights(1), 10)
    assert [tuple(c.words) for c in found] == list(best)
    assert sorted(best) == [(i,) for i in LEXICON.encode("abcd")]
    np.testing.assert_allclose([c.cost for c in found], list(best.values()), atol=1e-4)
