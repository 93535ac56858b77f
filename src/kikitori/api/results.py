"""What transcribing and aligning return."""

from dataclasses import dataclass

from kikitori.io.problems import Problem as Problem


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

    @property
    def text(self) -> str:
        return " ".join(word.label for word in self.words)
