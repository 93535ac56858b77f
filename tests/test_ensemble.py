import dataclasses
import xml.dom.minidom

import numpy as np
import pytest
from helpers import error_rate, random_mixtures, run_recipe, slow_log_likelihoods

from kikitori.features.cepstra import static_features
from kikitori.hmm.mixtures import Mixtures
from kikitori.hmm.storage import load_model
from kikitori.io.ark import read_scp
from kikitori.io.text import read_transcripts
from kikitori.io.tsv import read_tsv
from kikitori.methods.ensemble.attributes import PAPER
from kikitori.methods.ensemble.combine import system_weights
from kikitori.methods.ensemble.members import map_update
from kikitori.methods.ensemble.oracle import oracle_by_speaker
from kikitori.methods.ensemble.partition import cosine_score, grow_partition, variance_score
from kikitori.methods.ensemble.vectors import cluster_gaussians, utterance_vector
from kikitori.score.errors import ErrorCounts
from kikitori.score.results import Result, uncertainty
from kikitori.score.significance import interval, paired_p_value, resampled_rates
from kikitori.train.accumulate import accumulate_pass
from kikitori.train.dataset import load_dataset
from kikitori.train.statistics import GaussianStats


def test_utterance_vector_by_hand():
    # Midway between two Gaussians a frame is shared evenly; on one of them the other has e ** -2 as much.
    gaussians = Mixtures.single(np.array([[0.0], [2.0]]), np.ones((2, 1)))
    near = 1 / (1 + np.exp(-2))
    expected = [(0.5 + near) / 2, (0.5 + 1 - near) / 2]
    np.testing.assert_allclose(utterance_vector(gaussians, np.array([[1.0], [0.0]])), expected, rtol=1e-4)


def test_utterance_vector_of_a_long_utterance_matches_the_formula():
    random = np.random.default_rng(0)
    gaussians, features = random_mixtures(random, [1] * 9, 4), random.normal(size=(1300, 4))
    densities = np.exp(slow_log_likelihoods(gaussians, features))
    expected = (densities / densities.sum(axis=1, keepdims=True)).mean(axis=0)
    np.testing.assert_allclose(utterance_vector(gaussians, features), expected, rtol=1e-3)


def test_clustered_gaussians_keep_the_moments_of_their_members():
    means = np.array([[-11.0], [-9.0], [9.0], [13.0]])
    clustered = cluster_gaussians(Mixtures.single(means, np.ones((4, 1)), np.array([1e4, 1e4, 3e4, 1e4])), 2)
    order = np.argsort(clustered.means[:, 0])
    np.testing.assert_allclose(clustered.means[order, 0], [-10, 10], rtol=1e-5)
    np.testing.assert_allclose(clustered.variances[order, 0], [2, 4], rtol=1e-4)


def test_split_scores_by_hand():
    first, second = np.array([[1.0, 0], [0, 1]]), np.array([[2.0, 0]])
    within, between = (2 * 0.5**0.5 + 1) / 3, 0.5**0.5
    assert cosine_score(first, second, 0.4) == pytest.approx(within - 0.4 * between)
    assert variance_score(first, second, 0.4) == pytest.approx(0.4 * (2 / 9 * 2.5) - 2 / 3 * 0.5)


