"""Refining the edges of aligned phones."""

import dataclasses
import itertools

import numpy as np
import pytest
from helpers import ROOT
from scipy.special import softmax

from kikitori.aligner.boundaries.corpus import SHAPES_FILE, PhoneKinds, load_shapes, save_shapes, time_phones
from kikitori.aligner.boundaries.edges import (
    PhoneSegments,
    Shapes,
    estimate_shapes,
    first_edge,
    half_moments,
    refine_edges,
)
from kikitori.aligner.boundaries.kernels import edge_posteriors, edge_scores
from kikitori.aligner.boundaries.loudness import lag_of_falls
from kikitori.aligner.results import AlignedUtterance, Phone, Word
from kikitori.api.speech import clip_of_samples, prepare
from kikitori.base.errors import KikitoriError
from kikitori.hmm.storage import load_model
from kikitori.io.datadir import Utterance
from kikitori.jobs.runner import InlineJobs, Jobs

NO_GAPS = np.zeros((0, 2), int)


@pytest.fixture(scope="module")
def model():
    return load_model(ROOT / "tests/stored/version_1")


def segments(ids, starts, lengths, gaps=NO_GAPS):
    """Phone 8 is a stop."""
    return PhoneSegments(np.array(ids), np.array(starts), np.array(lengths), np.array(ids) == 8, gaps)


def refined_frames(phones, static, options, lag=0.0):
    shapes = estimate_shapes(half_moments(phones, static, 9, options))
    return (
        (refine_edges(phones, static, shapes, lag, options).times - first_edge(options)) * 1000 / options.frame_shift_ms
    )


@pytest.mark.parametrize("seed", range(10))
def test_edges_are_the_means_over_all_segmentations(seed):
    random, reach = np.random.default_rng(seed), 3
    edges = np.append(0, np.cumsum(random.integers(1, 5, 4)))
    features, halves = random.normal(size=(edges[-1], 2)).astype(np.float32), random.integers(3, size=4)
    means, spreads = random.normal(size=(3, 2)), random.choice([0, 1.5, 4, np.inf], 5)
    ways, logs = [], []
    for moves in itertools.product(*(range(-reach, reach + 1) if spread else [0] for spread in spreads[1:-1])):
        way = edges + np.array([0, *moves, 0])
        if (np.diff(way) > 0).all():
            prior = sum(abs(move) / spread for move, spread in zip(moves, spreads[1:-1], strict=True) if move)
            ways.append(way)
            logs.append(-0.5 * ((features - means[np.repeat(halves, np.diff(way))]) ** 2).sum() - prior)
    scores = edge_scores(features, means, -0.5 * (means**2).sum(axis=1), halves, edges, spreads, reach)
    means, variances = edge_posteriors(scores, edges)
    np.testing.assert_allclose(means, softmax(logs) @ ways, atol=1e-3)
    np.testing.assert_allclose(variances, softmax(logs) @ (ways - means) ** 2, atol=1e-2)


