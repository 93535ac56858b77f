"""Tables of transcripts: Common Voice's, LJSpeech's, Hugging Face's, or any with a column of files and one of text."""

import csv
import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from kikitori.base.errors import KikitoriError
from kikitori.io.annotations import plain_suffix
from kikitori.io.annotations.tiers import checked
from kikitori.io.sheet import NoHeader, SheetRow, column_name, read_sheet
from kikitori.io.text import parse_number, read_lines, read_rows

FILE_COLUMNS = (
    "path", "file_name", "filename", "file", "file_path", "filepath", "audio_filepath", "audio_path",
    "audio_file", "wav_filename", "wav_path", "wav", "audio", "recording", "clip", "id",
)  # fmt: skip
TEXT_COLUMNS = ("sentence", "transcription", "transcript", "text", "normalized_text", "raw_transcription", "words")
_SPEAKER_COLUMNS = ("client_id", "speaker_id", "speaker", "speaker_name", "spk", "participant")
_START_COLUMNS, _END_COLUMNS = ("start", "start_time", "begin", "offset"), ("end", "end_time", "stop")
_NO_LABELS = re.compile(
    r".*_(id|votes|filesize|text)|segment|duration.*|num_samples|locale|translation|notes?|comments?|remarks?"
)


class Entry(NamedTuple):
    where: str
    file: str
    text: str
    speaker: str
    start: float
    end: float | None
    labels: dict[str, str]


def read_transcript_table(
    path: Path, encoding: str, problems: list[str], is_recording: Callable[[str], bool] | None = None
) -> list[Entry] | None:
    """None if it is a table of something else."""
    rows = _rows(path, encoding, is_recording)
    columns = {column for row in rows for column in row.cells}
    file, text, speaker, start, end = (
        next((name for name in names if name in columns), "")
        for names in (FILE_COLUMNS, TEXT_COLUMNS, _SPEAKER_COLUMNS, _START_COLUMNS, _END_COLUMNS)
    )
    if not (file and text) or columns >= {"recording", "kind", "text"}:  # the last is a problems.tsv of ours
        return None
    known = {*FILE_COLUMNS, *TEXT_COLUMNS, *_SPEAKER_COLUMNS, start, end}
    entries = []
    for row in rows:
        cells = row.cells
        labels = {name: cell for name, cell in cells.items() if name not in known and not _NO_LABELS.fullmatch(name)}
        try:
            if file not in cells:
                raise KikitoriError(f"{row.where}: the row has no {file}. Fill it in, or delete the row.")
            span = _span(row, start, end)
            entries.append(Entry(row.where, cells[file], cells.get(text, ""), cells.get(speaker, ""), *span, labels))
        except KikitoriError as error:
            problems.append(str(error))
    return entries


def _span(row: SheetRow, start: str, end: str) -> tuple[float, float | None]:
    if start not in row.cells and end not in row.cells:
        return 0.0, None
    first, last = (
        _seconds(row, start),
        _seconds(row, end if end in row.cells or "duration" not in row.cells else "duration"),
    )
    return checked(first, last if end in row.cells else first + last, "", row.where)[:2]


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
        plain = ((name, own.get("path") if isinstance(own, dict) else own) for name, own in pairs)
        cells = {column_name(name): str(own).strip() for name, own in plain if isinstance(own, str | int | float)}
        yield SheetRow(
            row.where, {name: cell.encode(errors="replace").decode() for name, cell in cells.items() if cell}
        )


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
        fitting = sum(
            len(own) > 1 and (delimiter == "|" or bool(is_recording and is_recording(own[0]))) for _, own in rows
        )
        if 2 * fitting > len(rows):
            break
    else:
        return []
    if delimiter != "|" and not any(" " in cells[-1] for _, cells in rows):  # such as a list of lengths or of labels
        return []
    if odd := next((where for where, cells in rows if len(cells) > 3), None):
        raise KikitoriError(
            f"{odd}: expected a file and its text. Add a first row that names the columns 'file' and 'text'."
        )
    named = all(len(own) == 3 and len(own[1].split()) == 1 for _, own in rows) and any(" " in own[2] for _, own in rows)
    voice = path.absolute().parent.name if delimiter == "|" else ""
    columns = (
        {"file": own[0], "text": " ".join(own[1:][-1:]), "speaker": own[1] if named else voice} for _, own in rows
    )
    return [SheetRow(where, {k: v for k, v in own.items() if v}) for (where, _), own in zip(rows, columns, strict=True)]
