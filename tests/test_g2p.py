"""Guessed pronunciations, against made-up spelling rules, a plain n-gram model and exhaustive search."""

import itertools
import math
import random
import unicodedata

import numpy as np
import pytest

from kikitori.base.arrays import offsets_of
from kikitori.base.errors import KikitoriError
from kikitori.lang import kneser_ney
from kikitori.lang.arpa import START, STOP
from kikitori.lang.g2p import PRONOUNCER_FILE, load_pronouncer, ngrams, save_pronouncer, train_pronouncer, training
from kikitori.lang.g2p.alignment import align_letters
from kikitori.lang.g2p.search import best_sequences
from kikitori.lang.kana import kana_to_phones

ONSETS = {"p": "P", "t": "T", "s": "S", "sh": "SH", "ph": "F", "ll": "L", "x": "K S", "q": "SH CH Y", "c": "K"}
VOWELS = {"a": "AA", "e": "EH", "i": "IY", "o": "OW", "oo": "UW"}


def latin(random):
    """With digraphs, a letter of three phones, and a c that depends on the next letter."""
    word, phones = "", []
    for _ in range(random.randint(1, 4)):
        onset, vowel = random.choice([*ONSETS]), random.choice([*VOWELS])
        word += onset + vowel
        phones += ["S"] if onset == "c" and vowel in "ei" else ONSETS[onset].split()
        phones.append(VOWELS[vowel])
    return word, tuple(phones)


def hangul(random):
    """Of 11,172 syllables, most of which a small lexicon lacks. An initial ㅇ is silent."""
    word = "".join(chr(0xAC00 + random.randrange(11172)) for _ in range(random.randint(1, 3)))
    return word, tuple(f"{ord(jamo):x}" for jamo in unicodedata.normalize("NFD", word) if jamo != "\u110b")


def kana(random):
    moras = [*"かきくけこがぎぱぴしちつまみんあい", "きゃ", "しょ", "ちゅ", "っか", "こー"]
    word = "".join(random.choices(moras, k=random.randint(2, 5)))
    return word, tuple(kana_to_phones(word))


def chinese(random):
    """300 characters, each with its own syllable of one to five phones."""
    codes = [0x4E00 + random.randrange(300) for _ in range(random.randint(2, 3))]
    return "".join(map(chr, codes)), tuple(f"p{code * (7 + k) % 31}" for code in codes for k in range(1 + code % 5))


def lexicon(script, size, seed=0):
    draws, words = random.Random(seed), {}
    while len(words) < size:
        words.update([script(draws)])
    return list(words.items())


def best(model, word):
    return next((phones for phones, _ in model.guess(word, 1)), None)


@pytest.fixture(scope="module")
def model():
    return train_pronouncer(lexicon(latin, 1000))


@pytest.mark.parametrize("script", [latin, hangul, kana, chinese])
def test_the_rules_of_a_script_are_learnt(script):
    entries = lexicon(script, 1700)
    model = train_pronouncer(entries[:1500])
    assert sum(best(model, word) == phones for word, phones in entries[1500:]) >= 196
    assert model.reliability > 0.97


def test_a_few_words_of_another_script_keep_their_phones():
    model = train_pronouncer([*lexicon(latin, 300), ("中国", "junguo"), ("光", "guang")])
    assert best(model, "国光中") == tuple("guoguangjun")


def test_a_chinese_character_is_never_silent():
    model = train_pronouncer([("中", "jong"), ("中国", "jong"), ("中中", "jongjong")])
    assert ("国", ()) in zip(model.letters, model.sounds, strict=True)
    assert model.guess("国中") == []


def test_guesses_are_distinct_ordered_and_relative_to_the_best(model):
    for word, _ in lexicon(latin, 50, seed=1):
        pronunciations, probabilities = zip(*model.guess(word, 5), strict=True)
        assert all(pronunciations)
        assert len(set(pronunciations)) == len(pronunciations) <= 5
        assert probabilities[0] == 1
        assert probabilities[-1] > 0
        assert sorted(probabilities)[::-1] == [*probabilities]
    assert [phones for phones, _ in model.guess("ca", 2)] == [("K", "AA"), ("S", "AA")]


@pytest.mark.parametrize("word", ["pété", "pe\u0301te", "PETE", "pe-te", "“pe’te!”", "ｐｅｔｅ", "pe\u00adte", "pe_te"])
def test_unseen_accents_and_punctuation_are_passed_over(model, word):
    assert model.guess(word) == model.guess("pete") != []


@pytest.mark.parametrize("word", ["", "--", "paz", "pa2", "pa中", "pa&pa", "pa$", "pa\u093e", "pa\udc80", "pa" * 51])
def test_nothing_that_may_be_spoken_is_dropped(model, word):
    assert model.guess(word) == []


