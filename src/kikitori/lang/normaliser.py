"""The one way from written text to words: for transcripts, for the words of a language model, and for scoring."""

import functools
import itertools
import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

from kikitori.base.errors import counted, examples
from kikitori.io.text import LINE_BREAK
from kikitori.lang import numbers, short_forms
from kikitori.lang.lexicon import RESERVED_WORDS, UNKNOWN_WORD, Lexicon
from kikitori.lang.non_words import Kind, split_line
from kikitori.lang.punctuation import is_code, split_words, without_delivery
from kikitori.lang.word_finder import WordFinder
from kikitori.lang.writing import Writing

log = logging.getLogger(__name__)

Reading = tuple[str, ...]
Item = TypeVar("Item")

_MAX_READINGS = 32
_MAX_PARTS = 24  # of one token
_SYMBOLS = re.escape(numbers.SYMBOLS)
_PARTS = re.compile(
    rf"[$€£]?{numbers.NUMBER}(?:(?:st|nd|rd|th)\b|[%€])?|[{_SYMBOLS}]|[^\d{_SYMBOLS}/_.,;:!?\"()\[\]-]+"
)


class Token(NamedTuple):
    written: str
    readings: tuple[Reading, ...]  # the usual one first; none for what is not speech
    is_tag: bool = False
    starts_line: bool = False
    is_sound: bool = False  # a tag that stands for something to be heard
    inside: tuple["Token", ...] = ()  # of brackets whose words may or may not have been spoken


