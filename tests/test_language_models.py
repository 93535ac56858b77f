import gzip
import itertools

import numpy as np
import pytest

from kikitori.base.errors import KikitoriError
from kikitori.lang.arpa import read_arpa, read_unigrams, write_arpa
from kikitori.lang.kneser_ney import train_kneser_ney
from kikitori.lang.letters import letter_lexicon
from kikitori.lang.word_finder import WordFinder
from kikitori.lang.writing import Writing

UNTIDY = """Beginning of data mark: \\data\\
\\1-grams:
p_1 wd_1

\\data\\
ngram 1=5
ngram  2 = 2

\\1-grams:
-99 <s> -0.5
-1  </s>
-0.5 a  -0.25
-0.7 b
-2 <UNK> 0.0

\\2-grams:
-0.1 <s> a
-0.2 a <UNK>
\\end\\
"""


def test_untidy_arpa(tmp_path):
    (tmp_path / "lm").write_text(UNTIDY)
    model = read_arpa(tmp_path / "lm").respelled(WordFinder(["A", "B"]).match_case)
    assert model.vocabulary == ["A", "B"]
    assert list(model.orders[1]) == [("<s>", "A")]
    assert model.log10_probability(("<s>",), "A") == -0.1
    assert model.log10_probability(("<s>", "A"), "B") == pytest.approx(-0.95)
    assert model.log10_probability(("B",), "</s>") == -1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-0.7 b", "x b", "lm:13"),
        ("-0.1 <s> a", "-0.1 <s>", "lm:17"),
        ("\\2-grams:", "\\3-grams:", "lm:16"),
        ("ngram 1=5", "ngram 99=5", "lm:6"),
        ("-0.2 a <UNK>\n\\end\\\n", "", "n-grams missing"),
        ("\n\\data\\\n", "\n", "ARPA format"),
    ],
)
def test_broken_arpa_is_a_clear_error(tmp_path, old, new, message):
    (tmp_path / "lm").write_text(UNTIDY.replace(old, new))
    with pytest.raises(KikitoriError, match=message):
        read_arpa(tmp_path / "lm")


@pytest.mark.parametrize("word", ["x\u00a0y", "10\u00a0000", "\u3000", "b\u3000", "x\u2028y"])
def test_word_with_another_space_is_one_word(tmp_path, word):
    (tmp_path / "lm").write_text(UNTIDY.replace("<UNK>", word))
    model = read_arpa(tmp_path / "lm")
    assert model.vocabulary == ["a", "b", word]
    assert model.orders[1]["a", word] == (-0.2, 0)
    write_arpa(tmp_path / "again", model)
    assert read_arpa(tmp_path / "again").orders == model.orders
    assert read_unigrams(tmp_path / "again")[word] == -2
    assert word not in letter_lexicon([["a"]], model.vocabulary, 0.5, Writing()).words


@pytest.mark.parametrize("first", [" ", "\u00a0"])
def test_other_spaces_between_fields_still_separate_them(tmp_path, first):
    (tmp_path / "lm").write_text(UNTIDY)
    lines = [line.replace(" ", "\u00a0").replace("\u00a0", first, 1) for line in UNTIDY.splitlines()]
    (tmp_path / "other").write_text("\n".join(lines))
    assert read_arpa(tmp_path / "other").orders == read_arpa(tmp_path / "lm").orders


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("start", "message"),
    [
        (b"iARPA\n", "iARPA.*compile-lm"),
        (b"qARPA 2 256 256\n", "qARPA.*made from"),
        (b"blmt 2 5 2\n\0", "binary IRSTLM.*compile-lm"),
        (b"mmap lm http://kheafield.com/code format version 5\n\0", "KenLM.*made from"),
        (b"Trie Language Model\3\0", "Sphinx.*sphinx_lm_convert"),
        (b"\x11\0\0\0Darpa Trigram LM\0", "Sphinx.*sphinx_lm_convert"),
    ],
)
def test_other_formats_are_refused_by_name(tmp_path, pack, start, message):
    (tmp_path / "lm").write_bytes(pack(start + UNTIDY.encode()))
    with pytest.raises(KikitoriError, match=message):
        read_arpa(tmp_path / "lm")


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("count", [0, 3, 300])
def test_trained_model_sums_to_one_in_every_context(tmp_path, order, count):
    random = np.random.default_rng(order)
    odds = [0.4, 0.25, 0.15, 0.1, 0.05, 0.05]
    sentences = [random.choice([*"abcde", "outside"], random.integers(6), p=odds).tolist() for _ in range(count)]
    write_arpa(tmp_path / "lm", train_kneser_ney(sentences, "abcdef", order))
    model = read_arpa(tmp_path / "lm")
    for history in itertools.product([*"abcdef", "<s>"], repeat=order - 1):
        assert sum(10 ** model.log10_probability(history, w) for w in [*"abcdef", "</s>"]) == pytest.approx(1, abs=1e-5)


def test_bigram_small_enough_to_work_out():
    model = train_kneser_ney([["a", "b"], ["a", "b"], ["b"]], "ab", 2)
    # Predecessors: a 1, b 2, </s> 1. With discounts 0.5 and 1, half of the 4 goes to the uniform distribution.
    unigram_b = (2 - 1) / 4 + 0.5 / 3
    assert 10 ** model.log10_probability((), "b") == pytest.approx(unigram_b)
    assert 10 ** model.log10_probability(("a",), "b") == pytest.approx((2 - 1) / 2 + 0.5 * unigram_b)