@pytest.mark.parametrize("criterion", ["cosine", "variance"])
def test_root_picks_snr_on_data_that_differs_only_in_snr(config, criterion):
    random, time = np.random.default_rng(0), np.arange(8000) / 16000
    snrs = random.uniform(0, 30, 60)
    speech = 3000 * np.sin(2 * np.pi * 500 * time) * (time < 0.3)
    features = [
        static_features(speech + random.normal(0, speech.std() / 10 ** (s / 20), 8000), config.features) for s in snrs
    ]
    frames = np.concatenate(features)
    gaussians = Mixtures.single(frames[::45], np.tile(frames.var(axis=0) / 4, (len(frames[::45]), 1)))
    vectors = np.array([utterance_vector(gaussians, frames) for frames in features])
    attributes = {
        "length": random.random(60),
        "snr": snrs,
        "colour": random.choice(["a", "b", "c"], 60),
        "same": np.ones(60),
    }
    options = dataclasses.replace(config.ensemble, criterion=criterion, clusters=4)
    root, low, *others = grow_partition(vectors, attributes, options)
    assert root.question.startswith("snr ≤")
    assert set(root.scores) == {"length", "snr", "colour"}
    assert set(low.rows) == set(np.argsort(snrs)[:30])
    assert sorted(row for node in (low, *others) if not node.question for row in node.rows) == list(range(60))
    assert len(others) == 5

    _, side, _ = grow_partition(vectors, {"kl": None}, dataclasses.replace(options, clusters=2))
    inside = np.isin(np.arange(60), side.rows)
    assert abs(snrs[inside].mean() - snrs[~inside].mean()) > 10


def test_categories_that_sound_alike_go_together(config):
    names = np.repeat(list("abcd"), 5)
    vectors = np.where(np.isin(names, ["a", "c"])[:, None], [0.9, 0.1], [0.2, 0.8])
    root = grow_partition(vectors, {"noise": names}, dataclasses.replace(config.ensemble, clusters=2))[0]
    assert root.question in ("noise: a c", "noise: b d")


def test_map_by_hand():
    prior = Mixtures.single(np.array([[0.0], [5.0]]), np.ones((2, 1)))
    updated = map_update(prior, GaussianStats(np.array([[10.0, 20, 50], [0, 0, 0]]), np.array([10.0, 0])), 10)
    np.testing.assert_allclose([updated.means[:, 0], updated.variances[:, 0]], [[1, 5], [2, 1]])


def test_members_like_the_utterance_get_more_votes(config):
    similarities = np.array([[0.9, 0.5, 0.1]])
    options = dataclasses.replace(config.rover, base_weight=2, weighting="equal")
    assert system_weights(similarities, options).tolist() == [[2, 1, 1, 1]]
    ((base, *members),) = system_weights(similarities, dataclasses.replace(options, weighting="vector"))
    assert base == 2
    assert members == sorted(members, reverse=True)
    assert sum(members) == pytest.approx(3)


def test_oracle_chooses_by_speaker_not_by_utterance():
    def member(name, errors):
        return Result(name, "test", {key: ErrorCounts(10, 0, 0, n) for key, n in zip("abc", errors, strict=True)})

    oracle = oracle_by_speaker([member("x", (0, 5, 4)), member("y", (2, 2, 7))], {"a": "1", "b": "1", "c": "2"})
    assert [counts.errors for counts in oracle.utterances.values()] == [2, 2, 4]


def test_bootstrap_agrees_with_the_binomial_and_tells_systems_apart():
    random = np.random.default_rng(0)
    first = (np.arange(2500) < 500).astype(int)
    rates = resampled_rates(
        np.column_stack([first, first * (np.arange(2500) >= 15), random.permutation(first)]), np.ones(2500)
    ).T
    np.testing.assert_allclose(interval(rates[0]), 20 + np.array([-1.96, 1.96]) * 0.8, atol=0.15)
    assert paired_p_value(rates[0], rates[1]) < 0.01  # a small gain, but on the same utterances
    assert paired_p_value(rates[0], rates[2]) > 0.8
    assert paired_p_value(rates[0], rates[0]) == 1


def test_intervals_resample_speakers_where_there_are_enough():
    def width(speakers):
        errors = {f"{s} {n}": ErrorCounts(10, 0, 0, 5 * (s % 2)) for s in range(speakers) for n in range(25)}
        (row,) = uncertainty([Result("a", "test", errors, speakers={key: key.split()[0] for key in errors})])
        return float(row["wer_high"]) - float(row["wer_low"])

    assert width(40) == pytest.approx(2 * 1.96 * 25 / 40**0.5, rel=0.1)
    assert width(10) == pytest.approx(2 * 1.96 * 25 / 250**0.5, rel=0.1)


