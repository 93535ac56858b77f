"""The one reader of text files: compression, encodings, line ends, white space and Unicode forms."""

import codecs
import gzip
import io
import math
import unicodedata
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from kikitori.base.errors import KikitoriError, raise_if_any
from kikitori.io.files import write_lines

MAX_LINE_LENGTH = 1_000_000  # characters; the transcript of an hour has about 60,000
LINE_BREAK = "\n"  # stands between the lines of a transcript, among its words

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Row(NamedTuple):
    """A line that is not blank. `fields` are in NFC; `text` is as written, because file names must stay so."""

    path: Path
    number: int
    text: str
    fields: list[str]

    @property
    def where(self) -> str:
        return f"{self.path}:{self.number}"

    @property
    def rest(self) -> str:
        """What follows the first field, with its own spacing."""
        return "".join(self.text.split(None, 1)[1:])

    def error(self, message: str) -> KikitoriError:
        return KikitoriError(f"{self.where}: {message}")


def words_with_breaks(text: str) -> tuple[str, ...]:
    lines = filter(None, map(str.split, _split(unicodedata.normalize("NFC", text))))
    return tuple(word for line in lines for word in (LINE_BREAK, *line))[1:]


def parse_number(text: str) -> float | None:
    """A finite number, with a decimal point or comma; None for anything else."""
    try:
        value = float(text.replace(",", ".").replace("−", "-"))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def parse_level(text: str) -> float | None:
    """A value of an ordered label: a number, or "inf", which is the SNR of clean speech."""
    return math.inf if text.lower() == "inf" else parse_number(text)


def read_rows(path: Path, encoding: str | None = "") -> Iterator[Row]:
    """`encoding` is used for a file that is neither valid UTF-8 nor marked as UTF-16 or UTF-32.

    It is None for a file to which --encoding does not apply.
    """
    for number, line in enumerate(read_lines(path, encoding), 1):
        if fields := fields_of(line):
            yield Row(path, number, line.strip(), fields)


def fields_of(line: str) -> list[str]:
    return (line if line.isascii() else unicodedata.normalize("NFC", line)).split()


def read_lines(path: Path, encoding: str | None = "") -> list[str]:
    text = decode_text(path, read_unzipped(path), encoding)
    # Marks also turn up inside files that were joined with cat, and Ctrl-Z at the end of those from DOS.
    lines = _split(text.replace("\ufeff", "").rstrip("\x1a"))
    if "\0" in text or max(map(len, lines)) > MAX_LINE_LENGTH:
        number, line = next((n, s) for n, s in enumerate(lines, 1) if "\0" in s or len(s) > MAX_LINE_LENGTH)
        if "\0" in line:
            raise KikitoriError(
                f"{path}:{number}: this is not a text file, or it is UTF-16 without a byte-order mark.\n"
                "Save it as UTF-8, or name its encoding, as in: --encoding utf-16-le"
            )
        raise _too_long(path, number)
    return lines


def read_table(path: Path, encoding: str = "", problems: list[str] | None = None) -> dict[str, Row]:
    """Rows by their first field. A repeated id is added to `problems`, or raised if there is no such list."""
    table: dict[str, Row] = {}
    found: list[str] = [] if problems is None else problems
    for row in read_rows(path, encoding):
        first = table.setdefault(row.fields[0], row)
        if first is not row:
            found.append(f"{row.where}: the id {row.fields[0]} is also on line {first.number}. Rename or remove one.")
    if problems is None:
        raise_if_any(found)
    return table


def read_transcripts(path: Path, encoding: str = "") -> dict[str, list[str]]:
    return {key: row.fields[1:] for key, row in read_table(path, encoding).items()}


def read_numbers(path: Path) -> dict[str, float]:
    numbers = {}
    for key, row in read_table(path).items():
        number = parse_number(row.rest)
        if number is None:
            raise row.error("expected an id and a number. Correct the line.")
        numbers[key] = number
    return numbers


def write_table(path: Path, table: Mapping[str, object]) -> None:
    """Sorted by code point, which is the order that Kaldi's tools require."""
    write_lines(path, (f"{key} {table[key]}".rstrip() for key in sorted(table)))


def read_unzipped(path: Path) -> bytes:
    zipped = path.with_name(path.name + ".gz")
    try:
        data = (zipped if not path.exists() and zipped.exists() else path).read_bytes()
    except OSError as error:
        raise KikitoriError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if not data.startswith(b"\x1f\x8b"):
        return data
    blocks: list[bytes] = []
    try:
        with gzip.open(io.BytesIO(data)) as file:
            while block := file.read(4 * MAX_LINE_LENGTH + 4):
                blocks.append(block)
                if len(block) > 4 * MAX_LINE_LENGTH and b"\n" not in block and b"\r" not in block:
                    raise _too_long(path, 1 + sum(block.count(b"\n") for block in blocks))
    except (OSError, EOFError, zlib.error) as error:
        raise KikitoriError(f"{path}: the gzip file is damaged ({error}). Copy or compress it again.") from None
    return b"".join(blocks)


def _too_long(path: Path, number: int) -> KikitoriError:
    return KikitoriError(f"{path}:{number}: the line has more than {MAX_LINE_LENGTH:,} characters. Split it.")


def decode_text(path: Path, data: bytes, encoding: str | None) -> str:
    marked = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    # UTF-16 and ISO-2022 text is also valid UTF-8, so for these the stated encoding goes first.
    stated = [encoding] if encoding else []
    candidates = marked or (stated if stated and (b"\0" in data or b"\x1b" in data) else ["utf-8", *stated])
    for name in candidates:
        try:
            return data.decode(name)
        except UnicodeDecodeError as error:
            number = len(_split(data[: error.start].decode(name, errors="replace")))
        except LookupError:
            raise KikitoriError(f"--encoding {name}: unknown encoding. Try shift_jis, euc_jp or latin-1.") from None
    flag = "" if encoding is None else ", or name its encoding with --encoding (such as shift_jis, euc_jp or latin-1)"
    raise KikitoriError(f"{path}:{number}: this is not {candidates[-1]} text.\nSave it as UTF-8{flag}.")


def _split(text: str) -> list[str]:
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
