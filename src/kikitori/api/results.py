"""What transcribing and aligning return."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Span:
    """A word or a phone. Times are in seconds, and the confidence runs from 0 to 1."""

    label: str
    start: float
    end: float
    confidence: float


@dataclass(frozen=True)
class Problem:
    """Where a transcript does not fit its audio. The kind is untranscribed, unspoken, mismatch or silent."""

    kind: str
    start: float
    end: float
    text: str  # the words concerned, as they were written


@dataclass(frozen=True)
class Transcript:
    """Pauses are the gaps between the spans. Only an alignment has phones and problems."""

    words: tuple[Span, ...]
    phones: tuple[Span, ...]
    duration: float
    problems: tuple[Problem, ...] = ()

    @property
    def text(self) -> str:
        return " ".join(word.label for word in self.words)
