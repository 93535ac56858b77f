"""Results as rows: for --format tsv and csv, and for a DataFrame."""

import csv
import io
from collections.abc import Iterator, Mapping, Sequence

from kikitori.api.results import Row
from kikitori.api.sets import Done
from kikitori.io.datadir import Utterance
from kikitori.io.tsv import as_cell

WORD_COLUMNS = ("recording", "speaker", "word", "start", "end", "confidence", "utterance")
PHONE_COLUMNS = (
    "recording", "speaker", "utterance", "word", "word_start", "word_end", "phone", "start", "end", "confidence",
    "problem", "word_number", "word_confidence",
)  # fmt: skip
TABLE_FORMATS = ("tsv", "csv")


def table_rows(done: Done, aligned: bool) -> list[Row]:
    """Of an alignment, a row for each phone; else one for each word."""

    def rows() -> Iterator[Row]:
        for utterance, transcript in sorted(done, key=lambda pair: (pair[0].clip.recording, pair[0].clip.start)):
            known = whose(utterance) | {"utterance": utterance.key}
            for row in transcript.phone_rows() if aligned else transcript.word_rows():
                yield {column: (known | row)[column] for column in (PHONE_COLUMNS if aligned else WORD_COLUMNS)}

    return list(rows())


def whose(utterance: Utterance) -> Row:
    """A participant keeps their name as the user wrote it."""
    speaker = utterance.tier.speaker if utterance.tier and utterance.tier.speaker else utterance.speaker
    return {"recording": utterance.clip.recording, "speaker": speaker}


def table_bytes(rows: Sequence[Mapping[str, object]], columns: Sequence[str], format: str) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t" if format == "tsv" else ",", lineterminator="\n")
    writer.writerow(columns)
    for row in rows:
        writer.writerow(as_cell(cell) if isinstance(cell := row[column], str) else cell for column in columns)
    return text.getvalue().encode(errors="replace")
