"""Marks within a token: those that part two words, and those that only say how a word was spoken."""

import re
from collections.abc import Callable

from kikitori.lang.writing import Writing

_CODE = re.compile(r"</?script|\$\(|^=\w*[\d(]")
_MARKS = re.compile(r"(?:--+|[—–―…‥,;/.!?:=+、。，；！？،؛؟।॥\u200b])+")
_UNSURE = ".!?:"  # some spellings use these within words, for a syllable, a click, a glottal stop or length
# Of conversation analysis: pitch, loudness, tempo, overlap and a drawl. Of CHAT: a filler's or a special form's mark.
_DELIVERY = re.compile(
    r"[↑↓↗↘→⇗⇘⇧⇩°º⌈⌉⌊⌋∙≈☺♋∆∇⁎⁇∬Ϋ∮]|::+|^&[-+~]|(?<=\w\w)@(?:[b-dfgik-loqtux]|s(?::[\w+&]+)?|n|p|wp|si|fp)\W*$"
)
_MORE_DELIVERY = re.compile(r"[:_^~*#£<>=]")  # only a lexicon can show that these are no part of the spelling


def is_code(token: str) -> bool:
    """No prose has these, so they stay as they are."""
    return bool(_CODE.search(token))


def split_words(token: str, writing: Writing, is_listed: Callable[[str], bool] | None) -> list[str]:
    """Each word keeps the marks that follow it. `is_listed` asks a lexicon, if there is one that is not of letters."""
    if token.isalpha() or is_code(token) or "://" in token or (is_listed and is_listed(token)):
        return [token]
    words, start = [], 0
    for match in _MARKS.finditer(token):
        before, marks = writing.stripped(token[start : match.start()]), match[0]
        after = writing.stripped(_MARKS.split(token[match.end() :], maxsplit=1)[0])
        if before and after and not any(map(writing.is_letter, marks)) and _parts(before, marks, after, is_listed):
            words.append(token[start : match.end()])
            start = match.end()
    return [*words, token[start:]]


def _parts(before: str, marks: str, after: str, is_listed: Callable[[str], bool] | None) -> bool:
    if marks == "\u200b":
        return is_listed is not None
    if marks in "=+":  # or else it is arithmetic
        return min(len(before), len(after)) > 1 and not re.search(r"\d", before[-1] + after[0])
    if marks in (",", "/", *_UNSURE) and before[-1].isdigit() and after[0].isdigit():
        return False
    if marks not in _UNSURE and set(marks) != {":"}:
        return True
    if marks == "." and min(len(before), len(after)) == 1:  # as in U.S.A.
        return False
    if after.istitle() and before[-1].islower():
        return True
    return is_listed is not None and not is_listed(before + after) and is_listed(before) and is_listed(after)


def without_delivery(token: str, writing: Writing, thorough: bool) -> str:
    """Only a token with a letter and no digit can have such marks."""

    def kept(match: re.Match[str]) -> str:
        return match[0] if any(c in writing.marks for c in match[0] if not c.isalnum()) or match[0].isalpha() else ""

    if not any(map(str.isalpha, token)) or re.search(r"\d", token):
        return token
    token = _DELIVERY.sub(kept, token)
    return _MORE_DELIVERY.sub(kept, token) if thorough else token
