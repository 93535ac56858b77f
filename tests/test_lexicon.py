import pytest

from kikitori.errors import KikitoriError
from kikitori.lang.homophones import with_homophone_priors
from kikitori.lang.lexicon import load_lexicon, phone_families, read_user_lexicon, save_lexicon
from kikitori.lang.phone_sets import read_phone_sets


def read(tmp_path, text):
    (tmp_path / "lexicon").write_text(text)
    return read_user_lexicon(tmp_path / "lexicon", 0.5)


def entries(lexicon):
    return [(e.word, " ".join(e.phones), e.probability) for e in lexicon.pronunciations[1:]]


def test_cmudict_as_distributed(tmp_path):
    lexicon = read(tmp_path, ";;; note\nA  AH0\nA(2)  EY1\n#SIGN  S AY1 N\n(PAREN  P AH1 # foreign\nA AH0\n")
    assert entries(lexicon) == [("#SIGN", "S AY1 N", 1), ("(PAREN", "P AH1", 1), ("A", "AH0", 1), ("A", "EY1", 1)]
    families = dict(zip(lexicon.phones, phone_families(lexicon.phones), strict=True))
    assert families["AH0"] == families["AH1"] != families["AY1"]


def test_probabilities_are_told_from_numbered_phones(tmp_path):
    assert entries(read(tmp_path, "a 1.0 x\na 0.25 y z\n")) == [("a", "x", 1), ("a", "y z", 0.25)]
    assert entries(read(tmp_path, "a 1 2\nb 7 1\n")) == [("a", "1 2", 1), ("b", "7 1", 1)]
    assert entries(read(tmp_path, "a 0.5 0.2 1.0 1.1 x y\n")) == [("a", "x y", 0.5)]


@pytest.mark.parametrize("text", ["a x\n\nb\n", "a 1.0 x\n\nb 0.5\n"])
def test_word_without_phones_names_its_line(tmp_path, text):
    with pytest.raises(KikitoriError, match="lexicon:3: b has no phones"):
        read(tmp_path, text)


def test_stored_lexicon_reads_back(tmp_path):
    lexicon = read(tmp_path, "b 0.5 x\nb 1.0 y\n<UNK> 1.0 SPN\n!SIL 1.0 sil\n")
    save_lexicon(tmp_path / "lang", lexicon)
    assert load_lexicon(tmp_path / "lang").pronunciations == lexicon.pronunciations
    assert lexicon.vocabulary == ["b"] and lexicon.spell(["b"]) == ["y"] and lexicon.spell(["c"]) is None


def test_phone_sets(tmp_path):
    (tmp_path / "q").write_text("# classes\nvowels: a i:\ni: k zz\n")
    assert read_phone_sets(tmp_path / "q", ["SIL", "SPN", "a", "i:", "k"]) == [{2, 3}, {3, 4}]


def test_training_counts_choose_between_homophones_only_where_the_model_cannot(tmp_path):
    lexicon = read(tmp_path, "o OW\noh OW\nto T UW\ntwo T UW\nyes Y EH S\n")
    unigrams = {"o": -1, "oh": -1, "to": -1, "two": -2, "yes": -1}
    weighted = with_homophone_priors(lexicon, unigrams, [["o", "o", "o", "oh"], ["two"] * 9])
    assert [probability for _, _, probability in entries(weighted)] == [1, 0.5, 1, 1, 1]
