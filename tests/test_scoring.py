import kaldialign
import numpy as np
from helpers import kikitori

from kikitori.io.tsv import read_tsv
from kikitori.score.errors import ErrorCounts, character_errors, count_errors, edit_operations
from kikitori.score.scoring import Reference, score_hypotheses


def test_error_counts_match_kaldialign():
    random = np.random.default_rng(0)
    for _ in range(500):
        reference, hypothesis = (random.choice(list("abc"), random.integers(least, 9)).tolist() for least in (1, 0))
        peer = kaldialign.edit_distance(reference, hypothesis)
        assert count_errors(edit_operations(reference, hypothesis)) == (
            len(reference),
            peer["ins"],
            peer["del"],
            peer["sub"],
        )


def test_line_is_kaldis():
    assert ErrorCounts(773, 8, 2, 37).line() == "%WER 6.08 [ 47 / 773, 8 ins, 2 del, 37 sub ]"


def test_hypotheses_are_joined_by_id_and_missing_ones_are_deletions(tmp_path, caplog):
    (tmp_path / "hyp.txt").write_text("c <script> z\na {x} y\n")
    said = {"a": ["{x}", "y"], "b": ["p", "q", "r"], "c": ["<script>"]}
    score_hypotheses(tmp_path, Reference(said, {"a": "s1", "b": "s1", "c": "s2"}))
    assert (tmp_path / "wer").read_text().splitlines() == [
        "%WER 66.67 [ 4 / 6, 1 ins, 3 del, 0 sub ]",
        "%SER 66.67 [ 2 / 3 ]",
        "Scored 3 sentences, 1 not present in hyp.",
    ]
    assert (tmp_path / "per_spk").read_text().startswith("s1 %WER 60.00 [ 3 / 5,")
    assert "c ref <script> ***\nc hyp <script> z\nc op  C        I\n" in (tmp_path / "per_utt").read_text()
    assert "no hypothesis for b" in caplog.text


def test_character_errors_agree_with_the_table_of_moves():
    random = np.random.default_rng(0)
    for _ in range(100):
        said, heard = (list(random.choice(["да", "нет", "ne", "a", "말"], random.integers(0, 6))) for _ in range(2))
        slow = count_errors(edit_operations(" ".join(said), " ".join(heard)))
        fast = character_errors(said, heard)
        assert (fast.words, fast.errors) == (slow.words, slow.errors)
        assert fast.insertions - fast.deletions == slow.insertions - slow.deletions
    assert character_errors(["日本", "語"], ["日", "本語"]) == (3, 0, 0, 0)


def test_the_character_error_rate_stands_beside_the_word_error_rate(trained, tmp_path):
    (tmp_path / "said").write_text("a the cat\nb dog\n")
    (tmp_path / "heard").write_text("a the hat\n")
    assert "%CER 40.00 [ 4 / 10, 0 ins, 3 del, 1 sub ]" in kikitori("score", tmp_path / "said", tmp_path / "heard")
    decode = trained / "exp/final/decode_test"
    line = (decode / "cer").read_text().strip()
    assert line in kikitori("score", trained / "data/test/text", decode / "hyp.txt")
    assert [row["cer"] for row in read_tsv(trained / "exp/results.tsv") if row["final"] == "yes"] == [line.split()[1]]
    assert f"final system: {line.split()[1]} on test" in (trained / "exp/RESULTS").read_text()
