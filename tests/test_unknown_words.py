"""Words outside the lexicon: their phones, their place in the language model, and decoding them."""

import dataclasses
import itertools
import math

import numpy as np
import pytest
from helpers import CHORDS, WORDS, run_recipe

from kikitori.decode.graph_store import Grammar, restricted_grammar
from kikitori.decode.lattice import Weights
from kikitori.decode.word_links import word_boundaries, word_lattice
from kikitori.hmm.compact import compact, merge_states
from kikitori.hmm.expand import expand, hmm_set
from kikitori.hmm.scores import table_scores
from kikitori.hmm.search import Beams, search
from kikitori.hmm.topology import OUTSIDE, PhoneHmm, make_topology
from kikitori.hmm.tree import monophone_tree
from kikitori.io.text import read_transcripts
from kikitori.io.tsv import read_tsv
from kikitori.lang.arpa import read_arpa, write_arpa
from kikitori.lang.kneser_ney import train_kneser_ney
from kikitori.lang.lexicon import Pronunciation, make_lexicon
from kikitori.lang.unknown_words import WORD_END, WORD_START, forgetting_at_unknown, phone_steps
from kikitori.prepare.language_model import recipe_model


def lexicon_of(words, *others):
    """Each letter is a phone."""
    return make_lexicon([*(Pronunciation(word, tuple(word), 1, 0.5) for word in words), *others], 0.5)


def model_of(text, order=3):
    sentences = [line.split() for line in text]
    return train_kneser_ney(sentences, {word for words in sentences for word in words}, order)


LEXICON = lexicon_of(["a", "b", "abcd", "dbca"], Pronunciation("[cough]", ("SPN",), 1, 0.5))
MODEL = model_of(["a <unk> b", "b <unk> a", "abcd [cough] dbca", "<unk> a b"])


