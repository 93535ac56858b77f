"""From text as people write it to the words of a lexicon."""

import dataclasses
import logging
import unicodedata

import numpy as np
import pytest

from kikitori.base.errors import KikitoriError
from kikitori.io.text import words_with_breaks
from kikitori.lang.compounds import Compounds
from kikitori.lang.letters import letter_lexicon
from kikitori.lang.lexicon import Pronunciation, load_lexicon, make_lexicon, save_lexicon
from kikitori.lang.new_words import Guesser
from kikitori.lang.normaliser import Normaliser, usual_words
from kikitori.lang.tones import phone_families
from kikitori.lang.writing import Writing

NUMBERS = (
    "zero oh one two three four five six seven eight nine ten twelve seventeen twenty thirty fifty hundred thousand"
)
OTHERS = (
    "a and second third first half point percent dollar dollars cents o'clock nineteen nineties ninety we lay still "
    "pause inaudible answer middle horse today it's criminal the he said she yes wherever they went "
    "mr. b l' eau [cough]"
)


def lexicon_of(words, writing=None):
    entries = (Pronunciation(word, (f"p{number}_", "x"), 1, 0.5) for number, word in enumerate(words))
    return dataclasses.replace(make_lexicon(entries, 0.5), writing=writing or Writing())


ENGLISH = lexicon_of(f"{NUMBERS} {OTHERS}".upper().split())


def tokens(text, lexicon=ENGLISH):
    return Normaliser.of(lexicon).tokens(words_with_breaks(text))


def spoken(text, lexicon=ENGLISH):
    return " ".join(usual_words(tokens(text, lexicon))).lower()


def letters(text, **writing):
    lexicon = letter_lexicon([words_with_breaks(text)], [], 0.5, Writing(**writing))
    return {entry.word: entry.phones for entry in lexicon.pronunciations[1:]}


@pytest.mark.parametrize(
    "text",
    [
        "00:00:00 INT: we lay [laughter] <noise>\n[00:00:05] ANSWER: (inaudible) still (pause)",
        "Anna: we {breath} lay [door slams shut] still. #00:01:02-3#",
        "Speaker 2: <i>we</i> <font color='red'>lay</font> {\\an8}still",
        "0:05\n>> JOHN SMITH: we ((unclear words)) lay *laughs* still ♪",
        "*CHI: we &=coughs lay (long pause, then laughter) still[noise]",
        "- We lay... (0.5) still RESP: 1:02:03,400 -->",
        "w<b>e</b> lay<br/>still【笑】",
        "&quot;we&nbsp;lay&quot; still",
        "<overlap>we lay</overlap> still<noise>",
        "<s> we—lay--still </s>",
    ],
)
def test_what_is_not_speech_has_no_words(text):
    assert spoken(text) == "we lay still"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("He said: yes", "he said yes"),
        ("HE SAID: YES", "he said yes"),
        ("we (and she said yes) lay", "we and she said yes lay"),
        ("[T]he (s)he *yes*", "the she yes"),
        ("we [cough] <UNK>", "we [cough] <unk>"),
        ("middle-horse to-day middle/horse", "middle horse today middle horse"),
        ("it‘s itʼs it’s it`s", "it's it's it's it's"),
        ("wher\u00adever they\u200b \u200ewent they\u200bwent", "wherever they went they went"),
        ("“Mr. B”, l’eau", "mr. b l' eau"),
        ("<script>we(1)</script> $(x) =we(1) =we", "<script>we(1)</script> $(x) =we(1) we"),
        ("Strange, middle-strange", "strange middle strange"),
    ],
)
def test_words_are_found_by_their_parts(text, words):
    assert spoken(text) == words


@pytest.mark.parametrize(
    ("written", "readings"),
    [
        ("1724,", ["seventeen twenty four", "one thousand seven hundred and twenty four", "one seven two four"]),
        ("2nd", ["second"]),
        ("&", ["and"]),
        ("50%", ["fifty percent"]),
        ("$5", ["five dollars", "five dollar"]),
        ("$1", ["one dollar"]),
        ("$3.50", ["three dollars fifty", "three fifty", "three dollars and fifty cents"]),
        ("3.05", ["three point zero five", "three point oh five"]),
        ("1,000", ["one thousand", "a thousand"]),
        ("007", ["zero zero seven", "oh oh seven"]),
        ("10:30", ["ten thirty"]),
        ("1/2", ["one half", "a half"]),
        ("1990s", ["nineteen nineties"]),
        ("B-52", ["b fifty two"]),
        ("A&B", ["a and b"]),
        ("٣", ["three"]),
    ],
)
def test_numbers_and_symbols_have_their_spoken_forms_and_keep_their_spelling(written, readings):
    token = tokens(f"we {written}")[1]
    found = [" ".join(reading).lower() for reading in token.readings]
    assert token.written == written
    assert found[0] == readings[0]
    assert set(readings) <= set(found)


def test_numbers_in_other_languages(caplog):
    german = lexicon_of(["ein", "und", "zwanzig", "drei", "dritte", "dritten", "prozent"], Writing("de"))
    assert spoken("21 3%", german) == "ein und zwanzig drei prozent"
    assert {("dritte",), ("dritten",)} < set(tokens("am 3. Mai", german)[1].readings)
    assert set(letters("у нас 21 дом", language="ru")) >= {"двадцать", "один", "одна"}
    normaliser = Normaliser.of(lexicon_of(["ami", "kusa"]))
    assert usual_words(normaliser.tokens(["ami", "21", "&"])) == ["ami", "21", "&"]
    normaliser.report("text")
    assert "no spoken form is known for 21, &. Give --language" in caplog.text
    with pytest.raises(KikitoriError, match="two or three letters"):
        Writing("English")


