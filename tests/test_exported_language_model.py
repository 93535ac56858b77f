"""What someone who is handed a language model can read from it."""

import itertools
from collections import defaultdict

import numpy as np
import pytest

from kikitori.lang.arpa import read_arpa, word_list_model, write_arpa
from kikitori.lang.kneser_ney import train_kneser_ney
from kikitori.lang.lexicon import Pronunciation, make_lexicon
from kikitori.prepare.language_model import exported_model

WORDS = ["".join(letters) for letters in itertools.product("bdgklmnpst", "aeiou", "lmnrs", "ai")]
LEXICON = make_lexicon([Pronunciation(word, tuple(word), 1.0, 0.5) for word in WORDS], 0.5)


def corpus(seed, count=150, words=500):
    """Sentences of five to seven words. Each word is followed by one of its few favourites, or by any by Zipf's law."""
    random = np.random.default_rng(seed)
    chances = 1 / np.arange(1, words + 1)
    sentences = []
    for length in random.integers(5, 8, count):
        numbers = random.choice(words, length, p=chances / chances.sum())
        for place in np.flatnonzero(random.random(length - 1) < 0.4):
            numbers[place + 1] = (7 * numbers[place] + random.integers(1, 3)) % words
        sentences.append(tuple(WORDS[number] for number in numbers))
    return sentences


def export(folder, sentences, full=None, **given):
    """The full model and the exported one, as read from their files, and the figures for the card."""
    write_arpa(folder / "full", full or train_kneser_ney(sentences, WORDS, 3, unknown_share=0.3))
    exported = exported_model(folder / "full", LEXICON, **{"transcripts": sentences} | given)
    write_arpa(folder / "exported", exported.model)
    return read_arpa(folder / "full"), read_arpa(folder / "exported"), exported


def walks(model, order, longest=7):
    """Every sentence that n-grams of this order spell, from <s> to </s>."""
    following = defaultdict(list)
    for gram in itertools.chain(*model.orders[1:order]):
        following[gram[:-1]].append(gram[-1])
    found, unfinished = set(), [("<s>",)]
    while unfinished:
        path = unfinished.pop()
        for word in following[path[1 - order :]]:
            if word == "</s>":
                found.add(path[1:])
            elif len(path) <= longest:
                unfinished.append((*path, word))
    return found


@pytest.mark.parametrize("words", [500, 30, 6])
def test_walking_the_ngrams_gives_all_sentences_of_the_full_model_and_none_of_the_exported(tmp_path, words):
    sentences = corpus(0, words=words)
    full, exported, _ = export(tmp_path, sentences)
    assert walks(full, 3) >= set(sentences)
    assert exported.orders[1]
    for order in (2, 3):
        assert not walks(exported, order) & set(sentences)


def test_a_sentence_made_of_common_ngrams_is_not_spelled(tmp_path):
    secret = tuple(WORDS[:6])
    fillers = iter(WORDS[6:])
    others = [(*secret[:4], next(fillers)) for _ in range(3)] + [(next(fillers), *secret[2:]) for _ in range(3)]
    assert walks(export(tmp_path, others)[1], 3) == {secret}  # by chance, since nobody said it
    _, exported, _ = export(tmp_path, [secret, *others])
    assert not walks(exported, 2)


def test_rare_ngrams_copies_and_the_order_of_sentences_leave_no_trace(tmp_path):
    sentences = corpus(1, words=100)
    export(tmp_path, [*sentences, tuple(WORDS[200:206])])
    first = (tmp_path / "exported").read_bytes()
    for other in ([tuple(WORDS[306:300:-1]), *sentences[::-1]], 4 * [*sentences, tuple(WORDS[200:206])]):
        export(tmp_path, other, train_kneser_ney([*sentences, WORDS[400:406]], WORDS, 3, unknown_share=0.3))
        assert (tmp_path / "exported").read_bytes() == first


def test_a_sentence_does_not_show_in_the_differences_of_counts(tmp_path):
    frames = [(first, second) for first in WORDS[:4] for second in WORDS[4:8]]
    models = [export(tmp_path, [*frames, secret])[1].orders for secret in (WORDS[:3], WORDS[3:0:-1])]
    assert models[0] == models[1]


@pytest.mark.parametrize(("count", "limit"), [(0, 1000), (2, 1000), (150, 1000), (150, 50)])
@pytest.mark.parametrize("lm", [None, "full"])
def test_the_exported_model_sums_to_one_in_every_context(tmp_path, monkeypatch, count, limit, lm):
    monkeypatch.setattr("kikitori.prepare.language_model._MAX_NGRAMS", limit)
    sentences = [*corpus(2, count, words=20), ("outside", *WORDS[:2])][: count and None]
    full, model, _ = export(tmp_path, sentences, lm=lm and tmp_path / lm)
    assert sorted(model.vocabulary) == sorted(full.vocabulary)
    assert sum(map(len, model.orders[1:])) <= limit
    histories = [(), *itertools.product(["<s>", *WORDS[:8]], WORDS[:8]), ("<s>",)]
    for history in histories:
        total = sum(10 ** model.log10_probability(history, word) for word in [*model.vocabulary, "</s>"])
        assert total == pytest.approx(1, abs=1e-5)


def test_a_model_of_unknown_counts_keeps_only_its_unigrams(tmp_path):
    sentences = corpus(3)
    full, model, card = export(tmp_path, sentences, transcripts=())
    assert card.ngrams_after == [len(full.orders[0])]
    assert list(model.orders[0]) == sorted(model.orders[0])
    assert {backoff for _, backoff in model.orders[0].values()} == {0}
    assert model.log10_probability((), WORDS[0]) > model.log10_probability((), WORDS[-1]) + 1
    # The user's ARPA file is of other restricted sentences than the transcripts.
    _, model, _ = export(tmp_path, corpus(4), train_kneser_ney(5 * [WORDS[300:306]], WORDS, 3), lm=tmp_path / "full")
    assert not any(WORDS[302] in gram for grams in model.orders[1:] for gram in grams)


def test_a_text_is_limited_like_the_transcripts(tmp_path):
    sentences = corpus(5, 300)
    (tmp_path / "text").write_text("".join(f"{' '.join(words).capitalize()}.\n" for words in sentences[100:]))
    full, pooled, _ = export(tmp_path, sentences)
    assert export(tmp_path, sentences[:150], full, lm=tmp_path / "text")[1].orders == pooled.orders


def test_a_list_of_isolated_words_stays_one(tmp_path):
    full, model, _ = export(tmp_path, [], word_list_model(WORDS[::-1]))
    assert model.orders == full.orders
    assert model.vocabulary == sorted(WORDS)


def test_the_cost_is_measured_and_common_ngrams_pay(tmp_path):
    sentences, held_out = corpus(6, 1500), corpus(7)
    full, model, card = export(tmp_path, sentences, held_out=held_out)
    scores = [
        model.log10_probability(("<s>", *words[:place]), word)
        for words in held_out
        for place, word in enumerate((*words, "</s>"))
    ]
    assert card.perplexity_after == pytest.approx(10 ** -np.mean(scores), rel=1e-4)
    assert card.ngrams_before == [len(grams) for grams in full.orders]
    assert card.perplexity_after < 0.8 * export(tmp_path, [], full, held_out=held_out)[2].perplexity_after
