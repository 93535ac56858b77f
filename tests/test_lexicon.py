import json
import re
import shutil
import unicodedata

import numpy as np
import pytest
import soundfile
from helpers import ROOT, kikitori

from kikitori.base.errors import KikitoriError
from kikitori.lang.homophones import with_homophone_priors
from kikitori.lang.lexicon import Lexicon, Pronunciation, load_lexicon, save_lexicon
from kikitori.lang.lexicon_files import read_user_lexicon
from kikitori.lang.phone_sets import read_phone_sets
from kikitori.lang.tones import phone_families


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


def warnings(caplog):
    return " ".join(record.getMessage() for record in caplog.records if record.levelname == "WARNING")


@pytest.mark.parametrize("separator", [" ", "\t"])
@pytest.mark.parametrize("phones", [["a", "b", "tS"], ["a", "b", "3", "4", "9"]])
def test_any_columns_mixed_line_by_line(tmp_path, separator, phones):
    random, lines, expected = np.random.default_rng(0), [], {}
    for n in range(300):
        choices = [["1", "1.0", "0.25", "1e-2"], ["0.2", "0.75"], ["1", "2", "1.13"], ["1", "0.9"]]
        numbers = [random.choice(values) for values in choices[: random.choice([0, 1, 2, 4])]]
        spoken = [*random.choice(phones, random.integers(3)), "a"]
        comment = random.choice(["", " #past tense", "\t# see 2", " #x", " // rare"])
        lines.append(separator.join([f"w{n}", *numbers, " ".join(spoken)]) + comment)
        expected[f"w{n}"] = (tuple(spoken), *map(float, [*numbers, *[1, 0.5][len(numbers) :]][:2]))
    assert {e.word: e[1:] for e in read(tmp_path, "\n".join(lines)).pronunciations[1:]} == expected


@pytest.mark.parametrize(
    ("text", "phones", "warning"),
    [
        ("a\t1\t0.2\t1\t1\tL EY\nb\t0.99\t0.14\t1.0\t1.0\tD #past tense", ["L EY", "D"], ""),
        ("a 1 0 1 1 x\nb 1 y", ["x", "y"], ""),
        ("a 4 a\nb b 3 4\nc 9 f\nd n 9 f", ["4 a", "b 3 4", "9 f", "n 9 f"], ""),
        ("a 1 n\nb s 1 n\nc n", ["1 n", "s 1 n", "n"], ""),
        ("a 1 x\nb y", ["x", "y"], "a (line 1) could be probabilities or phones"),
        ("a 12 x\nb y", ["12 x", "y"], "taken as phones: 12 (line 1)"),
        ("# my own words\n#\n#checked yesterday\na x y", ["x y"], ""),
        ("# x y\n1 y\na x y", ["x y", "y", "x y"], ""),
        ("# #\nc c # a letter\nc# c #", ["#", "c", "c #"], "not as the start of a comment: #"),
        ("a x # y\nb y # x", ["x # y", "y # x"], "not as the start of a comment: #"),
        ("a\tx y\nb\ty\nnew york\tx y\nc\tx", ["x y", "y", "x"], "new york (line 3)"),
        ("a\tx y\nb\ty\nformula 1\tx y", ["x y", "y"], "formula 1 (line 3)"),
        ("new york\tx y", None, "new york (line 1)"),
        ("a x y\nb y\nnew\u00a0york x y", ["x y", "y"], "new york (line 3)"),
        ("a\u3000x y\nb\u3000y x", ["x y", "y x"], ""),
        ("a 0.5\tx y\nb 1\ty\nc x\t# note", ["x y", "y", "x"], ""),
    ],
)
def test_nothing_becomes_a_phone_unnoticed(tmp_path, caplog, text, phones, warning):
    if phones:
        assert [spoken for _, spoken, _ in entries(read(tmp_path, text))] == phones
    else:
        with pytest.raises(KikitoriError, match="no words"):
            read(tmp_path, text)
    assert warning in warnings(caplog)
    assert bool(warning) == bool(warnings(caplog))


@pytest.mark.parametrize("line", ["b 1.5 x", "b -0.5 x", "b x 0.5", "b 0.5 2.0 x", "b 0.5 0.5 1.0 1.0 0.5 x"])
def test_number_out_of_place_names_its_line(tmp_path, line):
    with pytest.raises(KikitoriError, match="lexicon:2: "):
        read(tmp_path, f"a x\n{line}\n")


