"""What transcripts hold besides speech: tags, markup, time codes and speakers' labels; and what brackets leave open."""

import enum
import functools
import html
import re
from collections.abc import Callable, Iterator

from kikitori.lang.spoken import languages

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
_NO_WORD = re.compile(r"\+[^\w\s]+|(xxx|yyy|www|\.?hhh*|\.h)\W*")  # CHAT's endings and unclear speech; a breath
_PAUSE_OR_CODE = re.compile(r"\W*(\d*[.:][\d.:]*)?\W*|\[[=:*%!?/+^<>-].*|\[x \d+\]")  # as (0.2), or CHAT's [: word]
_FEW_WORDS, _MOST_LIKELY_WORDS, _MOST_UNLIKELY_WORDS = 2, 4, 12
_PHONETIC = re.compile("[ɐ-ʯʰ-ʸˈˌː]")  # square brackets around IPA make no tag
_LABEL = re.compile(r"\s*(?:>>|[-–*])?\s*(\w[\w.'-]*(?: \w[\w.'-]*){0,2})[:：](?=\s|$)")
_CAPITAL_LABEL = re.compile(r"(?<!\S)[*]?([^\W\d_]{2,}\d*):(?=\s|$)")


class Kind(enum.Enum):
    WORD = enum.auto()
    SOUND = enum.auto()  # a tag such as [laughter]
    SILENT = enum.auto()  # a time code, a speaker's label, or markup
    UNLIKELY = enum.auto()  # words in brackets, which may have been spoken
    LIKELY = enum.auto()


def split_line(line: str, is_word: Callable[[str], bool], colon_is_letter: bool) -> Iterator[tuple[str, Kind]]:
    """Each token, tag or bracket. What `is_word` knows stays a word, brackets and all."""
    line = re.sub(r"&(amp|nbsp|quot|apos|[lr][sd]quo|#\d{2,4});", lambda entity: html.unescape(entity[0]), line)
    mixed_case, opening = line != line.upper(), True
    for text, kind in _without_tags(line, is_word):
        if kind != Kind.WORD:
            yield text, kind
            continue
        label = _LABEL.match(text) if opening else None
        if label and _is_label(label[1], mixed_case, colon_is_letter) and not is_word(label[0].strip()):
            yield label[0].strip(), Kind.SILENT
            text = text[label.end() :]
        opening = opening and not text.strip()
        for token in text.split():
            if mixed_case and (match := _CAPITAL_LABEL.fullmatch(token)) and match[1].isupper() and not is_word(token):
                yield token, Kind.SILENT
            else:
                yield token, Kind.SOUND if _NO_WORD.fullmatch(token) and not is_word(token) else Kind.WORD


def _without_tags(line: str, is_word: Callable[[str], bool]) -> Iterator[tuple[str, Kind]]:
    speech, place = "", 0
    for match in _CANDIDATES.finditer(line):
        text = match[0]
        attached = bool(
            _BEFORE.fullmatch(line[match.start() - 1 : match.start()]) or line[match.end() : match.end() + 1].isalnum()
        )
        if is_word(text.strip()) or (kind := _kind(match.lastgroup or "", text, attached)) == Kind.WORD:
            continue
        speech, place = speech + line[place : match.start()], match.end()
        if match.lastgroup == "markup" and "br" not in text.lower()[:3]:  # it may stand inside a word
            yield text, kind
        else:
            yield from ((speech, Kind.WORD), (text.strip(), kind))
            speech = ""
    yield speech + line[place:], Kind.WORD


def _kind(group: str, text: str, attached: bool) -> Kind:
    """Prose has parentheses too, so long ones are speech. "[T]he" and "(s)he" are words."""
    words = len(text.split())
    if group in ("markup", "code") or re.search(r"\d:\d", text):
        return Kind.SILENT
    if text[0] == "[" and _PHONETIC.search(text):
        return Kind.WORD
    if _PAUSE_OR_CODE.fullmatch(text) or (_events().search(text) and (group == "tag" or words <= 6)):
        return Kind.SOUND
    if text[0] in "【（":  # in a script without spaces
        return Kind.SOUND if group == "tag" or words <= _FEW_WORDS else Kind.WORD
    if text[0] == "*" or (attached and (group == "aside" or len(text) <= 5)):
        return Kind.WORD
    if attached and words > 1 and text[0] == "[":  # an overlap that starts or ends within a word
        return Kind.WORD
    if group == "aside" and words > _FEW_WORDS:
        return Kind.LIKELY if words <= _MOST_LIKELY_WORDS else Kind.WORD
    is_machines = words == 1 and text[0] in "<{&"
    return Kind.SOUND if is_machines or words > _MOST_UNLIKELY_WORDS else Kind.UNLIKELY


@functools.cache
def _events() -> re.Pattern[str]:
    return re.compile(rf"\b({'|'.join(event for s in languages().values() for event in s.events)})", re.IGNORECASE)


def _is_label(name: str, mixed_case: bool, colon_is_letter: bool) -> bool:
    """As in INT, Anna, Speaker 2 or JOHN SMITH; but not "He said", nor "HE SAID" where all is in capitals."""
    words = name.split()
    if colon_is_letter:
        return mixed_case and name.isupper() and len(name) > 1
    capitalised = words[0][0].isupper() and all(word[0].isupper() or word.isdecimal() for word in words)
    return capitalised and (mixed_case or len(words) == 1 or words[1].isdecimal())