@pytest.mark.parametrize("shift", [5, 10, 20])
def test_edges_that_drifted_return_to_the_changes(config, shift):
    random, options = np.random.default_rng(0), dataclasses.replace(config.features, frame_shift_ms=shift)
    ids = 2 + np.cumsum(random.integers(1, 7, 300)) % 7
    true = np.append(0, np.cumsum(random.integers(160, 240, 300) // shift))
    static = 2 * random.normal(size=(9, 13))[np.repeat(ids, np.diff(true))] + random.normal(size=(true[-1], 13))
    drifted = true + np.pad(random.integers(-40, 41, (9, 9))[ids[:-1], ids[1:]] // shift, 1)
    phones = segments(ids, drifted[:-1], np.diff(drifted), NO_GAPS)
    found = refined_frames(phones, static, options)
    assert np.abs(found[:, 1] - true[1:]).mean() < 0.15 * np.abs(drifted - true).mean()
    np.testing.assert_allclose(refined_frames(phones, static + 50, options), found, atol=0.01)  # another microphone


@pytest.mark.parametrize("seed", range(40))
def test_any_alignment_stays_in_order_and_out_of_its_gaps(config, seed):
    random = np.random.default_rng(seed)
    kinds = np.append(random.choice([-2, -1, -1, 0, 1, 2, 3, 4, 5], random.integers(25)), 2)  # -2 a gap, -1 a pause
    kinds, lengths = random.permutation(kinds), random.choice([1, 1, 2, 3, 6, 30], len(kinds))
    starts, spoken = np.cumsum(lengths) - lengths, kinds >= 0
    spans = np.column_stack([starts, starts + lengths])
    phones = segments(kinds[spoken], starts[spoken], lengths[spoken], spans[kinds == -2])
    static = random.normal(size=(lengths.sum(), 13)) * random.choice([0, 1, 1000])
    found = refined_frames(phones, static.astype(np.float32), config.features, random.choice([0, 1.5]))
    assert (np.diff(found, axis=1) > 0.99).all()
    assert (np.diff([0, *found.ravel(), len(static)]) > -1e-06).all()
    np.testing.assert_allclose(found[phones.ids == 1], spans[kinds == 1], atol=1e-6)
    assert all(((found[:, 1] < first + 1e-6) | (found[:, 0] > end - 1e-6)).all() for first, end in phones.gaps)


@pytest.mark.parametrize(("pause", "is_gap", "closed"), [(5, False, True), (15, False, False), (5, True, False)])
def test_only_a_short_pause_is_closed(config, pause, is_gap, closed):
    static = np.repeat(np.eye(13)[1:4], [20, pause, 20], axis=0)
    gaps = np.array([[20, 20 + pause]]) if is_gap else NO_GAPS
    phones = segments(np.array([2, 3]), np.array([0, 20 + pause]), np.array([20, 20]), gaps)
    (_, end), (start, _) = refined_frames(phones, static, config.features)
    assert start - end == pytest.approx(0 if closed else pause, abs=1.5)


def with_level(decibels, options):
    """Cepstra that differ only in c0."""
    static = np.random.default_rng(0).normal(0, 0.3, (len(decibels), options.cepstra))
    static[:, 0] += np.array(decibels) * np.log(10) / 10 * options.mel_bins**0.5
    return static.astype(np.float32)


@pytest.mark.parametrize(
    ("last", "after", "aligned_end", "true_end"),
    [
        pytest.param(3, [*np.linspace(40, 5, 4), *[5] * 150], 190, 44, id="silence"),
        pytest.param(3, [*np.linspace(40, 26, 4), *np.linspace(25, 5, 40), *[5] * 20], 55, 44, id="echo"),
        pytest.param(8, [*[5] * 22, 30, 25, 20, *[5] * 40], 44, 65, id="late release"),
        pytest.param(8, [*[5] * 12, *np.linspace(5, 20, 15), *[20] * 20, *[5] * 20], 46, 46, id="breath"),
    ],
)
def test_a_word_ends_with_its_own_sound(config, last, after, aligned_end, true_end):
    level = [*[5] * 10, *[30] * 10, *[40] * 20, *after]
    middle = 40 if last == 8 else 20
    phones = segments([2, last], [10, middle], [middle - 10, aligned_end - middle])
    static = with_level(level, config.features)
    static[10:middle, 1] += 20
    static[middle:aligned_end, 2] += 20 * (last == 8)
    assert refined_frames(phones, static, config.features)[-1, 1] == pytest.approx(true_end, abs=2.5)


def test_falls_lag_only_where_they_are_slower_than_rises():
    dry = np.tile(np.repeat([0.0, 30.0], 20), 5)
    echoing = np.tile(np.concatenate([np.linspace(30, 0, 10), np.zeros(10), np.full(20, 30)]), 5)
    assert lag_of_falls(dry, 0.01) == 0
    assert 1 < lag_of_falls(echoing, 0.01) <= 1.5


def test_an_edge_is_sure_only_where_the_sound_changes(config):
    static = with_level([30] * 80, config.features)
    static[20:60, 1:4] += 10
    static[60:, 4:7] += 10
    phones = segments([2, 3, 4, 5, 6, 7], [0, 10, 20, 40, 60, 70], [10, 10, 20, 20, 10, 10])
    joined = segments([2, 3, 4], [0, 20, 60], [20, 40, 20])
    unsure, sure = (
        refine_edges(some, static, estimate_shapes(half_moments(some, static, 9, config.features)), 0, config.features)
        for some in (phones, joined)
    )
    assert sure.confidences[1] > 0.95
    assert unsure.confidences[2:4].max() < 0.8


def test_a_dataset_gets_the_times_of_its_audio_with_any_number_of_jobs(model, tmp_path):
    random, rate = np.random.default_rng(0), model.front_end.options.sample_rate
    speech, alignments, expected = [], [], []
    for number in range(6):
        ids, true = 2 + np.cumsum(random.integers(1, 4, 12)) % 4, np.cumsum([0, *random.uniform(0.15, 0.25, 12)])
        time = np.arange(int(true[-1] * rate)) / rate
        pitches = 500 * ids[np.searchsorted(true, time, "right") - 1]
        samples = 3000 * np.sin(2 * np.pi * np.cumsum(pitches) / rate) + random.normal(0, 300, len(time))
        frames = (len(time) - rate // 40) // (rate // 100) + 1
        edges = [0, *(np.round(100 * true[1:-1]) + random.integers(-4, 4, 11)).astype(int), frames]
        phones = [Phone(p, first, end - first) for p, first, end in zip(ids, edges, edges[1:], strict=False)]
        words = (Word(0, tuple(phones[:5]), 1.0), None, Word(0, tuple(phones[5:]), 1.0))
        clip = clip_of_samples(samples.astype(np.float32), rate, tmp_path / f"{number}.w64")
        speech.append(Utterance(str(number), str(number % 2), (), clip))
        alignments.append(AlignedUtterance(words if number else (None, None), (), np.zeros(frames, int)))
        expected.append(true[1:-1])
    kinds = PhoneKinds(np.arange(6), np.zeros(6, bool))
    with InlineJobs() as one, Jobs(2) as two:
        data = prepare(speech, model.front_end.options, one, tmp_path, decoding=False).data
        keyed = dict(zip(sorted(item.key for item in data.items), alignments, strict=True))
        found, again = (time_phones(data, keyed, kinds, None, jobs, tmp_path / "log") for jobs in (one, two))
        assert time_phones(data, {}, kinds, None, one, tmp_path / "log") == {}
    assert [len(edges.times) for edges in found.values()] == [0] + 5 * [12]
    assert all(np.array_equal(found[key].times, again[key].times) for key in keyed)
    errors = np.array([edges.times[1:, 0] for edges in list(found.values())[1:]]) - expected[1:]
    assert np.abs(errors).mean() < 0.005
    assert abs(errors.mean()) < 0.002


def test_stored_shapes_are_optional_and_checked(model, tmp_path):
    assert load_shapes(tmp_path, model) is None
    width = 2 * model.front_end.options.cepstra
    means, variances = np.random.default_rng(0).normal(size=(2 * len(model.phones), width)), np.ones(width)
    save_shapes(tmp_path, Shapes(means, variances))
    np.testing.assert_array_equal(load_shapes(tmp_path, model).means, means)
    for wrong in (Shapes(means[2:], variances), Shapes(means, 0 * variances), Shapes(np.nan * means, variances)):
        save_shapes(tmp_path, wrong)
        with pytest.raises(KikitoriError, match=SHAPES_FILE):
            load_shapes(tmp_path, model)
