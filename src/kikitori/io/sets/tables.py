"""Tables of transcripts: Common Voice's, LJSpeech's, Hugging Face's, or any with a column of files and one of text."""

import csv
import json
import re
import statistics
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from kikitori.base.errors import KikitoriError
from kikitori.io.annotations import plain_suffix
from kikitori.io.annotations.tiers import Annotation, by_speaker, checked
from kikitori.io.sheet import NoHeader, SheetRow, column_name, read_sheet
from kikitori.io.text import parse_number, read_lines, read_rows

FILE_COLUMNS = (
    "path", "file_name", "filename", "file", "file_path", "filepath", "audio_filepath", "audio_path",
    "audio_file", "wav_filename", "wav_path", "wav", "audio", "recording", "clip", "id",
)  # fmt: skip
TEXT_COLUMNS = ("sentence", "transcription", "transcript", "text", "normalized_text", "raw_transcription", "words")
_SPEAKER_COLUMNS = ("client_id", "speaker_id", "speaker", "speaker_name", "spk", "participant")
_START_COLUMNS, _END_COLUMNS = ("start", "start_time", "begin", "offset"), ("end", "end_time", "stop")
_LEAST_MILLISECONDS = 100  # of a usual passage
_NO_LABELS = re.compile(
    r".*_(id|votes|filesize|text)|segment|duration.*|num_samples|locale|translation|notes?|comments?|remarks?"
)


class TableRow(NamedTuple):
    where: str
    file: str
    text: str
    speaker: str
    start: float
    end: float | None
    labels: dict[str, str]


def read_transcript_table(
    path: Path, encoding: str, problems: list[str], is_recording: Callable[[str], bool] | None = None
) -> list[TableRow] | None:
    """None if it is a table of something else."""
    rows = _rows(path, encoding, is_recording)
    columns = {column for row in rows for column in row.cells}
    kinds = (FILE_COLUMNS, TEXT_COLUMNS, _SPEAKER_COLUMNS, _START_COLUMNS, _END_COLUMNS)
    file, text, speaker, start, end = _columns(rows, *kinds)
    if not (file and text) or columns >= {"recording", "kind", "text"}:  # the last is a problems.tsv of ours
        return None
    known = {*FILE_COLUMNS, *TEXT_COLUMNS, *_SPEAKER_COLUMNS, start, end}
    found = []
    for row in rows:
        cells = row.cells
        labels = {name: cell for name, cell in cells.items() if name not in known and not _NO_LABELS.fullmatch(name)}
        try:
            if file not in cells:
                raise KikitoriError(f"{row.where}: the row has no {file}. Fill it in, or delete the row.")
            span = _span(row, start, end)
            found.append(TableRow(row.where, cells[file], cells.get(text, ""), cells.get(speaker, ""), *span, labels))
        except KikitoriError as error:
            problems.append(str(error))
    return found


def is_timed_table(path: Path) -> bool:
    """Is it the transcript of one recording, with times and no column of files, as Whisper's TSV is?"""
    if plain_suffix(path) not in (".csv", ".tsv"):
        return False
    try:
        columns = {column for row in read_sheet(path, TEXT_COLUMNS, "latin-1") for column in row.cells}
    except KikitoriError:  # it is reported when it is read as a table of recordings
        return False
    return not columns.isdisjoint(_START_COLUMNS) and columns.isdisjoint(FILE_COLUMNS)


def read_timed_table(path: Path, encoding: str) -> Annotation:
    """Whisper's times are whole milliseconds. No one would give passages of minutes in whole seconds."""
    rows = read_sheet(path, TEXT_COLUMNS, encoding)
    text, speaker, start, end = _columns(rows, TEXT_COLUMNS, _SPEAKER_COLUMNS, _START_COLUMNS, _END_COLUMNS)
    spans = [_times(row, start, end) for row in rows]
    are_whole = all(time.is_integer() for span in spans for time in span)
    are_clock_times = any(":" in row.cells[start] for row in rows)
    are_long = statistics.median(last - first for first, last in spans) >= _LEAST_MILLISECONDS
    scale = 1000 if are_whole and are_long and not are_clock_times else 1
    return by_speaker(
        [
            (row.cells.get(speaker, ""), checked(first / scale, last / scale, row.cells.get(text, ""), row.where))
            for row, (first, last) in zip(rows, spans, strict=True)
        ]
    )


