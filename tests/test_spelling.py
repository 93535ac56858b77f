"""From letters to segments and sounds."""

import dataclasses
import unicodedata

import ipatok
import numpy as np
import pytest

from kikitori.base.errors import KikitoriError
from kikitori.lang.ipa import SOUNDS, is_stop, natural_classes, read_ipa
from kikitori.lang.lexicon import Pronunciation, load_lexicon, make_lexicon, save_lexicon
from kikitori.lang.new_words import Guesser
from kikitori.lang.segments import split_segments
from kikitori.lang.sounding import Sounding
from kikitori.lang.spelling_table import read_spelling_table, spelling_lines
from kikitori.lang.tones import phone_families, tonal_phones
from kikitori.lang.writing import Writing
from kikitori.prepare.language import choose_lexicon

BASE = dataclasses.replace(make_lexicon([], 0.5), phones=("SIL", "SPN", *SOUNDS), any_language=True)


def said(sounding, word):
    """Each pronunciation, the likeliest first, as "label=sounds" for each interval."""
    numbers = {phone: number for number, phone in enumerate(sounding.lexicon.phones)}
    labels, sounds = sounding.labels, [BASE.phones[source] for source in sounding.sources]
    return [
        "".join((f" {labels[n]}=" if labels[n] else "+") + sounds[n] for n in map(numbers.get, way)).strip()
        for way in sounding.lexicon.phones_of(word)
    ]


def hear(sounding, word, way, times):
    counts = np.zeros(len(sounding.lexicon.phones), int)
    for phone in sounding.lexicon.phones_of(word)[said(sounding, word).index(way)]:
        counts[sounding.lexicon.phones.index(phone)] += times
    return counts


@pytest.mark.parametrize("segments", ["t͡ʃ aː", "ˈt͡sʰ ɛ̃́ ŋ", "a ᵐb a˥˩", "tⁿ a", "ʼ a ʼ kʼ a", "kʷ ə˞ː", "क ि त", "ё й"])
def test_a_mark_belongs_to_its_segment(segments):
    expected = unicodedata.normalize("NFC", segments).split()
    for form in ("NFC", "NFD"):
        assert list(Writing().letters_of(unicodedata.normalize(form, segments.replace(" ", "")))) == expected


@pytest.mark.parametrize("seed", range(5))
def test_segments_are_those_of_ipatok(seed):
    random = np.random.default_rng(seed)
    letters, marks = (
        [*"ptkbdmnŋsʃlɾaeiɔɛə", "t͡s", "k͡p"],
        ["", "", "", "ː", "ʰ", "ʲ", "ʷ", "\u0303", "\u032a", "\u0325ː"],
    )
    for _ in range(100):
        word = "".join(random.choice(letters) + random.choice(marks) for _ in range(random.integers(1, 7)))
        assert split_segments(word) == [unicodedata.normalize("NFC", token) for token in ipatok.tokenise(word)]


@pytest.mark.parametrize("seed", range(5))
def test_any_text_is_cut_without_loss_and_gets_sounds_of_the_model_or_none(seed):
    random = np.random.default_rng(seed)
    alphabet = [*"achsnyçčɛɔŋʃːʰʲˈʼᵐ˥ʘ7ωε", "\u0301", "\u0303", "\u0361", "\u0325"]
    words = ["".join(random.choice(alphabet, random.integers(1, 9))) for _ in range(60)]
    words = [unicodedata.normalize("NFC", word) for word in words]
    sounding = Sounding(BASE, words)
    for word in words:
        assert unicodedata.normalize("NFC", "".join(split_segments(word))) == word
        assert set(read_ipa(word) or ()) <= SOUNDS.keys()
        for way in said(sounding, word):
            assert unicodedata.normalize("NFC", "".join(part.partition("=")[0] for part in way.split())) == word
    assert sum(bool(said(sounding, word)) for word in words) > 40


def test_fine_detail_is_dropped_and_complex_segments_are_several_sounds():
    assert read_ipa("ˈt̪ʰáːᵑɡa͡ɪʦʼg͡b") == ("tʰ", "aː", "ŋ", "ɡ", "a", "ɪ", "t͡sʰ", "b")
    assert read_ipa("ж") is None
    assert [is_stop(name) for name in ("T", "kʰ", "g", "AH0", "ʔ", "t͡s", "p7")] == [True] * 3 + [False] * 4


def test_natural_classes_group_sounds_that_no_speech_has_shown():
    phones = ("SIL", "SPN", "m", "ɳ", "q", "kʼ", "ɯ", "i", "a")
    classes = {"".join(phones[number] for number in sorted(members)) for members in natural_classes(phones)}
    assert {"mɳ", "qkʼ", "ɯi", "ɯia"} <= classes
    with pytest.raises(KikitoriError, match="not IPA: AH0"):
        natural_classes(("SIL", "SPN", "AH0"))


def test_tone_and_stress_share_a_family_and_stress_is_no_tone():
    assert phone_families(["ɛ̃", "ɛ̃́", "ω", "ώ", "c", "č", "t", "ˈt"]).tolist() == [0, 0, 1, 1, 2, 3, 4, 4]
    assert tonal_phones(["a", "ˈa", "t", "ˈt"]) == []