def test_strings_are_those_of_the_longer_words_recombined():
    steps = phone_steps(LEXICON)

    def strings(state):
        if state == WORD_END:
            return {"": 1}
        return {
            LEXICON.phones[step.token // 4] + rest: math.exp(-step.cost) * chance
            for step in steps
            if step.source == state
            for rest, chance in strings(step.target).items()
        }

    assert strings(WORD_START) == pytest.approx(dict.fromkeys(["abcd", "abca", "dbcd", "dbca"], 0.25))


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_model_that_forgets_still_sums_to_one(order):
    whole = model_of(["a <unk> b", "b <unk> a", "b <unk> <unk> a b"], order)
    model = forgetting_at_unknown(whole)
    for history in itertools.product(["a", "b", "<unk>"], repeat=3):
        words = [*model.vocabulary, "</s>"]
        assert sum(10 ** model.log10_probability(history, word) for word in words) == pytest.approx(1)
        known = history[-1:] if history[-1] == "<unk>" else history[-2:] if history[-2] == "<unk>" else history
        assert [model.log10_probability(history, w) for w in words] == [
            whole.log10_probability(known, w) for w in words
        ]


def decode(grammar, phones):
    """Each phone takes one frame, and cannot be mistaken."""
    count = len(LEXICON.phones)
    topology = make_topology([PhoneHmm([0], [(OUTSIDE, 0, 1), (0, OUTSIDE, 1)])] * count)
    graph = compact(
        expand(merge_states(grammar.build()), hmm_set(topology, monophone_tree(topology, np.arange(count))))
    )
    table = np.where(np.eye(count)[[LEXICON.phones.index(phone) for phone in phones]], 0, -100).astype("f4")
    lattice = word_lattice(search(graph, table_scores(table), Beams()), word_boundaries(topology), Beams())
    links = lattice.best_links(Weights(1))
    timed = zip(lattice.words[links], lattice.times[lattice.targets[links]], strict=True)
    return [(LEXICON.words[word], end) for word, end in timed if word], lattice.costs(Weights(1))[links].sum()


def test_unknown_word_is_decoded_as_one_word_at_the_cost_of_its_phones(tmp_path):
    write_arpa(tmp_path / "lm", forgetting_at_unknown(MODEL))
    spelled, noise = (Grammar("lm", LEXICON, tmp_path / "lm", spell_unknown=spell) for spell in (True, False))
    (words, cost), (same, noise_cost) = decode(spelled, "aabcab"), decode(noise, ["a", "SPN", "b"])
    assert words == [("a", 1), ("<unk>", 5), ("b", 6)]
    assert same == [("a", 1), ("<unk>", 2), ("b", 3)]
    assert cost - noise_cost == pytest.approx(math.log(4), abs=5e-3)
    assert decode(spelled, [*"abcd", "SPN", *"dbca"])[0] == [("abcd", 4), ("[cough]", 5), ("dbca", 9)]
    assert spelled.digest != noise.digest


@pytest.mark.parametrize(("size", "wanted", "kept"), [(1024, True, True), (1024, False, False), (999, True, False)])
def test_users_model_keeps_its_unknown_word_if_the_lexicon_is_large(config, tmp_path, size, wanted, kept):
    lexicon = lexicon_of(["a", "b", *list(map("".join, itertools.product("abcd", repeat=5)))[:size]])
    write_arpa(tmp_path / "lm", model_of(["A <UNK> B", "B <UNK> A"]))
    data = dataclasses.replace(config.data, lm=str(tmp_path / "lm"))
    options = dataclasses.replace(config.language, unknown_words=wanted)
    model, _ = recipe_model(lexicon, [["a", "b"]], (), data, options, tmp_path / "dropped")
    assert (("a", "<unk>") in model.orders[1]) == kept
    assert ("a", "<unk>", "b") not in model.orders[2]


def test_closed_vocabulary_has_no_unknown_word(tmp_path):
    write_arpa(tmp_path / "lm", MODEL)
    closed = restricted_grammar(Grammar("lm", LEXICON, tmp_path / "lm"), lexicon_of("ab"), tmp_path)
    assert read_arpa(closed.arpa).vocabulary == ["a", "b"]


@pytest.mark.slow
def test_a_run_hears_the_missing_word_as_unknown_and_inserts_less(tones, tmp_path):
    unused = {"".join(phones): " ".join(phones) for phones in itertools.product(CHORDS, repeat=4)}
    entries = {word: phones for word, phones in (unused | WORDS).items() if word != "kusa"}
    (tmp_path / "lexicon").write_text("".join(f"{word} {phones}\n" for word, phones in entries.items()))
    spoken = read_transcripts(tones["--train"] / "text").values()
    write_arpa(tmp_path / "lm", model_of(" ".join(words).replace("kusa", "<UNK>") for words in spoken))
    flags, decode = tones | {"--lexicon": tmp_path / "lexicon", "--lm": tmp_path / "lm"}, "w/exp/final/decode_test"
    insertions = []
    for switch in ("false", "true"):
        settings = f"language.unknown_words = {switch}\ndecode.mbr = true\ndecode.systems =\nmmi.enabled = false"
        settings += "\nlanguage.guess_pronunciations = false\nlanguage.open_vocabulary = off"
        run_recipe(flags, tmp_path / "w", settings=settings)
        insertions.append(int(read_tsv(tmp_path / "w/exp/results.tsv")[0]["insertions"]))
    assert insertions[1] < insertions[0]
    networks = read_transcripts(tmp_path / decode / "confusion_networks.txt")
    heard = {key for key, fields in networks.items() if ("[", "<unk>") in itertools.pairwise(fields)}
    said = {key for key, words in read_transcripts(tones["--test"] / "text").items() if "kusa" in words}
    assert heard <= said
    assert len(heard) > 0.7 * len(said)
    assert not any("<unk>" in (tmp_path / decode / name).read_text() for name in ("hyp.txt", "ctm", "nbest.txt"))
