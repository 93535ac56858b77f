"""Writing words that training never had, and language models of plain text."""

import dataclasses
import gzip
import itertools
import math
from collections import defaultdict

import numpy as np
import pytest
from helpers import error_rate, kikitori, made_up_word, run_recipe, stages_run, write_corpus_of_new_words

from kikitori.base.errors import KikitoriError
from kikitori.io.text import read_transcripts
from kikitori.lang.arpa import read_arpa, read_unigrams
from kikitori.lang.kneser_ney import train_kneser_ney
from kikitori.lang.letters import letter_lexicon
from kikitori.lang.lexicon import BEGIN, END, Pronunciation, load_lexicon, make_lexicon
from kikitori.lang.plain_text import read_text
from kikitori.lang.unknown_words import BACK_OFF, WORD_END, WORD_START, phone_steps
from kikitori.lang.writing import Writing
from kikitori.prepare.language import choose_lexicon, prepare_language
from kikitori.prepare.language_model import new_word_rate


@pytest.mark.parametrize(("order", "limit", "share"), list(itertools.product([1, 2, 4], [math.inf, 60, 0], [0, 0.7])))
def test_a_pruned_model_with_an_unknown_word_sums_to_one_and_lacks_no_part(order, limit, share):
    random, words = np.random.default_rng(order), list("abcdefg")
    sentences = [random.choice(words[:6], random.integers(1, 7), p=[0.4, 0.3, 0.1, 0.1, 0.07, 0.03]) for _ in range(80)]
    model = train_kneser_ney([sentence.tolist() for sentence in sentences], words, order, limit, share)
    assert sum(map(len, model.orders[1:])) <= limit
    assert (("<unk>",) in model.orders[0]) == bool(share)
    for n, grams in enumerate(model.orders[1:]):
        assert all(gram[1:] in model.orders[n] and gram[:-1] in model.orders[n] for gram in grams)
    for history in [("<s>",), *itertools.product("abfg", repeat=3)]:
        assert sum(10 ** model.log10_probability(history, w) for w in (*model.vocabulary, "</s>")) == pytest.approx(1)


def test_the_unknown_word_is_about_as_likely_as_new_words_are():
    random = np.random.default_rng(0)
    train, test = ([[f"w{n}" for n in random.zipf(1.3, 8)] for _ in range(size)] for size in (1500, 400))
    known = {word for sentence in train for word in sentence}
    model = train_kneser_ney(train, known, 3, unknown_share=1 - 1e-9)
    expected = np.mean(
        [10 ** model.log10_probability(("<s>", *sentence[:i]), "<unk>") for sentence in test for i in range(9)]
    )
    new = sum(word not in known for sentence in test for word in sentence)
    assert expected == pytest.approx(new / (9 * len(test)), rel=0.25)
    lexicon = letter_lexicon([["w"]], [], 0.5, Writing())
    assert new_word_rate(train, set(), lexicon, 10) == pytest.approx(new / (8 * len(test)), rel=0.15)


def test_the_letter_model_allows_every_string_and_sums_to_one():
    lexicon = letter_lexicon([["abba", "ab", "b", "cabbac", "bacab"]], [], 0.5, Writing())
    steps = defaultdict(dict)
    for step in phone_steps(dataclasses.replace(lexicon, open_vocabulary=True)):
        assert step.token not in steps[step.source]
        assert step.token == BACK_OFF or bool(step.token & BEGIN) == (step.source == WORD_START)
        assert step.token == BACK_OFF or bool(step.token & END) == (step.target == WORD_END)
        steps[step.source][step.token] = step

    def chance(state, token):
        if token in steps[state]:
            return math.exp(-steps[state][token].cost)
        return math.exp(-steps[state][BACK_OFF].cost) * chance(steps[state][BACK_OFF].target, token)

    assert len(steps) > 10
    for state in list(steps):
        tokens = [4 * phone + end + BEGIN * (state == WORD_START) for phone in (2, 3, 4) for end in (0, END)]
        assert sum(chance(state, token) for token in tokens) == pytest.approx(1)


@pytest.mark.parametrize("word", ["ещё", "σεισμός", "한국말", "ma˥˩", "ẹ́kọ́", "हिन्दी"])
def test_letters_make_the_word_again(word):
    assert Writing.word_of(Writing().letters_of(word)) == word


@pytest.mark.parametrize(
    ("text", "sentences"),
    [
        ("a b\n\nc\n", ["a b", "c"]),
        ("Mr. Li left. He ran! Why? no one knows.\n", ["Mr. Li left.", "He ran!", "Why? no one knows."]),
        ("It was\nlate. We went\nhome. Then it\nrained.\n", ["It was late.", "We went home.", "Then it rained."]),
        ("s1-01 a b\ns1-02 c\n", ["a b", "c"]),
        ("-1.5 a b\n-0.3 c\n", None),
        ("prose\n\\1-grams:\n", None),
    ],
)
def test_text_is_cut_into_sentences_and_a_broken_model_is_no_text(tmp_path, text, sentences):
    (tmp_path / "lm.gz").write_bytes(gzip.compress(text.encode()))
    assert read_text(tmp_path / "lm.gz") == (sentences and [sentence.split() for sentence in sentences])


