"""readings.json of a set: for the utterances with a number or the like, every way in which it may have been spoken."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from kikitori.io.store import read_json, write_json

Slots = Sequence[Sequence[Sequence[str]]]  # for each token, its readings, each a sequence of words


def write_readings(folder: Path, readings: Mapping[str, Slots]) -> None:
    (folder / "readings.json").unlink(missing_ok=True)
    if readings:
        write_json(folder / "readings.json", "readings", {"utterances": dict(sorted(readings.items()))})


def read_readings(folder: Path) -> dict[str, Slots]:
    path = folder / "readings.json"
    return dict(read_json(path, "readings")["utterances"]) if path.exists() else {}