def test_a_run_stores_the_tree_and_scores_every_system(full):
    root, *nodes = read_tsv(full / "exp/ensemble/splits.tsv")
    scores = {
        name.removeprefix("score_"): float(value) for name, value in root.items() if name.startswith("score_") and value
    }
    assert set(PAPER) - {"utterances"} < set(scores)
    assert root["question"].startswith(max(scores, key=scores.get))
    assert xml.dom.minidom.parse(str(full / "exp/ensemble/tree.svg")).getElementsByTagName("rect")
    members = {node["node"] for node in nodes if not node["question"]}
    assert {fields[0] for fields in read_transcripts(full / "exp/ensemble/utt2cluster").values()} == members
    rows = {row["system"]: row for row in read_tsv(full / "exp/results.tsv") if row["set"] == "test_noisy_5"}
    assert {"mmi", "rover", "selected", "oracle", *(f"ensemble/{name}" for name in members)} < set(rows)
    assert float(rows["oracle"]["wer"]) <= min(float(rows[f"ensemble/{name}"]["wer"]) for name in members)
    assert all(float(r["wer_low"]) <= float(r["wer"]) <= float(r["wer_high"]) and r["p_rover"] for r in rows.values())
    assert rows["rover"]["final"] == "yes"
    assert float(rows["rover"]["wer_best"]) < 15
    assert "oracle" not in (full / "exp/RESULTS").read_text()


def test_each_member_fits_its_own_cluster_best(full):
    data = load_dataset(full / "data/train_multi").with_alignments(read_scp(full / "exp/ali/ali.scp"))
    data = data.with_transforms(read_scp(full / "exp/sat/trans.scp"))
    clusters = {key: cluster for key, (cluster,) in read_transcripts(full / "exp/ensemble/utt2cluster").items()}
    models = {name: load_model(full / "exp/ensemble" / name) for name in set(clusters.values())}
    for name in models:
        batches = data.select({key for key in clusters if clusters[key] == name}).batches
        fits = {who: accumulate_pass(batches, model, None).log_likelihood for who, model in models.items()}
        base = accumulate_pass(batches, load_model(full / "exp/mmi"), None).log_likelihood
        assert fits.pop(name) > max(base, *fits.values())


@pytest.mark.parametrize("members", ["mmi", "own_tree"])
def test_the_papers_two_kinds_of_member(work, tones, members):
    settings = (
        f"ensemble.enabled = true\nensemble.clusters = 2\nensemble.members = {members}\nensemble.attributes = kl random"
    )
    run_recipe(tones, work, "--stage", 8, settings=settings + "\nrover.weighting = vector")
    base, first, second = (load_model(work / "exp" / name) for name in ("sat", "ensemble/N0", "ensemble/N1"))
    assert all(map(np.array_equal, base.tree, first.tree)) == (members == "mmi")
    assert not np.array_equal(first.mixtures.means, second.mixtures.means)
    assert error_rate(work / "exp/rover/decode_test") < 5
    assert error_rate(work / "exp/ensemble/N0/decode_test") < 25


def test_a_member_that_mmi_has_no_speech_for_is_named(work, tones):
    settings = "ensemble.enabled = true\nensemble.clusters = 2\nensemble.members = mmi\nensemble.attributes = random\n"
    output = run_recipe(tones, work, "--stop-stage", 8, settings=settings + "mmi.minutes = 0.001")
    base = load_model(work / "exp/sat").mixtures.means
    for name in ("N0", "N1"):
        is_unchanged = np.array_equal(load_model(work / "exp/ensemble" / name).mixtures.means, base)
        assert (f"{name} gets no MMI" in output) == is_unchanged
    assert output.count("gets no MMI") == 1