def test_ipa_is_taken_as_it_is_and_a_latin_spelling_has_alternatives():
    assert said(Sounding(BASE, ["cjaːsh"]), "cjaːsh") == ["c=c j=j aː=aː s=s h=h"]
    ways = said(Sounding(BASE, ["shax"]), "shax")
    assert {"sh=ʃ a=a x=k+s", "s=s h=h a=a x=k+s", "sh=ʃ a=a x=x"} <= set(ways)


def test_the_corpus_chooses_and_the_table_gives_the_same_again(tmp_path):
    words = ["caña", "asha", "nga"]
    sounding = Sounding(BASE, words)
    heard = [("caña", "c=t͡ʃ a=a ñ=ɲ a=a"), ("asha", "a=a s=s h=h a=a"), ("nga", "ng=ŋ a=a")]
    sounding.choose(sum(hear(sounding, word, way, 20) for word, way in heard))
    assert [said(sounding, word)[0] for word in words] == [way for _, way in heard]
    assert sounding.table["c"] == ["t͡ʃ"]
    assert "sh" not in sounding.table
    (tmp_path / "table").write_text("\n".join(spelling_lines(sounding.table)))
    again = Sounding(
        dataclasses.replace(BASE, writing=Writing(spelling=read_spelling_table(tmp_path / "table"))), words
    )
    assert [said(again, word) for word in words] == [said(sounding, word) for word in words]


def test_other_scripts_are_romanised_and_keep_their_symbols():
    sounding = Sounding(BASE, ["мать", "きって", "किताब", "한국"])
    assert said(sounding, "мать")[0] == "м=m а=a ть=t"
    assert said(sounding, "きって")[0] == "き=k+i って=tː+e"
    assert said(sounding, "किताब")[0] == "क=k ि=i त=t ा=aː ब=b"
    assert said(sounding, "한국")[0] == "한=h+a+n 국=ɡ+u+ɡ"
    assert "ك=k+ə ت=t+ə ب=b" in said(Sounding(BASE, ["كتب"]), "كتب")


def test_the_users_table_and_words_go_first():
    writing = Writing(spelling=(("mb", ("ᵐb",)), ("aa", ()), ("7", ("ʔ",)), ("e", ("",))))
    given = [Pronunciation("dr", ("D", "AA1", "K"), 1.0, 0.5)]
    sounding = Sounding(dataclasses.replace(BASE, writing=writing), ["mbáa7e", "dr"], given)
    assert said(sounding, "mbáa7e") == ["mb=m+b áa=aː 7e=ʔ"]
    assert said(sounding, "dr") == ["D=d AA1=ɑ K=k"]


@pytest.mark.parametrize(
    "text",
    [
        "mb\tᵐb\naa\nh\t∅\nc\tk\ts\n",
        "Grapheme\tIPA\r\nMB\t/ᵐb/\t\r\naa\t\t\r\n\t\t\r\nh\tNULL\r\nc\tk\r\nc\ts\r\n",
        '# mine\n"mb","ᵐb"\naa,\nh,-\nc,"k, s"\n',
        "My table\n\nsounds\tletters\tnote\nᵐb\tmb\tchecked\n[]\taa\n∅\th\nk\tc\ns\tc\n",
        "mb ᵐb\naa\nh 0\nc k | s",
    ],
)
def test_a_table_is_read_as_people_save_it(tmp_path, text):
    (tmp_path / "table").write_text(text, "utf-16", newline="")
    assert read_spelling_table(tmp_path / "table") == (("mb", ("ᵐb",)), ("aa", ()), ("h", ("",)), ("c", ("k", "s")))


@pytest.mark.parametrize(("text", "error"), [("a\ta\nsh\tSH\n", ":2: SH.*not IPA"), ("\n", "has no units")])
def test_a_faulty_table_is_refused_with_its_line(tmp_path, text, error):
    (tmp_path / "table").write_text(text)
    with pytest.raises(KikitoriError, match=error):
        read_spelling_table(tmp_path / "table")


def test_training_takes_units_and_a_few_words_and_stores_them(config, tmp_path):
    (tmp_path / "table").write_text("mb\tᵐb\naa\n")
    (tmp_path / "words").write_text("Mrs ᵐb i s\n")
    data = dataclasses.replace(config.data, spelling=str(tmp_path / "table"), lexicon=str(tmp_path / "words"))
    save_lexicon(tmp_path, choose_lexicon([["Mbáa", "t͡ʃiːsi", "mrs"]], data, config.language))
    lexicon = load_lexicon(tmp_path)
    assert lexicon.spell(["mbáa", "t͡ʃiːsi", "mrs"]) == ["mb", "áa", "t͡ʃ", "iː", "s", "i", "mb", "i", "s"]
    assert [entry.phones for entry in Guesser(lexicon).entries(["sʰaambí"])] == [("s", "áa", "mb", "i")]


def test_a_stored_lexicon_whose_marks_are_phones_still_spells_new_words():
    lexicon = make_lexicon([Pronunciation("t͡ʃaː", tuple("t͡ʃaː"), 1.0, 0.5)], 0.5)
    assert [entry.phones for entry in Guesser(lexicon).entries(["aːt͡ʃa"])] == [tuple("aːt͡ʃa")]
