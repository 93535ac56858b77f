"""Japanese phones from kana. A long vowel ends in a colon, q opens a geminate, and N is the moraic nasal."""

import unicodedata

VOWELS = ("a", "i", "u", "e", "o")
GEMINATE, MORAIC_NASAL = "q", "N"

_ROWS = {
    "": "あいうえお",
    "k": "かきくけこ",
    "g": "がぎぐげご",
    "s": "さしすせそ",
    "z": "ざじずぜぞ",
    "t": "たちつてと",
    "d": "だぢづでど",
    "n": "なにぬねの",
    "h": "はひふへほ",
    "b": "ばびぶべぼ",
    "p": "ぱぴぷぺぽ",
    "m": "まみむめも",
    "y": "や ゆ よ",
    "r": "らりるれろ",
    "w": "わ",
}
_MORAS = {
    kana: (onset, vowel)
    for onset, row in _ROWS.items()
    for kana, vowel in zip(row, VOWELS, strict=False)
    if kana != " "
}
_MORAS |= {
    "し": ("sh", "i"),
    "じ": ("j", "i"),
    "ち": ("ch", "i"),
    "ぢ": ("j", "i"),
    "つ": ("ts", "u"),
    "づ": ("z", "u"),
}
_MORAS |= {"ふ": ("f", "u"), "を": ("", "o"), "ゐ": ("", "i"), "ゑ": ("", "e"), "ゔ": ("b", "u")}
_GLIDES = dict(zip("ゃゅょ", "auo", strict=True))
_SMALL_VOWELS = dict(zip("ぁぃぅぇぉ", VOWELS, strict=True))
_ALREADY_PALATAL = ("sh", "j", "ch")
_LENGTHENS = {("o", "u"), ("e", "i"), *((vowel, vowel) for vowel in VOWELS)}
_KATAKANA = {code: code - 0x60 for code in range(ord("ァ"), ord("ヴ") + 1)}


def kana_to_phones(text: str) -> list[str] | None:
    """None unless the text is hiragana or katakana that can be spoken. おう and えい count as long vowels."""
    phones: list[str] = []
    for kana in unicodedata.normalize("NFKC", text).translate(_KATAKANA):
        last = phones[-1] if phones else ""
        onset = phones[-2] if len(phones) > 1 and is_consonant(phones[-2]) else ""
        if kana in _MORAS:
            consonant, vowel = _MORAS[kana]
            if not consonant and (last, vowel) in _LENGTHENS and kana != "を":
                phones[-1] += ":"
            else:
                phones += [consonant, vowel] if consonant else [vowel]
        elif kana in "っん":
            phones.append(GEMINATE if kana == "っ" else MORAIC_NASAL)
        elif last not in VOWELS:
            return None
        elif kana == "ー" or _SMALL_VOWELS.get(kana) == last:
            phones[-1] += ":"
        elif kana in _GLIDES and onset:
            phones[-2:] = [onset if onset in _ALREADY_PALATAL else f"{onset}y", _GLIDES[kana]]
        elif kana in _SMALL_VOWELS:  # ファ, ティ, ウィ, イェ
            phones[-1:] = [_SMALL_VOWELS[kana]] if onset else ["y" if last == "i" else "w", _SMALL_VOWELS[kana]]
        else:
            return None
    return phones or None


def is_consonant(phone: str) -> bool:
    return phone.rstrip(":") not in (*VOWELS, GEMINATE, MORAIC_NASAL)


def is_japanese(phones: set[str]) -> bool:
    """Do these phones all follow this module's spelling, with the five vowels and N among them?"""
    onsets = {onset for onset, _ in _MORAS.values()}
    known = {*VOWELS, *(f"{vowel}:" for vowel in VOWELS), GEMINATE, MORAIC_NASAL, *onsets, *(f"{o}y" for o in onsets)}
    return {*VOWELS, MORAIC_NASAL} <= phones <= known
