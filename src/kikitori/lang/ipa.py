"""The sounds of the International Phonetic Alphabet, and their natural classes.

A sound is a letter of the chart or an affricate, with at most one mark. `SOUNDS` has them all, and they are the phones
of the model `any`. Finer detail, such as stress, tone and dental place, moves no boundary and is dropped.
"""

import functools
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from ipatok import ipa

from kikitori.base.errors import KikitoriError, examples
from kikitori.io.text import read_rows
from kikitori.lang.lexicon import SPOKEN_NOISE_ID
from kikitori.lang.segments import TIE_BARS, split_segments

Sounds = tuple[str, ...]

_LONG, _NASALISED, _ASPIRATED, _PALATALISED, _RHOTIC = "ː", "\u0303", "ʰ", "ʲ", "˞"
_MARK_NAMES = {
    _ASPIRATED: "aspirated",
    _RHOTIC: "rhotacised",
    _NASALISED: "nasalised",
    _LONG: "long",
    _PALATALISED: "palatalised",
}  # of several on one letter, the first counts
_LIKE_MARKS = str.maketrans({"ʼ": _ASPIRATED, "\u0328": _NASALISED, "\u0329": _LONG, "\u030d": _LONG})
_NASAL_ONSETS = {"ᵐ": "m", "ᶬ": "ɱ", "ⁿ": "n", "ᶯ": "ɳ", "ᶮ": "ɲ", "ᵑ": "ŋ", "ᶰ": "ɴ"}
_AFFRICATES = ("p͡f", "t͡θ", "t͡s", "d͡z", "t͡ʃ", "d͡ʒ", "t͡ɕ", "d͡ʑ", "ʈ͡ʂ", "ɖ͡ʐ", "t͡ɬ", "d͡ɮ", "k͡x", "q͡χ")
_RARE_LETTERS = str.maketrans({"ɧ": "ʃ", "ɿ": "ɨ", "ʅ": "ɨ", "ȵ": "ɲ", "ȶ": "c", "ȡ": "ɟ", "ᵻ": "ɨ", "ᵿ": "ʉ"})

_ARPABET = dict(
    pair.split("=")
    for pair in """AA=ɑ AE=æ AH=ʌ AH0=ə AO=ɔ AW=aʊ AY=aɪ EH=ɛ ER=ɝ ER0=ɚ EY=e IH=ɪ IY=i OW=o OY=ɔɪ UH=ʊ UW=u B=b CH=t͡ʃ
    D=d DH=ð F=f G=ɡ HH=h JH=d͡ʒ K=k L=l M=m N=n NG=ŋ P=p R=ɹ S=s SH=ʃ T=t TH=θ V=v W=w Y=j Z=z ZH=ʒ AX=ə AXR=ɚ IX=ɨ
    DX=ɾ""".split()  # noqa: SIM905
)

# A class is named by alternatives; each is words that a member's description must all have.
_CLASSES = """
    vowel; vl; vd; long; aspirated; palatalised; nasalised; rhotacised; lateral; rounded; unrounded; front; central;
    back; plosive; affricate; fricative; nasal; trill; tap; approximant; glottal; bilabial; labiodental; dental;
    alveolar; retroflex; velar; close; open;
    plosive, affricate; affricate, fricative; plosive, affricate, fricative; nasal, nasalised; trill, tap;
    plosive, affricate, nasal; approximant, trill, tap; vowel, approximant; vowel, approximant, nasal, trill, tap;
    vl plosive, vl affricate; vd plosive, vd affricate; vl fricative; vd fricative; vd fricative, approximant;
    glottal fricative, pharyngeal, epiglottal; glottal plosive, epiglottal plosive; lateral approximant;
    bilabial, labiodental, labial-velar, labial-palatal; dental, alveolar, postalveolar, retroflex, alveolo-palatal;
    postalveolar, retroflex, alveolo-palatal; postalveolar, alveolo-palatal, palatal, labial-palatal;
    palatal, alveolo-palatal, palatalised, labial-palatal; velar, uvular; palatal, velar, uvular;
    uvular, pharyngeal, epiglottal, glottal; sibilant;
    rhotacised, retroflex approximant, alveolar approximant median;
    close, lowered-close; close, lowered-close, close-mid; open, raised-open; open, raised-open, open-mid;
    close-mid, mid, open-mid; mid, lowered-close; back rounded, labial-velar;
    close front, lowered-close front, palatal approximant, labial-palatal;
    close back, lowered-close back, labial-velar; front, palatal, palatalised
"""
_LIKE_WORDS = {"implosive": "plosive", "click": "vl plosive", "flap": "tap", "dental/alveolar": "alveolar"}
_LIKE_WORDS |= {"(post)alveolar": "alveolar", "palatoalveolar": "postalveolar"}