def test_marks_that_the_lexicon_has_are_kept():
    model = train_pronouncer([("e", ["E"]), ("ê", ["EE"]), ("'", ["Q"]), ("へ", ["h", "e"])])
    assert [best(model, word) for word in ("e\u0302", "ế", "é", "e’", "ぺ")] == [
        ("EE",),
        ("EE",),
        ("E",),
        ("E", "Q"),
        None,
    ]


def test_a_word_of_silent_letters_has_no_pronunciation():
    model = train_pronouncer([("a", ["A"]), ("o", ["O"]), ("ah", ["A"]), ("oh", ["O"]), ("ho", ["O"])])
    assert model.guess("hh") == []
    assert best(model, "ha") == ("A",)


def test_entries_that_are_no_words_teach_nothing():
    entries = [("", ["A"]), ("a", []), ("<unk>", ["SPN"]), ("!sil", ["SIL"]), ("a" * 101, ["A"]), ("a", ["A"] * 13)]
    assert train_pronouncer([]) is None
    assert train_pronouncer(entries) is None
    model = train_pronouncer([*entries, ("b", ["B"])])
    assert (model.letters, best(model, "bb"), model.reliability) == ("b", ("B", "B"), 0)


def test_reliability_is_the_accuracy_on_new_words():
    def noisy(random):
        word, phones = latin(random)
        return word, tuple(random.choice("abcdefgh") if random.random() < 0.25 else phone for phone in phones)

    entries = lexicon(noisy, 1500)
    model = train_pronouncer(entries[:1000])
    right = [
        ours == true for word, phones in entries[1000:] for ours, true in zip(best(model, word), phones, strict=False)
    ]
    assert model.reliability == pytest.approx(np.mean(right), abs=0.05)
    draws = random.Random(0)
    arbitrary = [(word, draws.choices("abcdefghijklmnop", k=len(phones))) for word, phones in entries]
    assert all(train_pronouncer(arbitrary[:size]).reliability < 0.2 for size in (10, 100, 1000))
    few, more = (train_pronouncer(lexicon(latin, size)).reliability for size in (10, 100))
    assert few < 0.8 < more


def test_a_huge_lexicon_is_sampled_and_keeps_every_letter(monkeypatch, model):
    monkeypatch.setattr(training, "_LETTER_BUDGET", 1500)
    rare = [(chr(0x4E00 + index), ("r", str(index))) for index in range(20)]
    sampled = train_pronouncer([*lexicon(latin, 1000), *rare])
    assert len(sampled.trie.tokens) < len(model.trie.tokens) / 2
    assert all(best(sampled, word) == phones for word, phones in rare)


@pytest.mark.parametrize("seed", range(5))
def test_alignments_use_up_each_entrys_phones(seed):
    draws = np.random.default_rng(seed)
    sizes = np.append(draws.choice([1, 2, 5, 30], 20), [100, 100])
    totals = np.append(draws.integers(1, 12 * sizes[:-2] + 1), [1, 1200])
    letters, phones = (draws.integers(5**seed, size=lengths.sum(), dtype=np.int32) for lengths in (sizes, totals))
    lengths = align_letters(letters, offsets_of(sizes), phones, offsets_of(totals))
    assert lengths.min() >= 0
    assert np.array_equal(np.add.reduceat(lengths, offsets_of(sizes)[:-1]), totals)


def random_trie(seed):
    draws = random.Random(seed)
    rows = [[1, 2, 3, 4], *(draws.choices([1, 2, 3, 4], [8, 4, 2, 1], k=draws.randint(1, 9)) for _ in range(200))]
    return rows, ngrams.train_trie(np.concatenate(rows), offsets_of([len(row) for row in rows]))


def probability(trie, history, token):
    def find(tokens):
        node = 0
        for sequence in tokens:
            node = next((c for c in range(*trie.children[node : node + 2]) if trie.tokens[c] == sequence), None)
            if node is None:
                break
        return node

    node, child = find(history), find([*history, token])
    shorter = probability(trie, history[1:], token) if history else 0
    share = 0 if child is None else math.exp(-ngrams._STEP * trie.shares[child])
    return share + shorter * (1 if node is None else math.exp(-ngrams._STEP * trie.backoffs[node]))


def without_rounding(monkeypatch):
    monkeypatch.setattr(
        ngrams, "_quantise", lambda probabilities: -np.log(np.maximum(probabilities, 1e-99)) / ngrams._STEP
    )


