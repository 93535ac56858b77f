import dataclasses

import numpy as np
import pytest

from kikitori.hmm.tree import CENTRE, CONTEXT_COLUMNS, LEFT, RIGHT, find_pdfs, pdf_count
from kikitori.train import clustering
from kikitori.train.clustering import grow_tree
from kikitori.train.contexts import ContextStats, distinct_rows, sum_groups
from kikitori.train.questions import cluster_phones, phonetic_questions

FLOOR = np.full(2, 1e-6)
ONE_ROOT = np.zeros((6, 1), int)


def stats_of(contexts, frames):
    rows, groups = distinct_rows(contexts)
    return ContextStats(rows, sum_groups(np.column_stack([np.ones(len(frames)), frames, frames**2]), groups, len(rows)))


@pytest.fixture
def planted():
    """The mean depends on whether the left phone is 1 or 4, and on nothing else."""
    random = np.random.default_rng(0)
    contexts = np.zeros((4000, CONTEXT_COLUMNS), "i4")
    contexts[:, [LEFT, RIGHT]] = random.integers(6, size=(4000, 2))
    return contexts, random.normal(size=(4000, 2)) + 0.6 * np.isin(contexts[:, LEFT], (1, 4))[:, None]


def grow(config, planted, **options):
    questions = phonetic_questions([frozenset({0, 1}), frozenset({1, 4})], 6)
    return grow_tree(stats_of(*planted), ONE_ROOT, questions, FLOOR, dataclasses.replace(config.tree, **options))


def test_mdl_finds_the_planted_question_and_stops(config, planted):
    tree = grow(config, planted, mdl_penalty=1)
    assert pdf_count(tree) == 2
    assert tree.columns[0] == LEFT
    assert np.flatnonzero(tree.answers[0]).tolist() == [1, 4]


def test_mdl_threshold_against_a_direct_computation(config, planted):
    contexts, frames = planted
    inside = np.isin(contexts[:, LEFT], (1, 4))
    parent, yes, no = (len(x) * np.log(x.var(axis=0)).sum() for x in (frames, frames[inside], frames[~inside]))
    balance = 0.5 * (parent - yes - no) / (2 * np.log(4000))
    assert [pdf_count(grow(config, planted, mdl_penalty=balance * factor)) for factor in (0.999, 1.001)] == [2, 1]


def test_a_tree_that_would_not_stop_has_a_limit_unless_its_size_is_given(config, planted, monkeypatch):
    monkeypatch.setattr(clustering, "_LEAVES_AT_ONE_HOUR", 5)
    assert [pdf_count(grow(config, planted, **options)) for options in ({"mdl_penalty": 0}, {"leaves": 7})] == [5, 7]


def test_leaf_count_and_least_occupancy(config, planted):
    assert pdf_count(grow(config, planted, leaves=7)) == 7
    assert np.bincount(find_pdfs(grow(config, planted, leaves=99, min_occupancy=500), planted[0])).min() >= 500


def test_clustering_groups_similar_phones():
    random = np.random.default_rng(1)
    contexts = np.zeros((3000, CONTEXT_COLUMNS), "i4")
    contexts[:, CENTRE] = random.integers(6, size=3000)
    frames = random.normal(size=(3000, 2)) + np.array([0, 5, 10, 0, 5, 10])[contexts[:, CENTRE], None]
    assert {frozenset({p, p + 3}) for p in range(3)} <= set(cluster_phones(stats_of(contexts, frames), 6, FLOOR))


def test_statistics_add_across_shards(planted):
    contexts, frames = planted
    whole, parts = (
        stats_of(contexts, frames),
        stats_of(contexts[:20], frames[:20]) + stats_of(contexts[20:], frames[20:]),
    )
    assert np.array_equal(whole.contexts, parts.contexts)
    assert np.allclose(whole.moments, parts.moments)
