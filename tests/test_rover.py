import numpy as np
import pytest
from helpers import kikitori, sctk

from kikitori.io.ctm import TimedWord, read_ctm, write_ctm
from kikitori.io.nbest import Entry
from kikitori.methods.ensemble.network import align_hypotheses
from kikitori.methods.ensemble.rover import NbestVote, classic_rover


def timed(text):
    return [TimedWord(word, 0.5 * i, 0.4, 0.9) for i, word in enumerate(text.split())]


def entries(*pairs):
    return [Entry(-np.log(probability), text.split()) for text, probability in pairs]


def voted(lists, weights=None):
    vote = NbestVote(lists, np.array(weights or [1.0] * len(lists)), 1.0)
    return [(word.word, round(word.confidence, 3)) for word in vote.timed_words()]


def disagreeing_systems(random, count=5):
    """Every third slot is contested, between anchors that all agree on, so that the alignment has no ties."""
    systems = [{} for _ in range(count)]
    for key in (f"u{number:02d}" for number in range(40)):
        for system in systems:
            system[key] = []
        for slot in range(11):
            optional = random.random() < 0.4
            for system in systems:
                word = f"w{slot}" if slot % 3 != 2 else random.choice([f"a{slot}", "" if optional else f"b{slot}"])
                system[key] += [TimedWord(word, 0.2 * slot, 0.2, round(random.uniform(0.05, 1), 3))] * bool(word)
    return systems


@pytest.mark.parametrize(
    ("ours", "theirs", "alpha"), [("frequency", "meth1", 1), ("mean", "meth1", 0.3), ("max", "maxconf", 0.3)]
)
def test_ctm_voting_agrees_with_sctk(tmp_path, ours, theirs, alpha):
    paths = [tmp_path / f"{number}.ctm" for number in range(5)]
    for path, system in zip(paths, disagreeing_systems(np.random.default_rng(0)), strict=True):
        write_ctm(path, system)
    sctk(
        "rover",
        *(w for p in paths for w in ("-h", p, "ctm")),
        "-o",
        tmp_path / "theirs",
        "-m",
        theirs,
        "-a",
        alpha,
        "-c",
        0.6123,
    )
    kikitori("rover", *paths, "--method", ours, "--alpha", alpha, "--null-confidence", 0.6123, "-o", tmp_path / "ours")
    first, second = (
        {key: [w[:3] for w in words] for key, words in read_ctm(tmp_path / n).items()} for n in ("ours", "theirs")
    )
    assert first == second
    assert len(first) == 40


def test_network_spells_every_hypothesis_in_order():
    random = np.random.default_rng(0)
    for trial in range(60):
        hypotheses = [list(random.choice(list("abcd"), random.integers(0, 30))) for _ in range(random.integers(1, 7))]
        weights = random.random(len(hypotheses))
        network = align_hypotheses(hypotheses, weights if trial % 2 else None)
        for row, words in enumerate(hypotheses):
            assert [network.vocabulary[w] for w in network.words[network.rows == row]] == words
            assert (np.diff(network.slots[network.rows == row]) > 0).all()
        assert (network.votes(weights) > -1e-9).all()
        assert set(network.slots) == set(range(network.size))


def test_nbest_votes_by_hand():
    first, second = entries(("a b c", 0.6), ("a x c", 0.4)), entries(("a x c d", 0.7), ("a b", 0.3))
    assert voted([first, second]) == [("a", 1), ("x", 0.55), ("c", 0.85)]
    assert voted([first, second], [3, 1]) == [("a", 1), ("b", 0.525), ("c", 0.925)]


def test_a_system_combined_with_itself_is_unchanged():
    words = timed("a b b c")
    for voting in ("frequency", "mean", "max"):
        assert [w[:3] for w in classic_rover([words] * 3, voting, 0.5, 0.7)] == [pytest.approx(w[:3]) for w in words]
    nbest = entries(("a b c", 0.5), ("a c", 0.3), ("x b c d", 0.2))
    assert voted([nbest] * 3) == voted([nbest]) == [("a", 0.8), ("b", 0.7), ("c", 1)]


def test_empty_hypotheses_vote_and_missing_lists_abstain():
    assert classic_rover([[], [], timed("a")], "frequency", 1, 0) == classic_rover([[], []], "max", 0.5, 0) == []
    assert [w.word for w in classic_rover([[], timed("a"), timed("a b")], "frequency", 1, 0)] == ["a"]
    assert voted([entries(("", 1)), entries(("", 0.5), ("a", 0.5))]) == voted([[], []]) == []
    assert voted([[], [], entries(("a", 1))]) == [("a", 1)]


def test_command_handles_utterances_missing_from_one_system(tmp_path):
    (tmp_path / "1").write_text("u 0.1 a b\nu 3 a\nv 1 c\nw 0\n")
    (tmp_path / "2").write_text("u 0 a b\n")
    output = kikitori("rover", "--method", "nbest", tmp_path / "1", tmp_path / "2")
    assert "lacks 2 of 3" in output
    assert output.endswith("u a b\nv c\nw\n")
    (tmp_path / "1").write_text(";; a comment\nu A 0 1 a\nv A 0 1 b\n")
    (tmp_path / "2").write_text("u A 0 1 a 0.5\n")
    assert kikitori("rover", "--format", "text", *(tmp_path / name for name in "221")).endswith("u a\nv\n")
    assert "2:1: expected 'utterance cost" in kikitori("rover", "--method", "nbest", tmp_path / "2", ok=False)