@pytest.mark.parametrize(
    ("name", "numbers"), [("lexicon.txt", ""), ("lexiconp.txt", "1"), ("lexiconp_silprob.txt", "1 0.5 1 1")]
)
def test_kaldi_dict_directory(tmp_path, name, numbers):
    with pytest.raises(KikitoriError, match="has none of"):
        read_user_lexicon(tmp_path, 0.5)
    words = {"!pause": "pau", "<UNK>": "oov", "[laugh]": "lau", "a": "1 x pau"}
    files = {"lexicon.txt": "stale x", name: "".join(f"{w} {numbers} {p}\n" for w, p in words.items())}
    files |= {"silence_phones.txt": "pau\noov lau", "optional_silence.txt": "pau", "nonsilence_phones.txt": "1\nx"}
    for file, text in files.items():
        (tmp_path / file).write_text(text)
    assert entries(read_user_lexicon(tmp_path, 0.5)) == [("!pause", "SIL", 1), ("[laugh]", "SPN", 1), ("a", "1 x", 1)]


@pytest.mark.parametrize("numbers", ["", "0.9 ", "0.9\t0.3\t1.0\t1.1\t"])
def test_corrected_guesses_can_be_added_to_a_lexicon_with_any_columns(tmp_path, numbers):
    lexicon = read(tmp_path, "".join(f"{word}\t{numbers}x y\n" for word in "abc") + "guess y x\n")
    assert entries(lexicon)[-1] == ("guess", "y x", 1)


def test_stored_lexicon_reads_back(tmp_path):
    lexicon = read(tmp_path, "b 0.5 x\nb 1.0 y\n<UNK> 1.0 SPN\n!SIL 1.0 sil\n")
    save_lexicon(tmp_path / "lang", lexicon)
    assert tuple(load_lexicon(tmp_path / "lang").pronunciations) == lexicon.pronunciations
    assert lexicon.vocabulary == ["b"]
    assert lexicon.spell(["b"]) == ["y"]
    assert lexicon.spell(["c"]) is None


@pytest.mark.parametrize("seed", range(5))
def test_a_stored_lexicon_in_any_order_and_spacing_is_its_lines(tmp_path, seed):
    random, phones = np.random.default_rng(seed), ["SIL", "SPN", "a", "é", "1", "tʃʰː"]
    lines = [Pronunciation("<unk>", ("SPN",), 1.0, 0.5)]
    for word in random.integers(0, 90, 150):
        spoken = tuple(random.choice(phones, random.integers(1, 4)).tolist())
        lines.append(Pronunciation(f"{'!éw'[word % 3]}{word}", spoken, *(random.integers(1, 8, 2) / 8).tolist()))
    save_lexicon(tmp_path, Lexicon(tuple(phones), lines, 0.5))
    text = unicodedata.normalize("NFD", (tmp_path / "lexicon.txt").read_text())
    text = re.sub(" ", lambda _: random.choice([" ", "\t", "  "]), text.replace("\n", " \n\n"))
    (tmp_path / "lexicon.txt").write_text(text)

    lexicon, lines = load_lexicon(tmp_path), [lines[0], *sorted(lines[1:], key=lambda entry: entry.word)]
    assert list(lexicon.pronunciations) == lines
    assert lexicon.pronunciations[-1] == lines[-1]
    assert lexicon.pause_words == {entry.word for entry in lines if entry.phones == ("SIL",)}
    new = [Pronunciation("z", ("a",), 0.5, 0.5), Pronunciation("b", ("1", "a"), 1.0, 0.5)]
    new.append(Pronunciation("z", ("é",), 1.0, 0.5))
    lexicon, lines = lexicon.with_entries(new), [*lines, new[1], new[0], new[2]]
    assert list(lexicon.pronunciations) == lines
    assert lexicon.words[-2:] == ["b", "z"]
    for word in (*lexicon.words, "missing"):
        likeliest = sorted(lines[1:], key=lambda entry: -entry.probability)
        assert lexicon.phones_of(word) == [entry.phones for entry in likeliest if entry.word == word]


@pytest.mark.parametrize("line", ["b 1 0.5", "b 1 0.5 q", "b 0 0.5 x", "b 1 1 x", "b nan 0.5 x", "b x 0.5 x", "b"])
def test_a_bad_line_of_a_stored_lexicon_is_named(tmp_path, line):
    save_lexicon(tmp_path, read(tmp_path, "a x\n"))
    (tmp_path / "lexicon.txt").write_text(f"<unk> 1 0.5 SPN\n\n{line}\na 1 0.5 x\n")
    with pytest.raises(KikitoriError, match=r"lexicon\.txt:3: expected"):
        load_lexicon(tmp_path)


