"""Where a transcript does not match its audio, and problems.tsv, which lists such places."""

from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from kikitori.base.errors import counted, examples
from kikitori.io.datadir import Utterance
from kikitori.io.files import write_lines
from kikitori.io.tsv import tsv_line


@dataclass(frozen=True)
class Problem:
    """A place where a transcript does not fit its audio. Times are in seconds. The kind is one of:

    untranscribed: speech that the transcript lacks.
    unspoken: words that were not found in the audio. The times are those between their neighbours.
    mismatch: words that fit badly and keep their times; or, if no word has times, a transcript that is wholly wrong.
    silent: there are words, but no sound.
    """

    kind: str
    start: float
    end: float
    text: str = ""  # the words concerned, as they were written
    # The aligner knows words by number only, so it leaves the text empty and gives this range of its transcript.
    # For untranscribed speech the range is empty, and lies where the words are missing. Not part of the public API.
    first_word: int = field(default=0, repr=False)
    end_word: int = field(default=0, repr=False)

    def moved(self, seconds: float) -> "Problem":
        return replace(self, start=round(self.start + seconds, 4), end=round(self.end + seconds, 4))

    def with_text(self, transcript: Sequence[str]) -> "Problem":
        return Problem(self.kind, self.start, self.end, " ".join(transcript[self.first_word : self.end_word]))

    def as_dict(self) -> dict[str, str | float]:
        return {"kind": self.kind, "start": self.start, "end": self.end, "text": self.text}


Row = tuple[str, Problem]  # of problems.tsv: a recording, and a problem with times from that recording's start


def problem_row(utterance: Utterance, problem: Problem) -> Row:
    """For a problem as the aligner gives it: with a range of the utterance's words, and times from its start."""
    return utterance.clip.recording, problem.with_text(utterance.words).moved(utterance.clip.start)


def silent_row(utterance: Utterance) -> Row:
    clip = utterance.clip
    return clip.recording, Problem("silent", clip.start, clip.end or clip.start, " ".join(utterance.words))


def write_problems(path: Path, rows: Iterable[Row], replacing: Container[str] | None = None) -> None:
    """With `replacing`, the rows that the file has for other recordings than those stay."""
    earlier = path.read_text("utf-8", "replace").splitlines()[1:] if replacing is not None and path.exists() else []
    kept = [line for line in earlier if line.partition("\t")[0].removeprefix("'") not in (replacing or ())]
    lines = [
        tsv_line([recording, f"{problem.start:.2f}", f"{problem.end:.2f}", problem.kind, problem.text])
        for recording, problem in _in_order(rows)
    ]
    write_lines(path, [tsv_line(["recording", "start", "end", "kind", "text"]), *kept, *lines])


def describe_problems(rows: Iterable[Row], path: Path) -> str:
    shown = [
        f"{recording} from {problem.start:.1f} to {problem.end:.1f} s ({problem.kind})"
        for recording, problem in _in_order(rows)
    ]
    return f"The transcript does not fit the audio in {counted(len(shown), 'place')}: {examples(shown)}; see {path}."


def _in_order(rows: Iterable[Row]) -> list[Row]:
    return sorted(rows, key=lambda row: (row[0], row[1].start, row[1].end, row[1].kind, row[1].text))
