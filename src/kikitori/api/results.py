"""What transcribing and aligning return."""

from dataclasses import dataclass, field

from kikitori.io.problems import Problem as Problem

Row = dict[str, str | float | None]  # of a table, by column
_PHONE_KEYS = (
    "word", "word_start", "word_end", "phone", "start", "end", "confidence", "problem", "word_number", "word_confidence"
)  # fmt: skip


@dataclass(frozen=True)
class Span:
    """A word or a phone. Times are in seconds, and the confidence runs from 0 to 1."""

    label: str
    start: float
    end: float
    confidence: float


@dataclass(frozen=True)
class Transcript:
    """Pauses are the gaps between the spans. Only an alignment has phones and problems."""

    words: tuple[Span, ...]
    phones: tuple[Span, ...]
    duration: float
    problems: tuple[Problem, ...] = ()
    word_of_phone: tuple[int, ...] = field(default=(), repr=False)  # an index into `words`
    # Not part of the public API: each word's line of the transcript, and the channel if the words had to choose it.
    line_of_word: tuple[int, ...] = field(default=(), repr=False)
    channel: int | None = field(default=None, repr=False)

    @property
    def text(self) -> str:
        return " ".join(word.label for word in self.words)

    def word_rows(self) -> list[Row]:
        """A row for each word, as pandas.DataFrame takes them."""
        return [{"word": w.label, "start": w.start, "end": w.end, "confidence": w.confidence} for w in self.words]

    def phone_rows(self) -> list[Row]:
        """A row for each phone, with its word. Each problem that has no timed words gets a row without a phone."""
        doubted = [problem for problem in self.problems if problem.kind == "mismatch" and self.words]
        rows: list[tuple[float, Row]] = []
        for phone, index in zip(self.phones, self.word_of_phone, strict=True):
            word = self.words[index]
            is_doubted = any(problem.start <= (word.start + word.end) / 2 <= problem.end for problem in doubted)
            of_word = (word.label, word.start, word.end)
            of_phone = (phone.label, phone.start, phone.end, phone.confidence)
            cells = (*of_word, *of_phone, "mismatch" * is_doubted, index + 1, word.confidence)
            rows.append((phone.start, dict(zip(_PHONE_KEYS, cells, strict=True))))
        for problem in self.problems:
            if problem not in doubted:
                known: Row = {"word": problem.text, "phone": "", "problem": problem.kind}
                rows.append((problem.start, dict.fromkeys(_PHONE_KEYS) | known))
        return [row for _, row in sorted(rows, key=lambda pair: pair[0])]