def prepared(config, folder, transcripts, text="", lexicon=None, guessed=(), **options):
    (folder / "text").write_text(text)
    data = dataclasses.replace(config.data, lm=str(folder / "text") if text else "", language="en")
    options, transcripts = (
        dataclasses.replace(config.language, **options),
        [sentence.split() for sentence in transcripts],
    )
    lexicon = lexicon or choose_lexicon(transcripts, data, options)
    prepare_language(folder / "lang", lexicon, transcripts, data, options, guessed)
    return load_lexicon(folder / "lang"), read_arpa(folder / "lang/lm.arpa")


def test_text_is_read_as_transcripts_are_and_joins_them(config, tmp_path):
    lexicon, model = prepared(config, tmp_path, ["the town slept"] * 20, "[cough] The 2 hens, slept.\n")
    assert lexicon.vocabulary == ["hens", "slept", "the", "town", "two"]
    assert not lexicon.open_vocabulary
    assert {("the", "two", "hens"), ("the", "town", "slept")} <= model.orders[2].keys()
    for text, message in (("Кошка спит.", "most of its words"), ("...", "has no words")):
        with pytest.raises(KikitoriError, match=message):
            prepared(config, tmp_path, ["the town slept"], text)


def test_the_vocabulary_opens_where_held_out_words_are_new(config, tmp_path):
    varied = [f"a {'b' * n}" for n in range(1, 21)]
    arpa = "\\data\\\nngram 1=2\n\\1-grams:\n-0.3 a\n-0.3 </s>\n\\end\\\n"
    for transcripts, text, switch, opens in (
        (varied, "", "auto", True),
        (varied, "", "off", False),
        (varied, " ".join(varied), "auto", False),
        (varied, arpa, "auto", True),
        (["a b"] * 20, "", "auto", False),
        (["a b"] * 20, "", "on", True),
    ):
        lexicon, model = prepared(config, tmp_path, transcripts, text, open_vocabulary=switch)
        assert lexicon.open_vocabulary == opens == (("<unk>",) in model.orders[0])


def test_with_phones_a_trained_model_has_an_unknown_word_if_the_lexicon_lacked_some(config, tmp_path):
    words = list(map("".join, itertools.product("abcd", repeat=5)))
    lexicon = make_lexicon([Pronunciation(word, tuple(word.upper()), 1, 0.5) for word in words], 0.5)
    for guessed in ((), words[:5]):
        _, model = prepared(config, tmp_path, words[:20], lexicon=lexicon, guessed=guessed)
        assert (("<unk>",) in model.orders[0]) == bool(guessed)
    with pytest.raises(KikitoriError, match="needs letters as phones"):
        prepared(config, tmp_path, words[:20], lexicon=lexicon, open_vocabulary="on")


@pytest.mark.slow
def test_a_run_writes_new_words_in_every_output(tones, tmp_path):
    random = np.random.default_rng(0)
    write_corpus_of_new_words(tmp_path, random)
    flags = {"--train": tmp_path / "train", "--test": tmp_path / "test", "--config": tones["--config"]}
    settings = (
        "decode.mbr = true\ndecode.systems =\nalign.check = false\nmmi.enabled = false\nensemble.enabled = true\n"
    )
    settings += "ensemble.clusters = 2\nensemble.attributes = length\nensemble.vector_size = 16\n"
    assert "vocabulary is open" in run_recipe(flags, tmp_path / "w", settings=settings)
    assert stages_run(run_recipe(flags, tmp_path / "w", settings=settings)) == []
    exp, said = tmp_path / "w/exp", read_transcripts(tmp_path / "w/data/test/text")
    known = read_unigrams(tmp_path / "w/data/lang/lm.arpa")
    new = {word for sentence in said.values() for word in sentence if word not in known}
    assert len(new) > 20
    for name in (
        "final/decode_test/hyp.txt",
        "final/decode_test/ctm",
        "rover/decode_test/hyp.txt",
        "sat/decode_test/hyp.txt",
    ):
        assert len(new & set((exp / name).read_text().split())) > 0.6 * len(new)
    wer, best, cer = (error_rate(exp / "final/decode_test", name) for name in ("wer", "wer_best", "cer"))
    assert max(wer, best) < 30
    table = (exp / "RESULTS").read_text().partition("Character errors")[2]
    assert ["rover", "(final)", f"{cer:.2f}"] in [line.split() for line in table.splitlines()]
    assert cer < 10  # where one such word ends is partly a guess
    text = "".join(f"I {made_up_word(random)}, u {made_up_word(random)}.\n" for _ in range(40))
    (tmp_path / "lm.txt").write_text(text)
    for more in ((), ("--lm", tmp_path / "lm.txt")):
        assert len(new & set(kikitori("transcribe", exp / "final", tmp_path / "test", *more).split())) > 0.6 * len(new)
