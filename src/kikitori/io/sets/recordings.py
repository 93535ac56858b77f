"""Which recording a transcript, a row of a table or a link in an ELAN file means.

A recording is first looked for in the place that is named. Sets get moved, and transcripts are often kept apart from
the sound, so a recording of the same name in another folder may count too. It does so only if it is the only one, and
if nothing in the two paths says that it is another: anna/001 never means bob/001.
"""

import filecmp
import functools
import os
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path, PureWindowsPath

from kikitori.io.annotations import plain_suffix
from kikitori.io.audio import AUDIO_SUFFIXES, may_be_audio
from kikitori.io.sets.files import TABLE_SUFFIXES, loose_name, stem_of

# Such a folder says what kind of file it holds, and not whose speech that is.
_KIND_OF_FILE = re.compile(
    r"(audios?|wavs?|mp3s?|flacs?|clips|media|recordings|sounds?|videos?|data|texts?|txt|transcri\w+|annotations?|elan"
    r"|eafs?|textgrids?|labs?|labels|subtitles)([ _-]?files)?"
)


def plainness(recording: Path) -> int:
    """A sort key by format: WAV comes first, and films last."""
    return [*AUDIO_SUFFIXES, recording.suffix.lower()].index(recording.suffix.lower())


class RecordingIndex:
    """The recordings of a set. Of several with one name, such as a film and its sound, the plainest format is taken."""

    def __init__(self, root: Path, recordings: Collection[Path], texts: Collection[Path]) -> None:
        self._root = root
        self._real = functools.cache(os.path.realpath)
        self._folder_names = functools.cache(self._names_below_root)
        self._by_place: dict[tuple[str, str], list[Path]] = defaultdict(list)
        self._by_name: dict[str, list[Path]] = defaultdict(list)
        for path in sorted(recordings, key=plainness):
            self._by_place[self._place(path.with_suffix(""))].append(path)
            self._by_name[loose_name(path.stem)].append(path)
        self._recording_folders = self._all_folder_names(recordings)
        self._transcript_folders = self._all_folder_names(
            text for text in texts if plain_suffix(text) in TABLE_SUFFIXES or self.has_name(stem_of(text).name)
        )
        self._paired_folders = {text.parent for text in texts if self.beside(text)}

    def at(self, stem: Path) -> Path | None:
        """The recording that has this path but for its suffix."""
        found = self._by_place.get(self._place(stem), [])
        exact = [
            path for path in found if path.stem == stem.name and self._real(path.parent) == self._real(stem.parent)
        ]
        return next(iter(exact or found), None)

    def has_name(self, link: str) -> bool:
        """Whether any folder has a recording of that name."""
        return loose_name(_without_suffix(Path(PureWindowsPath(link).name)).name) in self._by_name

    def beside(self, text: Path) -> Path | None:
        """talk.txt, talk.wav.txt and talk.en.srt all belong to a talk.wav beside them."""
        stem = stem_of(text)
        tagged = stem.suffix.lower() in AUDIO_SUFFIXES or plain_suffix(text) in (".srt", ".vtt", ".ass", ".ssa")
        return self.at(stem) or (self.at(stem.with_suffix("")) if tagged and stem.suffix else None)

    def of_transcript(self, text: Path) -> Path | None:
        """By the name of the transcript's file."""
        return self.beside(text) or self._apart(stem_of(text), text.parent in self._paired_folders)

    def of_annotation(self, path: Path, links: Sequence[str]) -> list[Path]:
        """The media of an annotation file, the plainest first. The links of an ELAN file go before its name."""
        found: dict[str, Path] = {}  # by file name, since each medium has a relative and an absolute link
        for find in (self._named, self._moved):
            for link in links:
                name = PureWindowsPath(link).name
                if name not in found and (recording := find(link, path.parent)):
                    found[name] = recording
        if found:
            return sorted(dict.fromkeys(found.values()), key=plainness)
        is_linked = loose_name(stem_of(path).name) in {loose_name(PureWindowsPath(link).stem) for link in links}
        recording = self.beside(path) if is_linked else self.of_transcript(path)
        return [recording] if recording else []

    def of_rows(self, links: Collection[str], folder: Path) -> dict[str, Path]:
        """For the file names of a table in `folder`. A recording that is missing gets the path that the row names."""
        found = {link: recording for link in links if (recording := self._named(link, folder))}
        with_folder = {link for link in links if len(PureWindowsPath(link).parts) > 1}
        # Where some rows are found as they are written, the others are missing, and have not moved.
        paths_hold = not with_folder.isdisjoint(found)
        names_hold = not with_folder.issuperset(found)
        row_folders = self._all_folder_names(_path_of(link, folder) for link in with_folder)
        guesses = {}
        for link in set(links) - found.keys():
            if link not in with_folder:
                stem = _without_suffix(_path_of(link, folder))
                usual = (self.at(folder / name / stem.name) for name in ("clips", "wavs"))  # Common Voice, LJSpeech
                guesses[link] = next(filter(None, usual), None) or self._apart(stem, names_hold, row_folders)
            elif not paths_hold:
                guesses[link] = self._moved(link, folder)
        meanings = {(_without_suffix(_path_of(link, folder)), path) for link, path in (found | guesses).items()}
        claims = Counter(path for _, path in meanings)
        found |= {link: path for link, path in guesses.items() if path and claims[path] == 1}
        return {link: found.get(link) or _path_of(link, folder) for link in links}

    def _named(self, link: str, folder: Path) -> Path | None:
        """The file that the link names, maybe without a suffix, or converted since. It may lie outside the set."""
        path = _path_of(link, folder)
        stem = _without_suffix(path)
        if not (os.path.isfile(path) and may_be_audio(path)):  # noqa: PTH113 (a name may be too long for pathlib)
            return self.at(stem)
        listed = self._by_place.get(self._place(path.with_suffix("")), [])
        same = (other for other in listed if other.name == path.name and other.parent.samefile(path.parent))
        # An absolute link in a copy of a set still leads to the original.
        copies = (other for other in self._by_name.get(loose_name(path.stem), []) if _is_copy(other, path))
        return next(same, None) or next(copies, path)

    def _apart(self, stem: Path, paired: bool, more_folders: Collection[str] = ()) -> Path | None:
        """For a name without a folder, where the text lies apart from the sound.

        A folder's name counts if both recordings and transcripts lie under it: text/anna/001 then cannot be
        audio/bob/001. In a `paired` folder, which has other texts with their recordings, every name counts.
        """
        wanted = self._folder_names(stem.parent)

        def agrees(names: tuple[str, ...]) -> bool:
            return not any(
                paired
                or (name in self._recording_folders and (name in self._transcript_folders or name in more_folders))
                for name in set(wanted) ^ set(names)
            )

        candidates = self._by_name.get(loose_name(stem.name), [])
        return _only([path for path in candidates if agrees(self._folder_names(path.parent))])

    def _moved(self, link: str, folder: Path) -> Path | None:
        """For a link that leads nowhere, such as one from another machine. The two paths must end in the same way."""
        path = _path_of(link, folder)
        written = PureWindowsPath(link)
        if len(written.parts) == 1:
            wanted = self._folder_names(folder)
        elif os.path.isdir(path.parent):  # noqa: PTH112
            return None
        else:
            wanted = _telling_names(written.parent.parts[bool(written.anchor) :])

        def agrees(recording: Path) -> bool:
            names = self._folder_names(recording.parent)
            if not wanted or (names and all(a == b for a, b in zip(wanted[::-1], names[::-1], strict=False))):
                return True
            # Else the link's folder must have stood for the whole set, or for the folder that the text is in.
            if wanted[-1] in self._recording_folders or (names and recording.parent != folder):
                return False
            present_names = {loose_name(recording.absolute().parent.name), loose_name(self._root.absolute().name)}
            return bool(written.anchor) or len(written.parts) == 1 or loose_name(written.parent.name) in present_names

        found = list(filter(agrees, self._by_name.get(loose_name(_without_suffix(path).name), [])))
        here = set(self._folder_names(folder)) & self._recording_folders
        near = [recording for recording in found if here.issubset(self._folder_names(recording.parent))]
        return _only([recording for recording in near if recording.parent == folder] or near)

    def _place(self, stem: Path) -> tuple[str, str]:
        return loose_name(self._real(stem.parent)), loose_name(stem.name)

    def _names_below_root(self, folder: Path) -> tuple[str, ...]:
        return _telling_names(Path(os.path.relpath(folder, self._root)).parts)

    def _all_folder_names(self, paths: Iterable[Path]) -> set[str]:
        return {name for path in paths for name in self._folder_names(path.parent)}


def _telling_names(folders: Iterable[str]) -> tuple[str, ...]:
    """Those that may tell two recordings of one name apart."""
    return tuple(name for name in map(loose_name, folders) if name != ".." and not _KIND_OF_FILE.fullmatch(name))


def _path_of(link: str, folder: Path) -> Path:
    return Path(os.path.normpath(folder / link.replace("\\", "/").replace("\0", "")))


def _without_suffix(path: Path) -> Path:
    """LJ001.2 has none."""
    return path.with_suffix("") if path.suffix.lower() in AUDIO_SUFFIXES else path


def _only(recordings: Sequence[Path]) -> Path | None:
    """The first, if all are in one folder."""
    return recordings[0] if len({path.parent for path in recordings}) == 1 else None


def _is_copy(first: Path, second: Path) -> bool:
    try:
        return filecmp.cmp(first, second, shallow=False)
    except OSError:
        return False