def _columns(rows: list[SheetRow], *kinds: Sequence[str]) -> list[str]:
    """Of each kind of column, the first name that the rows have, or ""."""
    present = {column for row in rows for column in row.cells}
    return [next((name for name in names if name in present), "") for names in kinds]


def _span(row: SheetRow, start: str, end: str) -> tuple[float, float | None]:
    if start not in row.cells and end not in row.cells:
        return 0.0, None
    return checked(*_times(row, start, end), "", row.where)[:2]


def _times(row: SheetRow, start: str, end: str) -> tuple[float, float]:
    first = _seconds(row, start)
    return first, _seconds(row, end) if end in row.cells else first + _seconds(row, "duration")


def _seconds(row: SheetRow, column: str) -> float:
    parts = [parse_number(part) for part in row.cells.get(column, "").split(":")]
    if None in parts or len(parts) > 3:
        raise KikitoriError(f"{row.where}: the row needs a start and an end, in seconds or as h:mm:ss. Correct it.")
    return sum((part or 0.0) * 60**power for power, part in enumerate(reversed(parts)))


def _rows(path: Path, encoding: str, is_recording: Callable[[str], bool] | None) -> list[SheetRow]:
    if plain_suffix(path) == ".jsonl":
        return list(_json_rows(path, encoding))
    try:
        return read_sheet(path, TEXT_COLUMNS, encoding)
    except NoHeader:
        return _headless_rows(path, encoding, is_recording)


def _json_rows(path: Path, encoding: str) -> Iterator[SheetRow]:
    for row in read_rows(path, encoding):
        try:
            pairs = json.loads(row.text).items()
        except (ValueError, AttributeError, RecursionError):
            raise row.error("expected one JSON object on each line. Correct the line.") from None
        cells = {}
        for name, value in pairs:
            cell = value.get("path") if isinstance(value, dict) else value  # Hugging Face's "audio" is an object
            if isinstance(cell, str | int | float) and (text := str(cell).strip()):
                cells[column_name(name)] = text.encode(errors="replace").decode()
        yield SheetRow(row.where, cells)


def _headless_rows(path: Path, encoding: str, is_recording: Callable[[str], bool] | None) -> list[SheetRow]:
    """LJSpeech's `id|text|text as spoken`, which is all one voice; or `id|text`, or `id|speaker|text`.

    Another separator counts only where most first cells are names of recordings.
    """
    lines = [" " if line.startswith("sep=") else line for line in read_lines(path, encoding)]
    for delimiter in "|\t;," if is_recording else "|":
        rows = []
        for number, line in enumerate(lines, 1):
            quoted = delimiter != "|" or line.startswith('"')  # LJSpeech's own quotation marks are mere text
            cells = next(csv.reader([line], delimiter=delimiter), []) if quoted else line.split(delimiter)
            if cells := [cell.strip() for cell in cells if cell.strip()]:
                rows.append((f"{path}:{number}", cells))
        fitting = [cells for _, cells in rows if len(cells) > 1]
        if is_recording and delimiter != "|":
            fitting = [cells for cells in fitting if is_recording(cells[0])]
        if 2 * len(fitting) > len(rows):
            break
    else:
        return []
    has_sentences = any(" " in cells[-1] for _, cells in rows)
    if delimiter != "|" and not has_sentences:  # such as a list of lengths or of labels
        return []
    if odd := next((where for where, cells in rows if len(cells) > 3), None):
        raise KikitoriError(
            f"{odd}: expected a file and its text. Add a first row that names the columns 'file' and 'text'."
        )
    has_speakers = has_sentences and all(len(cells) == 3 and len(cells[1].split()) == 1 for _, cells in rows)
    voice = path.absolute().parent.name if delimiter == "|" else ""
    found = []
    for where, (file, *rest) in rows:
        columns = {"file": file, "text": rest[-1] if rest else "", "speaker": rest[0] if has_speakers else voice}
        found.append(SheetRow(where, {name: cell for name, cell in columns.items() if cell}))
    return found