class Normaliser:
    """A reading has the lexicon's words. Those that it lacks lose the punctuation around them, and take its case.

    Without a lexicon, or with one of letters, a word is whatever stands between spaces.
    """

    def __init__(
        self, writing: Writing, lexicon: Lexicon | None = None, hints: Iterable[str] = (), scoring: bool = False
    ) -> None:
        """`hints` are words of the language, by which it is recognised if there is no lexicon.

        An acronym is spelled out only by a lexicon that has the letters' names, or for `scoring`.
        """
        self._scoring = scoring
        self.writing, self._lexicon, self._hints = writing, lexicon, hints
        self._finder = WordFinder(lexicon.words[1:] if lexicon else [UNKNOWN_WORD], writing)
        self._closed = lexicon is not None and not lexicon.from_letters
        self._silent = RESERVED_WORDS | (lexicon.pause_words if lexicon else frozenset())
        self._readings = functools.cache(self._read)
        self.all_readings = functools.cache(self._read_short_form)
        self._split = functools.cache(self._split_words)
        self._tags: Counter[str] = Counter()
        self._bracketed: Counter[str] = Counter()
        self._changed: Counter[str] = Counter()
        self._numbers: Counter[str] = Counter()

    @staticmethod
    def of(lexicon: Lexicon) -> "Normaliser":
        return Normaliser(lexicon.writing, lexicon)

    def tokens(self, words: Sequence[str]) -> list[Token]:
        """`words` are what stands between spaces, with LINE_BREAK between lines."""
        tokens = []
        for line in " ".join(words).split(LINE_BREAK):
            found: list[Token] = []
            in_capitals = line.isupper()
            for text, kind in split_line(line, self._is_listed, self.writing.is_letter(":")):
                if kind == Kind.WORD:
                    found += self._words(text, in_capitals, found[-1].written if len(found) > 1 else "")
                else:
                    found.append(self._tag(text, kind, in_capitals))
            tokens += [token._replace(starts_line=True) for token in found[:1]] + found[1:]
        return tokens

    def _words(self, text: str, in_capitals: bool, previous: str = "") -> Iterator[Token]:
        for word in self._split(text):
            # A lone capital is a numeral only after a name, and in a line of capitals nothing stands out.
            stands_out = not in_capitals and (sum(map(str.isalpha, word)) > 1 or "." in word or previous.istitle())
            readings = self.all_readings(word) if stands_out else self._readings(word)
            if self._has_number(word) and not self._lookup(without_delivery(word, self.writing, thorough=self._closed)):
                self._numbers[word] += 1
            elif readings and readings[0] != (word,) and self._closed and self._is_known(readings[0]):
                self._changed[word] += 1
            yield Token(word, readings)

    def _tag(self, text: str, kind: Kind, in_capitals: bool) -> Token:
        inside: tuple[Token, ...] = ()
        if kind in (Kind.LIKELY, Kind.UNLIKELY):
            inside = tuple(token for word in text.split() for token in self._words(word, in_capitals))
        if kind == Kind.LIKELY:
            return Token(text, (tuple(usual_words(inside)),) if usual_words(inside) else (), inside=inside)
        if text[0] != "(" and not all(self._is_known(token.readings[0]) for token in inside if token.readings):
            inside = ()
        (self._bracketed if inside else self._tags)[text] += 1
        return Token(text, (), is_tag=True, is_sound=kind != Kind.SILENT, inside=inside)

    def _split_words(self, text: str) -> list[str]:
        return split_words(text, self.writing, (lambda word: bool(self._lookup(word))) if self._closed else None)

    def _read_short_form(self, token: str) -> tuple[Reading, ...]:
        """Its usual readings, and any others that it has as an abbreviation, a numeral or an acronym."""
        usual, core = self._readings(token), self.writing.stripped(self.writing.visible(token))
        others: list[Reading] = []
        if short_forms.may_be_expanded(core):
            others += map(self._phrase, short_forms.expansions(core, self._language))
        if letters := short_forms.acronym_letters(core) if self._closed or self._scoring else []:
            others.append(tuple(self._finder.match_case(f"{name}.") or self.as_new_word(name) for name in letters))
        others = [reading for reading in others if self._is_known(reading)]
        is_listed = not usual or self._is_known(usual[0])
        return tuple(dict.fromkeys([*usual, *others] if is_listed else [*others, *usual]))

    def report(self, source: object, changes: bool = True) -> None:
        """One note for each kind of thing that `tokens` has met since the last report."""

        def commonest(counts: Counter[str], read: bool = False) -> str:
            return examples(
                [
                    f"{token} as {' '.join(self._readings(token)[0])}" if read else token
                    for token, _ in counts.most_common()
                ]
            )

        if self._tags:
            tags = counted(self._tags.total(), "tag, label or time code", "tags, labels and time codes")
            log.info("%s: passed over %s: %s.", source, tags, commonest(self._tags))
        if self._bracketed:
            log.info("%s: words in brackets count only where they were spoken: %s.", source, commonest(self._bracketed))
        if changes and self._changed:
            words = counted(len(self._changed), "word")
            log.info(
                "%s: found %s in the lexicon but for case or punctuation: %s.",
                source,
                words,
                commonest(self._changed, True),
            )
        read = Counter(
            {
                number: n
                for number, n in self._numbers.items()
                if self._readings(number) and not self._has_number(" ".join(self._readings(number)[0]))
            }
        )
        if read:
            log.info(
                "%s: read numbers and symbols in the language %s: %s.", source, self._language, commonest(read, True)
            )
        if unread := self._numbers - read:
            remedy = "Write them as words" if self.writing.language else "Give --language, or write them as words"
            log.warning("%s: no spoken form is known for %s. %s.", source, commonest(unread), remedy)
        for counts in (self._tags, self._bracketed, self._changed, self._numbers):
            counts.clear()

    @functools.cached_property
    def _language(self) -> str:
        if numbers.has_numbers(self.writing.language):
            return self.writing.language
        known = WordFinder(self._lexicon.words if self._lexicon else {self.writing.plain(w) for w in self._hints})
        return numbers.guess_language(lambda word: bool(known.match_case(word)), 5 if self._closed else 3)

    @functools.cached_property
    def _in_capitals(self) -> bool:
        words = self._lexicon.words if self._lexicon else []
        return 2 * sum(map(str.isupper, words)) > len(words)

    def _is_listed(self, text: str) -> bool:
        return text in self._silent or self._finder.match_case(text) is not None

    def is_in_lexicon(self, word: str) -> bool:
        return self._lexicon is None or word in self._lexicon.word_ids

    def _is_known(self, reading: Reading) -> bool:
        return self._lexicon is None or not self._closed or all(word in self._lexicon.word_ids for word in reading)

    def _has_number(self, text: str) -> bool:
        """Among letters, a digit may be a tone or a sound; so may a mark that --letters names."""
        if any(c.isdigit() and c in text for c in self.writing.marks):
            return False
        symbols = [c for c in numbers.SYMBOLS if c in text and not self.writing.is_letter(c)]
        if self._closed:
            return bool(symbols or re.search(r"\d", text))
        return bool(
            re.fullmatch(rf"\W*(\d[\W\d]*(st|nd|rd|th|s)?|[{_SYMBOLS}](?<!\w))\W*", text)
            and (symbols or re.search(r"\d", text))
        )

    def _read(self, token: str) -> tuple[Reading, ...]:
        if token in RESERVED_WORDS:
            return ()
        if is_code(token):
            return ((self._finder.match_case(token) or token,),)
        if word := self._lookup(token):
            return () if word in self._silent else ((word,),)
        text = self.writing.visible(token)
        if (bare := without_delivery(text, self.writing, thorough=self._closed)) != text and self._lookup(bare):
            return self._readings(bare)
        text = without_delivery(text, self.writing, thorough=False)
        if sum(map(str.isalpha, text)) > 1:  # at the edge of a word these only join it to the next
            text = text.strip("".join(mark for mark in "=+" if not self.writing.is_letter(mark)))
            if word := self._lookup(text):
                return ((word,),)
        if self._has_number(text) or (
            self.writing.language and re.match(r"\W*\d", text) and text[0] not in self.writing.marks
        ):
            core = self.writing.stripped(text, keep=numbers.SYMBOLS + "°")
            forms = numbers.symbol_forms(core, self._language) if len(core) == 1 and core in numbers.SYMBOLS else []
            forms = forms or numbers.spoken_forms(core, self._language, text.endswith("."))
            if found := self._best([self._phrase(form) for form in forms]):
                return found
            if self._has_number(text) and (found := self._by_parts(core)):
                return found
            if not self.writing.stripped(text):
                return ((core,),) if core in numbers.SYMBOLS and self._closed else ()
        if not (core := self.writing.stripped(text)):
            return ()
        if self._lexicon and not self._closed and "-" in core and all(parts := [*map(self._lookup, core.split("-"))]):
            return (tuple(filter(None, parts)),)
        if self._closed and (found := self._compound(core, text)):
            return found
        return ((self.as_new_word("".join(c for c in core if c not in "()[]" or self.writing.is_letter(c))),),)

    def _lookup(self, token: str) -> str | None:
        """As it is, and then with less and less of the punctuation around it."""
        if word := self._finder.match_case(token):
            return word
        text, symbols = self.writing.visible(token), numbers.SYMBOLS
        edges = ("'.-" + symbols, "'." + symbols, "'" + symbols, symbols) if self._closed else (symbols,)
        for candidate in dict.fromkeys(self.writing.stripped(text, keep) for keep in edges):
            if candidate and (word := self._finder.match_case(candidate)):
                return word
        return None

    def as_new_word(self, word: str) -> str:
        """Without the punctuation around it, and in the lexicon's case."""
        return self.in_case(self.writing.plain(word) or word)

    def in_case(self, word: str) -> str:
        return self.writing.upper(word) if self._closed and self._in_capitals else self.writing.lower(word)

    def _phrase(self, form: str) -> Reading:
        """A spoken form, whose words may have hyphens, and soft ones between the parts of a compound."""
        words: list[str] = []
        for word in form.split():
            parts = [smaller for part in re.split("-", word) for smaller in self._soft_parts(part)]
            words += [found] if (found := self._lookup(word)) else parts
        return tuple(word for word in words if word)

    def _soft_parts(self, word: str) -> Iterator[str]:
        parts = [
            self._lookup(part) for part in (word.split("\xad") if "\xad" in word else word if word > "\u3000" else [])
        ]
        if not self._lookup(word) and parts and all(parts) and self._closed:
            yield from filter(None, parts)
        else:
            yield self._lookup(word) or self.as_new_word(word)

    def _compound(self, word: str, text: str) -> tuple[Reading, ...]:
        """A word that the lexicon has without its hyphens and brackets, or in parts."""
        if (joined := re.sub(r"[-()\[\]]", "", word)) != word and (found := self._lookup(joined)):
            shorter = self._lookup(re.sub(r"\(\w+\)", "", text))  # an(d) marks a sound that was left out
            return tuple(dict.fromkeys([(found,), (shorter or found,)]))
        for apostrophe in re.finditer("'", word):
            for cut in apostrophe.span():
                first, second = map(self._finder.match_case, (word[:cut], word[cut:]))
                if first and second:
                    return ((first, second),)
        return self._by_parts(word)

    def _by_parts(self, text: str) -> tuple[Reading, ...]:
        parts = _PARTS.findall(text)
        if not 1 < len(parts) <= _MAX_PARTS:
            return ()
        readings = likeliest_combinations([ways for part in parts if (ways := self._readings(part))])
        readings = tuple(filter(None, readings))
        useful = readings and any(self._is_known((word,)) for word in readings[0])
        return readings if useful and not self._has_number(" ".join(readings[0])) else ()

    def _best(self, readings: Sequence[Reading]) -> tuple[Reading, ...]:
        distinct = [reading for reading in dict.fromkeys(readings) if reading]
        return tuple([reading for reading in distinct if self._is_known(reading)] or distinct[:3])


def likeliest_combinations(parts: Sequence[Sequence[tuple[Item, ...]]]) -> tuple[tuple[Item, ...], ...]:
    """One choice from each part, joined; of too many, those that stray least from the first ones."""
    if len(parts) == 1:
        return tuple(parts[0])
    ranked: list[tuple[int, tuple[Item, ...]]] = [(0, ())]
    for choices in parts:
        pairs = itertools.product(ranked, enumerate(choices))
        ranked = sorted(((a + b, first + second) for (a, first), (b, second) in pairs), key=lambda pair: pair[0])
        ranked = ranked[:_MAX_READINGS]
    return tuple(dict.fromkeys(joined for _, joined in ranked))


def usual_words(tokens: Iterable[Token]) -> list[str]:
    return [word for token in tokens if token.readings for word in token.readings[0]]
