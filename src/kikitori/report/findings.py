"""The report's opening: how good the model is, what would help most, and what to check."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from urllib.parse import quote

from kikitori.base.errors import counted
from kikitori.io.audio import is_command
from kikitori.io.text import read_table
from kikitori.io.tsv import read_tsv
from kikitori.report.markup import Html, join, table, tag

_STRETCHES = 25
_AROUND = 0.3  # seconds that are played on each side
_RARE = 10  # times; a phone that was heard less often has a poor model
_KINDS = {
    "untranscribed": "speech that the transcript lacks",
    "unspoken": "not found in the audio",
    "mismatch": "fits badly",
    "silent": "the audio is silent",
}


def how_good(rows: Sequence[Mapping[str, str]], final: str) -> Html:
    """From the rows of results.tsv."""
    if not rows:
        return tag("p", "That is not known, since there is no test set. Run again with --test-fraction 0.1.")
    return join(tag("p", *_verdict(row)) for row in rows if row["system"] == final)


def _verdict(row: Mapping[str, str]) -> Iterator[object]:
    yield from (
        "On ",
        tag("b", row["set"]),
        ", the model makes ",
        tag("b", f"{float(row['wer']):.0f} errors in 100 words"),
    )
    if row["wer_low"]:
        yield f" (between {float(row['wer_low']):.0f} and {float(row['wer_high']):.0f}, allowing for chance)"
    yield f", and {float(row['cer']):.0f} in 100 characters." if row.get("cer") else "."


def what_to_check(root: Path, train: Path) -> Html:
    """`train` is the folder of the training set."""
    problems = [
        row
        for path in (root / "exp/ali/problems.tsv", train / "problems.tsv")
        if path.exists()
        for row in read_tsv(path)
    ]
    doubts = read_tsv(path) if (path := root / "exp/ali/doubts.tsv").exists() else []
    stretches = sorted(problems, key=lambda row: float(row["start"]) - float(row["end"]))[:_STRETCHES]
    stretches += doubts[: _STRETCHES - len(stretches)]
    if not stretches:
        checked = (root / "exp/ali/problems.tsv").exists()
        return tag(
            "p", "Nothing was found." if checked else "The transcripts were not checked, since align.check is off."
        )
    sources = {name: row.rest for name, row in read_table(train / "wav.scp").items()}

    def cells(row: Mapping[str, str]) -> list[object]:
        start, end = float(row["start"]), float(row["end"])
        why = _KINDS[row["kind"]] if "kind" in row else f"confidence {row['confidence']}"
        player = _player(sources.get(row["recording"].removeprefix("'"), ""), start, end, root)
        return [player, row["recording"], f"{int(start // 60)}:{start % 60:04.1f}", row["text"], why]

    found = f"The training transcripts do not fit their audio in {counted(len(problems), 'place')}. " * bool(problems)
    advice = "Listen to these stretches, and correct the transcripts that are wrong."
    return join(
        [tag("p", found, advice), table(["listen", "recording", "at", "transcript", "why"], map(cells, stretches))]
    )


def _player(source: str, start: float, end: float, root: Path) -> Html:
    """A relative link, which holds when the work and the recordings move together, or are mounted elsewhere."""
    if not source or is_command(source) or not Path(source).is_file():
        return join(["–"])
    link = quote(os.fsencode(os.path.relpath(os.path.realpath(source), (root / "exp").resolve())))
    return tag(
        "audio", controls="", preload="none", src=f"./{link}#t={max(start - _AROUND, 0):.2f},{end + _AROUND:.2f}"
    )


def phones(exp: Path) -> Html:
    if not (path := exp / "ali/phones.tsv").exists():
        return join([])
    rows = read_tsv(path)
    rare = [row["phone"] for row in rows if int(row["count"]) < _RARE]
    note = f" Heard fewer than {_RARE} times, and so poorly learnt or perhaps typing errors: {' '.join(rare)}"
    header = ["phone", "times heard", "median ms", "middle 80%, from", "to"]
    return join([
        tag("p", "As aligned in the training speech.", note * bool(rare)),
        table(header, (list(row.values()) for row in rows)),
    ])  # fmt: skip