def stored(tmp_path, landmarks=True):
    """The lines of a saved lexicon. Without `landmarks` it is as earlier releases saved it."""
    save_lexicon(tmp_path, read(tmp_path, "".join(f"w{n // 2:02} x {'yz'[n % 2]} x\n" for n in range(40))))
    if not landmarks:
        header = json.loads((tmp_path / "lexicon.json").read_text())
        del header["landmarks"]
        (tmp_path / "lexicon.json").write_text(json.dumps(header))
    return (tmp_path / "lexicon.txt").read_text().splitlines(keepends=True)


@pytest.mark.parametrize("landmarks", [True, False])
def test_a_stored_lexicon_that_is_cut_anywhere_is_refused(tmp_path, landmarks):
    text = "".join(stored(tmp_path, landmarks))
    for size in range(len(text) - 1):
        if landmarks or not text[:size].endswith("\n"):
            (tmp_path / "lexicon.txt").write_text(text[:size])
            with pytest.raises(KikitoriError, match=r"lexicon\.txt is cut short.*Copy the whole folder again"):
                load_lexicon(tmp_path)


@pytest.mark.parametrize("landmarks", [True, False])
@pytest.mark.parametrize(
    "edit",
    [
        lambda lines: [*lines, "added 1 0.5 x"],
        lambda lines: [*lines[:-1], "w19 1 0.5 x\n"],
        lambda lines: lines[:35] + lines[37:],
        lambda lines: lines[::3],
        lambda lines: lines[::-1],
        lambda lines: [line.replace("y", "z").replace("0.5", "0.25").replace("\n", "\r\n") for line in lines],
        lambda lines: [lines[0], "other 1 0.5 x\n"],
    ],
)
def test_an_edited_lexicon_opens(tmp_path, edit, landmarks):
    lines = edit(stored(tmp_path, landmarks))
    (tmp_path / "lexicon.txt").write_text("".join(lines))
    assert sorted(entry.word for entry in load_lexicon(tmp_path).pronunciations) == sorted(
        line.split()[0] for line in lines
    )


def test_a_lexicon_may_lose_its_final_line_break_or_on_purpose_its_end_but_not_its_unknown_word(tmp_path):
    lines = stored(tmp_path)
    (tmp_path / "lexicon.txt").write_text("".join(lines).strip())
    assert len(load_lexicon(tmp_path).pronunciations) == 41
    header = json.loads((tmp_path / "lexicon.json").read_text())
    (tmp_path / "lexicon.json").write_text(json.dumps(header | {"landmarks": {}}))
    (tmp_path / "lexicon.txt").write_text("".join(lines[:5]))
    assert load_lexicon(tmp_path).vocabulary == ["w00", "w01"]
    (tmp_path / "lexicon.txt").write_text("".join(lines[1:]))
    with pytest.raises(KikitoriError, match="lacks its first line"):
        load_lexicon(tmp_path)


@pytest.mark.parametrize("version", [1, 2])
def test_align_refuses_an_earlier_model_with_half_its_lexicon(tmp_path, version):
    model = shutil.copytree(ROOT / f"tests/stored/version_{version}", tmp_path / "model")
    lines = (model / "lexicon.txt").read_text().splitlines(keepends=True)
    assert len(load_lexicon(model).pronunciations) == len(lines)
    (model / "lexicon.txt").write_text("".join(lines[: len(lines) // 2]))
    soundfile.write(tmp_path / "a.wav", np.zeros(16000), 16000)
    (tmp_path / "a.txt").write_text("one")
    assert "lexicon.txt is cut short" in kikitori("align", model, tmp_path / "a.wav", tmp_path / "out", ok=False)


def test_phone_sets(tmp_path):
    (tmp_path / "q").write_text("# classes\nvowels: a i:\ni: k zz\n")
    assert read_phone_sets(tmp_path / "q", ["SIL", "SPN", "a", "i:", "k"]) == [{2, 3}, {3, 4}]


def test_training_counts_choose_between_homophones_only_where_the_model_cannot(tmp_path):
    lexicon = read(tmp_path, "o OW\noh OW\nto T UW\ntwo T UW\nyes Y EH S\n")
    unigrams = {"o": -1, "oh": -1, "to": -1, "two": -2, "yes": -1}
    weighted = with_homophone_priors(lexicon, unigrams, [["o", "o", "o", "oh"], ["two"] * 9])
    assert [probability for _, _, probability in entries(weighted)] == [1, 0.5, 1, 1, 1]