def test_the_trie_is_the_same_kneser_ney_model_as_that_for_words(monkeypatch):
    without_rounding(monkeypatch)
    monkeypatch.setattr(ngrams, "_UNPRUNED_ORDER", ngrams.ORDER)
    monkeypatch.setattr(ngrams, "_discounts", lambda counts: np.array([0.6, 1.1, 1.6]))
    fixed = iter([(0, 0, 0), *[(0.6, 1.1, 1.6)] * ngrams.ORDER])
    monkeypatch.setattr(kneser_ney, "_discounts", lambda counts: next(fixed))
    rows, trie = random_trie(0)
    orders = kneser_ney.train_kneser_ney([map(str, row) for row in rows], "1234", ngrams.ORDER).orders
    assert len(trie.tokens) == sum(map(len, orders))  # the root in place of a second boundary
    for gram, (expected, _) in itertools.chain.from_iterable(order.items() for order in orders):
        if gram != (START,):
            *history, token = (0 if word in (START, STOP) else int(word) for word in gram)
            assert probability(trie, history, token) == pytest.approx(10**expected)


def test_pruned_probabilities_sum_to_one_and_are_rounded_to_the_nearest_step(monkeypatch):
    _, rounded = random_trie(1)
    without_rounding(monkeypatch)
    rows, trie = random_trie(1)
    assert np.abs(rounded.shares - trie.shares).max() <= 0.5
    for row in rows[:40]:
        assert sum(probability(trie, [0, *row], token) for token in range(5)) == pytest.approx(1)


@pytest.mark.parametrize("seed", range(3))
def test_a_wide_search_is_exhaustive(seed):
    _, trie = random_trie(seed)
    firsts = np.random.default_rng(seed).choice([1, 1, 3], 8)
    expected = {
        row: math.prod(probability(trie, [0, *row[:i]], token) for i, token in enumerate([*row, 0]))
        for row in itertools.product(*((first, first + 1) for first in firsts))
    }
    rows, scores = best_sequences(trie, firsts, firsts + 2, len(expected))
    peak = max(expected.values())
    assert scores == pytest.approx([expected[tuple(row)] / peak for row in rows])
    assert scores[:20] == pytest.approx(np.sort([*expected.values()])[::-1][:20] / peak)


def test_a_model_is_stored_exactly_and_the_same_for_any_order_of_entries(tmp_path):
    entries = [*lexicon(latin, 200), *lexicon(chinese, 400)]
    model = train_pronouncer(entries)
    assert load_pronouncer(tmp_path) is None
    save_pronouncer(tmp_path / "a", model)
    save_pronouncer(tmp_path / "b", train_pronouncer(entries[::-1] + entries[:50]))
    assert (tmp_path / "a" / PRONOUNCER_FILE).read_bytes() == (tmp_path / "b" / PRONOUNCER_FILE).read_bytes()
    loaded = load_pronouncer(tmp_path / "a")
    assert loaded.reliability == model.reliability
    assert all(loaded.guess(word) == model.guess(word) != [] for word, _ in entries[::10])


DAMAGE = {
    "short": lambda values: values.ravel()[:-1],
    "empty": lambda values: values.ravel()[:0],
    "large": lambda values: np.full(values.shape, 2**31 + 5, np.uint32),
    "negative": lambda values: np.full(values.shape, -1.0),
    "nested": lambda values: values[None],
    "missing": None,
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_arrays_are_refused(tmp_path, model, damage):
    save_pronouncer(tmp_path, model)
    with np.load(tmp_path / PRONOUNCER_FILE) as archive:
        arrays = dict(archive)
    for name in arrays.keys() - {"format", "version"}:
        changed = {name: DAMAGE[damage](arrays[name])} if DAMAGE[damage] else {}
        np.savez(tmp_path / PRONOUNCER_FILE, **{key: arrays[key] for key in arrays.keys() - {name}}, **changed)
        with pytest.raises(KikitoriError, match="damaged"):
            load_pronouncer(tmp_path)
    np.savez(tmp_path / PRONOUNCER_FILE, **(arrays | {"version": 999}))
    with pytest.raises(KikitoriError, match="Upgrade"):
        load_pronouncer(tmp_path)


def test_english_from_a_recipes_lexicon(reference_data):
    words = {}
    for word, *phones in map(
        str.split, (reference_data / "corpora/librispeech/lm/lexicon.txt").read_text().splitlines()
    ):
        words.setdefault(word.casefold(), []).append(tuple(phones))
    held = {word: words.pop(word) for word in random.Random(0).sample(sorted(words), 1000)}
    model = train_pronouncer((word, phones) for word, variants in words.items() for phones in variants)
    assert sum(best(model, word) in variants for word, variants in held.items()) > 650
