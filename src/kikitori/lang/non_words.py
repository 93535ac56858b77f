"""What transcripts hold besides speech: tags, markup, time codes and speakers' labels."""

import html
import re
from collections.abc import Callable, Iterator

_LONGEST_TAG = 200  # characters
_INSIDE = f"{{0,{_LONGEST_TAG}}}"
_CODE = r"\d{1,2}:\d\d:\d\d(?:[.,:;-]\d{1,3})?|\d{1,2}:\d\d[.,]\d{2,3}"
_CANDIDATES = re.compile(
    rf"(?P<markup></?(?:[ibus]|em|strong|font|span|br)(?: [^<>]{_INSIDE})?/?>|\{{\\[^{{}}]{_INSIDE}\}})"
    rf"|(?P<tag>\[+[^\[\]]{_INSIDE}\]+|<+(?!/?script)[^<>\s][^<>]{_INSIDE}>+|\{{[^{{}}]{_INSIDE}\}}|【[^【】]{_INSIDE}】"
    rf"|\(\([^()]{_INSIDE}\)\)|(?<!\S)&=\S+)"
    rf"|(?P<aside>[(（][^()（）]{_INSIDE}[)）]|(?<!\S)\*[^*\s][^*]{_INSIDE}\*(?!\w))"
    rf"|(?P<code>(?<![\w:])#?(?:{_CODE})#?(?![\w])|^\s*(?:0\d?:\d\d(?!\S)|\d{{1,2}}:\d\d\s*$))",
    re.IGNORECASE,
)
_BEFORE = re.compile(r"[\w$]")  # what a bracket is part of a word after
_EVENTS = re.compile(
    r"\b(laugh|chuckl|cough|sigh|breath|pause|silen|noise|music|applau|clap|inaud|unintel|unclear|indistinct|cross-?talk"
    r"|overlap|sniff|sneez|clears)",
    re.IGNORECASE,
)
_PHONETIC = re.compile("[ɐ-ʯʰ-ʸˈˌː]")  # square brackets around IPA make no tag
_LABEL = re.compile(r"\s*(?:>>|[-–*])?\s*(\w[\w.'-]*(?: \w[\w.'-]*){0,2})[:：](?=\s|$)")
_CAPITAL_LABEL = re.compile(r"(?<!\S)[*]?([^\W\d_]{2,}\d*):(?=\s|$)")


def split_line(line: str, is_word: Callable[[str], bool], colon_is_letter: bool) -> Iterator[tuple[str, bool]]:
    """Each token or tag, and whether it may be speech. What `is_word` knows stays a word, brackets and all."""
    line = re.sub(r"&(amp|nbsp|quot|apos|[lr][sd]quo|#\d{2,4});", lambda entity: html.unescape(entity[0]), line)
    mixed_case, opening = line != line.upper(), True
    for text, spoken in _without_tags(line, is_word):
        if not spoken:
            yield text, False
            continue
        label = _LABEL.match(text) if opening else None
        if label and _is_label(label[1], mixed_case, colon_is_letter) and not is_word(label[0].strip()):
            yield label[0].strip(), False
            text = text[label.end() :]
        opening = opening and not text.strip()
        for token in text.split():
            capitals = mixed_case and (match := _CAPITAL_LABEL.fullmatch(token)) and match[1].isupper()
            yield token, not capitals or is_word(token)


def _without_tags(line: str, is_word: Callable[[str], bool]) -> Iterator[tuple[str, bool]]:
    speech, place = "", 0
    for match in _CANDIDATES.finditer(line):
        text = match[0]
        attached = bool(
            _BEFORE.fullmatch(line[match.start() - 1 : match.start()]) or line[match.end() : match.end() + 1].isalnum()
        )
        if is_word(text.strip()) or not _is_tag(match.lastgroup or "", text, attached):
            continue
        speech, place = speech + line[place : match.start()], match.end()
        if match.lastgroup == "markup" and "br" not in text.lower()[:3]:  # it may stand inside a word
            yield text, False
        else:
            yield from ((speech, True), (text.strip(), False))
            speech = ""
    yield speech + line[place:], True


def _is_tag(kind: str, text: str, attached: bool) -> bool:
    """Prose has parentheses too, so those count only if short, or about a sound. "[T]he" and "(s)he" are words."""
    words = len(text.split())
    if text[0] == "[" and _PHONETIC.search(text):
        return False
    if kind == "aside" and text[0] == "*":
        return bool(_EVENTS.search(text))
    if kind == "aside":
        wide = text[0] == "（"  # in a script without spaces
        return (words <= 6 and bool(_EVENTS.search(text))) or (words <= 2 and (wide or not attached))
    return kind != "tag" or not attached or len(text) > 5 or text[0] == "【"


def _is_label(name: str, mixed_case: bool, colon_is_letter: bool) -> bool:
    """As in INT, Anna, Speaker 2 or JOHN SMITH; but not "He said", nor "HE SAID" where all is in capitals."""
    words = name.split()
    if colon_is_letter:
        return mixed_case and name.isupper() and len(name) > 1
    capitalised = words[0][0].isupper() and all(word[0].isupper() or word.isdecimal() for word in words)
    return capitalised and (mixed_case or len(words) == 1 or words[1].isdecimal())
