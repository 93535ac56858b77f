"""problems.tsv: where a transcript does not match its audio."""

from collections.abc import Container, Iterable
from pathlib import Path
from typing import NamedTuple

from kikitori.base.errors import counted, examples
from kikitori.io.datadir import Utterance
from kikitori.io.files import write_lines
from kikitori.io.tsv import tsv_line


class ProblemRow(NamedTuple):
    recording: str
    start: float  # seconds in the recording
    end: float
    kind: str  # untranscribed, unspoken, mismatch or silent
    text: str

    @staticmethod
    def of_whole(utterance: Utterance, kind: str) -> "ProblemRow":
        clip = utterance.clip
        return ProblemRow(clip.recording, clip.start, clip.end or clip.start, kind, " ".join(utterance.words))


def write_problems(path: Path, rows: Iterable[ProblemRow], replacing: Container[str] | None = None) -> None:
    """With `replacing`, the rows that the file has for other recordings than those stay."""
    earlier = path.read_text("utf-8", "replace").splitlines()[1:] if replacing is not None and path.exists() else []
    kept = [line for line in earlier if line.partition("\t")[0].removeprefix("'") not in (replacing or ())]
    lines = [tsv_line([r.recording, f"{r.start:.2f}", f"{r.end:.2f}", r.kind, r.text]) for r in sorted(rows)]
    write_lines(path, [tsv_line(ProblemRow._fields), *kept, *lines])


def describe_problems(rows: Iterable[ProblemRow], path: Path) -> str:
    shown = [f"{row.recording} from {row.start:.1f} to {row.end:.1f} s ({row.kind})" for row in sorted(rows)]
    return f"The transcript does not fit the audio in {counted(len(shown), 'place')}: {examples(shown)}; see {path}."