def test_one_note_counts_the_tags(caplog):
    caplog.set_level(logging.INFO)
    normaliser = Normaliser.of(ENGLISH)
    for _ in range(2):
        normaliser.tokens(["[xy]", "WE", "(pause)"])
    normaliser.report("train")
    assert caplog.messages == ["train: passed over 4 tags, labels and time codes: [xy], (pause)."]


def test_marks_become_letters_or_else_get_a_warning(caplog):
    text = "'ala ala ala’ ka ka: ma'a maa"
    assert len(set(letters(text, letters="':").values())) == 7
    assert not caplog.text
    assert len(letters(text)) == 4
    assert "ka = ka:" in caplog.text
    assert "--letters" in caplog.text
    assert list(letters("Ka: ka", letters=":")) == ["ka", "ka:"]
    assert list(letters("7a 7 ma1", language="es", letters="7")) == ["7", "7a", "ma1"]


def test_case_follows_the_language():
    turkish = letters("Işık ışık İyi iyi KIR kır kir", language="tr")
    assert list(turkish) == ["iyi", "kir", "kır", "ışık"]
    assert len({c for word in turkish.values() for c in word}) == 6
    assert spoken("IŞIK", lexicon_of(["ışık"], Writing("tr"))) == "ışık"
    assert spoken("STRASSE ΟΔΟΣ Sie", lexicon_of(["straße", "οδος", "sie"])) == "straße οδος sie"
    assert letters("ΟΔΟΣ οδος σος") == {"οδος": tuple("οδοσ"), "σος": tuple("σοσ")}


@pytest.mark.parametrize("word", ["नमस्ते", "क्\u200dष", "می\u200cخواهم", "അവന്\u200d", "كَتَبَ", "น้ำ", "ẹ̀kọ́"])
def test_marks_and_joiners_that_a_script_needs_survive(word):
    word = unicodedata.normalize("NFC", word)
    ((kept, phones),) = letters(f"«\u200f{word}»,").items()
    assert kept == word
    assert "".join(phones) == word.replace("\u200c", "").replace("\u200d", "")
    assert spoken(f"{word}.", lexicon_of([word.replace("\u200c", "")])) == word.replace("\u200c", "")


def test_phones_that_differ_only_in_tone_share_a_tree():
    assert letters("ma˥˩ ma˧") == {"ma˥˩": ("m", "a˥˩"), "ma˧": ("m", "a˧")}
    assert phone_families(["a", "a˥˩", "a51", "á", "a1", "a³⁵", "aː˥", "č", "c"]).tolist() == [0] * 6 + [1, 2, 3]
    assert len(set(phone_families([f"u{number}" for number in range(10, 30)]))) == 20


def test_the_writing_is_stored_and_spells_new_words(tmp_path):
    save_lexicon(tmp_path, letter_lexicon([["ka'ı"]], [], 0.5, Writing("tr", "'")))
    lexicon = load_lexicon(tmp_path)
    words = usual_words(tokens("’AI! kz", lexicon))
    assert [(entry.word, entry.phones) for entry in Guesser(lexicon).entries(words)] == [("'aı", ("'", "a", "ı"))]


def test_a_clitic_sounds_as_it_does_elsewhere_in_the_lexicon():
    lines = [
        "cat K AE T",
        "cat's K AE T S",
        "dog D AO G",
        "dog's D AO G Z",
        "hen HH EH N",
        "hen's HH EH N Z",
        "ox AA K",
    ]
    lexicon = make_lexicon((Pronunciation(w, tuple(p), 1, 0.5) for w, *p in map(str.split, lines)), 0.5)
    assert [entry.phones for entry in Guesser(lexicon).entries(["ox's"])] == [("AA", "K", "Z"), ("AA", "K", "S")]


def test_each_pronunciation_of_a_compound_leads_back_to_its_reading():
    (token,) = tokens("1724")
    compounds = Compounds(ENGLISH, [token.readings])
    added = [entry for entry in compounds.lexicon.pronunciations if entry.word not in ENGLISH.word_ids]
    assert compounds.lexicon.words[:-1] == ENGLISH.words
    assert len(added) == len(token.readings)
    for number, entry in enumerate(added):
        assert [p for p in entry.phones if p != "SIL"] == ENGLISH.spell(compounds.reading(token.readings, number))


@pytest.mark.parametrize("language", ["", "en", "de", "ru", "ja", "tr", "zz"])
def test_any_text_gives_clean_words(language):
    random = np.random.default_rng(0)
    pieces = [
        *"[](){}<>*'’\"-—.,:;/&%$€#\\ \n\u200c\u200b\u00ad\u0301İßς²½٣",
        "we",
        "LAY",
        "12",
        "0",
        "9" * 17,
        "th",
        "<i>",
        "語",
    ]
    for lexicon in (dataclasses.replace(ENGLISH, writing=Writing(language)), None):
        normaliser = Normaliser(Writing(language), lexicon, NUMBERS.split())
        for _ in range(400):
            text = "".join(random.choice(pieces, random.integers(1, 12)))
            found = normaliser.tokens(words_with_breaks(text))
            words = [word for token in found for reading in token.readings for word in reading]
            assert all(word.split() == [word] for word in words), text
            assert all(reading for token in found for reading in token.readings), text
            assert found == normaliser.tokens(words_with_breaks(unicodedata.normalize("NFD", text))), text
        normaliser.report("text")
