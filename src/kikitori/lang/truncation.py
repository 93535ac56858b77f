"""Telling a stored lexicon.txt that was cut short from one that a user has edited, which a checksum could not.

lexicon.json records landmarks: entries 1, 2, 4, 8 and so on, and the last one. A file was cut if it lacks the last
while those that it reaches are all in their places. An edit that removes or adds lines moves them.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from tokenize import TokenError

import numpy as np

from kikitori.base.errors import KikitoriError, counted
from kikitori.lang.entries import Pronunciation


def landmarks_of(entries: Sequence[Pronunciation]) -> dict[str, str]:
    """'word phone ...', by the entry's number from 1."""
    numbers = sorted({2**power for power in range(len(entries).bit_length())} | {len(entries)})
    return {str(number): " ".join([entries[number - 1].word, *entries[number - 1].phones]) for number in numbers}


def refuse_if_cut(path: Path, lines: Sequence[str], landmarks: Mapping[str, str] | None) -> None:
    """`lines` end in an empty one if the file ends in a line break. Earlier releases recorded no `landmarks`."""
    entries = list(filter(str.strip, lines))
    ends_inside_line = bool(lines[-1].strip())
    if landmarks is None:
        is_cut = _seems_cut(entries, ends_inside_line, path.parent / "graph")
    else:
        is_cut = _stops_before_last(entries, ends_inside_line, {int(key): text for key, text in landmarks.items()})
    if is_cut or not entries:
        raise KikitoriError(
            f"{path} is cut short, after {counted(len(entries), 'line')}. Copy the whole folder again, or run the "
            'stage that writes it.\nIf you shortened it on purpose, set "landmarks": {} in lexicon.json.'
        )


def _seems_cut(entries: Sequence[str], ends_inside_line: bool, graph: Path) -> bool:
    """Whether the graph has words that the entries lack, or the last line is unfinished.

    Some editors leave a line that was added at the end unfinished too, but that is seldom in alphabetical order.
    """
    words = [entry.split(None, 1)[0] for entry in entries]
    if ends_inside_line and (len(words) < 3 or words[-1] >= words[-2][: len(words[-1])]):
        return True
    return len(set(words)) < _words_of_graph(graph)


def _stops_before_last(entries: Sequence[str], ends_inside_line: bool, landmarks: Mapping[int, str]) -> bool:
    def word_and_phones(line: str) -> str:
        fields = line.split()
        return " ".join([fields[0], *fields[3:]])

    last = max(landmarks, default=0)
    whole_lines = len(entries) - ends_inside_line
    return (
        whole_lines < last
        and all(word_and_phones(entries[n - 1]) == text for n, text in landmarks.items() if n <= whole_lines)
        and landmarks[last] not in map(word_and_phones, reversed(entries))
    )


def _words_of_graph(folder: Path) -> int:
    """The highest number of a word in a model's decoding graph. A damaged graph is reported when it is used."""
    try:
        return int(np.load(folder / "arcs.npy", mmap_mode="r")["word"].max())
    except (OSError, ValueError, LookupError, EOFError, SyntaxError, TokenError):
        return 0
