"""The files of a set that is no Kaldi data directory, and how their names find each other."""

import os
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path, PureWindowsPath

from kikitori.io.annotations import ANNOTATION_SUFFIXES, plain_suffix
from kikitori.io.audio import AUDIO_SUFFIXES, may_be_audio
from kikitori.io.datadir import has_table

PLAIN_SUFFIXES = (".lab", ".txt")
TABLE_SUFFIXES = (".csv", ".tsv", ".jsonl")
TEXT_SUFFIXES = (*PLAIN_SUFFIXES, *ANNOTATION_SUFFIXES, *TABLE_SUFFIXES)


def is_data_dir(source: Path) -> bool:
    return has_table(source, "wav.scp") or (has_table(source, "text") and not (source / "text").is_dir())


def files_below(source: Path) -> list[Path]:
    """The recordings and texts of a folder, also behind links; but no hidden ones, nor what a run has written there.

    Of a lone file: itself, and those beside it that have its name.
    """
    if not source.is_dir():
        name, beside = _loose(stem_of(source).name), sorted(source.parent.iterdir())
        found = [source, *(own for own in beside if own != source and _loose(own.name).startswith(f"{name}."))]
        return [path for path in found if path == source or plain_suffix(path) in TEXT_SUFFIXES or may_be_audio(path)]
    found, visited = [], set()
    for folder, subfolders, names in os.walk(source, followlinks=True):
        here = Path(folder)
        visited.add(here.resolve())
        hidden = {"__MACOSX", *(("data", "exp") if (here / "exp" / "run.conf").exists() else ())}
        subfolders[:] = sorted(
            name
            for name in subfolders
            if name[0] != "." and name not in hidden and (here / name).resolve() not in visited
        )
        found += [here / name for name in sorted(names) if name[0] != "."]
    return [path for path in found if plain_suffix(path) in TEXT_SUFFIXES or may_be_audio(path)]


def stem_of(path: Path) -> Path:
    """The path without its suffix, and any .gz after that."""
    return (path.with_suffix("") if path.suffix.lower() == ".gz" else path).with_suffix("")


def as_id(name: str) -> str:
    return "_".join(unicodedata.normalize("NFC", name.encode(errors="replace").decode()).split()) or "_"


def plainness(recording: Path) -> int:
    """WAV comes first, and films last."""
    return [*AUDIO_SUFFIXES, recording.suffix.lower()].index(recording.suffix.lower())


def _loose(name: object) -> str:
    """Systems differ in case and in Unicode form, and spreadsheets in white space."""
    return " ".join(unicodedata.normalize("NFC", str(name)).casefold().split())


class Recordings:
    """Of several with one name, such as a film and its sound, the one in the plainest format comes first."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._by_stem: dict[str, list[Path]] = defaultdict(list)
        self._by_name: dict[str, list[Path]] = defaultdict(list)
        for path in sorted(paths, key=plainness):
            self._by_stem[_loose(path.with_suffix(""))].append(path)
            self._by_name[_loose(path.stem)].append(path)

    def at(self, stem: Path) -> Path | None:
        """The recording that has this path but for its suffix."""
        found = self._by_stem.get(_loose(os.path.normpath(stem)), [])
        return next(iter([path for path in found if path.with_suffix("") == stem] or found), None)

    def named(self, stem: str) -> Path | None:
        """The recording of that name in any folder, if only one folder has one."""
        found = self._by_name.get(_loose(stem), [])
        return found[0] if len({path.parent for path in found}) == 1 else None

    def of_text(self, text: Path) -> Path | None:
        """talk.txt, talk.wav.txt and talk.en.srt all belong to a talk.wav beside them."""
        stem = stem_of(text)
        tagged = stem.suffix.lower() in AUDIO_SUFFIXES or plain_suffix(text) in (".srt", ".vtt")
        return self.at(stem) or (self.at(stem.with_suffix("")) if tagged and stem.suffix else None)

    def linked(self, link: str, folder: Path) -> Path | None:
        """What a table or an ELAN file in `folder` calls a recording, maybe on another machine, or with no suffix."""
        if not (name := PureWindowsPath(link).name):
            return None
        path = Path(os.path.normpath(folder / link.replace("\\", "/")))
        stem = name.rpartition(".")[0] if Path(name).suffix.lower() in AUDIO_SUFFIXES else name
        places = (path.parent, folder, folder / "clips", folder / "wavs")
        return next(filter(None, (self.at(place / stem) for place in places)), None) or self.named(stem)