def _described_letters() -> dict[str, frozenset[str]]:
    """As the chart does, in words such as "vl bilabial plosive"."""
    described = {}
    for row in read_rows(Path(ipa.IPA_CHART_PATH)):
        letter, *words = row.fields
        if len(letter) == 1 and ipa.is_letter(letter) and ord(letter) not in _RARE_LETTERS:
            found = {part for word in words for part in _LIKE_WORDS.get(word, word).split()}
            found |= {"sibilant"} if letter in "szʃʒʂʐɕʑ" else set()
            described[letter] = frozenset(found if "lateral" in found else found | {"median"})
    return described


def _described_sounds() -> dict[str, frozenset[str]]:
    plain = _described_letters()
    plain |= {affricate: plain[affricate[-1]] - {"fricative"} | {"affricate"} for affricate in _AFFRICATES}
    described = dict(plain)
    for sound, words in plain.items():
        marks = _LONG + (_NASALISED + _RHOTIC if "vowel" in words else _PALATALISED)
        marks += _ASPIRATED if "vl" in words and words & {"plosive", "affricate"} else ""
        described |= {unicodedata.normalize("NFC", sound + mark): words | {_MARK_NAMES[mark]} for mark in marks}
    return described


SOUNDS = _described_sounds()


def is_stop(phone: str) -> bool:
    """Does a phone of this name, in IPA, ARPAbet or plain letters, end with a closure and its release?"""
    sounds = read_ipa(arpabet_to_ipa(phone) or phone)
    return bool(sounds and "plosive" in SOUNDS[sounds[-1]] and "glottal" not in SOUNDS[sounds[-1]])


def arpabet_to_ipa(phone: str) -> str:
    """Empty if it is no phone of ARPAbet. It may be in either case, and have a digit for stress."""
    return _ARPABET.get(phone.upper()) or _ARPABET.get(phone.upper().rstrip("012"), "")


def read_ipa(text: str) -> Sounds | None:
    """None if it has a letter that is not IPA. A segment may be two sounds, as ᵐb and a͡ɪ are."""
    parts = [_sounds_of(segment) for segment in split_segments(ipa.replace_substitutes(text.replace(" ", "")))]
    return None if None in parts else tuple(sound for part in parts for sound in part or ())


@functools.cache
def _sounds_of(segment: str) -> Sounds | None:
    text = unicodedata.normalize("NFD", segment).replace("c\u0327", "ç").translate(_RARE_LETTERS)
    letters = [c for c in text if unicodedata.category(c) in ("Ll", "Lu", "Lo", "Nd")]
    if not letters:
        return ("ʔ",) if re.search("[ʼˀ]", text) else ()
    if not all(letter in SOUNDS for letter in letters):
        return None
    onset = [_NASAL_ONSETS[c] for c in text[: text.index(letters[0])] if c in _NASAL_ONSETS]
    *first, last = _tied(letters) if any(bar in text for bar in TIE_BARS) else letters
    marked = (unicodedata.normalize("NFC", last + mark) for mark in _MARK_NAMES if mark in text.translate(_LIKE_MARKS))
    return (*onset, *first, next((sound for sound in marked if sound in SOUNDS), last))


def _tied(letters: Sequence[str]) -> Sequence[str]:
    """An affricate is one sound, and a double closure such as k͡p is taken as its release."""
    *rest, first, second = letters if len(letters) > 1 else [*letters, *letters]
    if "plosive" in SOUNDS[first] and (same := [sound for sound in _AFFRICATES if sound[-1] == second]):
        return [*rest, same[0]]
    return [*rest, second] if first == second or SOUNDS[first] & SOUNDS[second] & {"plosive", "nasal"} else letters


def natural_classes(phones: Sequence[str]) -> list[frozenset[int]]:
    """Of a lexicon's phones, the sets that share a feature, such as all nasals or all close vowels."""
    sounds = {number: read_ipa(phone) for number, phone in enumerate(phones) if number > SPOKEN_NOISE_ID}
    if unread := [phones[number] for number, found in sounds.items() if not found]:
        raise KikitoriError(f"These phones are not IPA: {examples(unread)}. Set tree.by_features = false.")
    described = {number: SOUNDS[found[-1]] for number, found in sounds.items() if found}
    sets = []
    for name in _CLASSES.split(";"):
        ways = [set(way.split()) for way in name.split(",")]
        sets.append(frozenset(number for number, words in described.items() if any(way <= words for way in ways)))
    return [members for members in dict.fromkeys(sets) if members]
