"""A folder of recordings and transcripts of any kind, or one such file: which transcript belongs to which recording."""

import dataclasses
import functools
import logging
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from kikitori.base.errors import KikitoriError, counted, examples
from kikitori.base.options import DataOptions
from kikitori.io.annotations import ANNOTATION_SUFFIXES, plain_suffix
from kikitori.io.audio import AUDIO_SUFFIXES
from kikitori.io.datadir import DataDir
from kikitori.io.sets.assembly import as_set
from kikitori.io.sets.files import (
    PLAIN_SUFFIXES,
    TABLE_SUFFIXES,
    TEXT_SUFFIXES,
    Recordings,
    as_id,
    files_below,
    stem_of,
)
from kikitori.io.sets.tables import FILE_COLUMNS, TEXT_COLUMNS, read_transcript_table
from kikitori.io.sets.transcripts import Transcription, from_table, read_plain, read_timed, untranscribed

log = logging.getLogger(__name__)

_PREFERRED = ("ELAN", "TextGrid", "WebVTT", "SubRip", "table", "text")  # of transcripts that have the same words


def read_folder(source: Path, options: DataOptions, problems: list[str], transcribed: bool, heard: bool) -> DataDir:
    return _Folder(Path(os.path.normpath(source)), options, problems, transcribed, heard).read()


class _Folder:
    def __init__(self, source: Path, options: DataOptions, problems: list[str], transcribed: bool, heard: bool) -> None:
        self._source, self._options, self._problems = source, options, problems
        self._transcribed, self._heard = transcribed, heard
        self._root = source if source.is_dir() else source.parent
        self._names_text = not source.is_dir() and plain_suffix(source) in TEXT_SUFFIXES
        alone = not (source.is_dir() or self._names_text or transcribed or options.tier)
        is_table = self._names_text and plain_suffix(source) in TABLE_SUFFIXES
        files = [source] if alone else files_below(self._root if is_table else source)
        self._audio = [path for path in files if plain_suffix(path) not in TEXT_SUFFIXES]
        self._texts = [path for path in files if plain_suffix(path) in TEXT_SUFFIXES]
        if self._names_text:
            self._texts = [source]
            if plain_suffix(source) == ".eaf":  # its media may have any name
                self._audio = [own for own in sorted(self._root.iterdir()) if own.suffix.lower() in AUDIO_SUFFIXES]
        elif not source.is_dir():
            self._audio = [source]
            self._texts = [path for path in self._texts if plain_suffix(path) not in TABLE_SUFFIXES]
        self._recordings = Recordings(self._audio)
        self._skipped: dict[str, str] = {}
        self._unreadable: set[Path | None] = set()  # recordings whose transcript is among the problems

    def read(self) -> DataDir:
        by_recording = defaultdict(list)
        for own in self._transcriptions():
            by_recording[own.recording].append(own)
        if not by_recording and not self._audio and not self._problems and not self._skipped:
            raise KikitoriError(f"{self._source} has neither a wav.scp nor any recordings. Check the path.")
        taken = {*by_recording, *(path for found in by_recording.values() for own in found for path in own.other_media)}
        chosen = list(filter(None, map(self._choose, by_recording.values())))
        chosen += self._without_transcript([path for path in self._audio if path not in taken], chosen)
        chosen.sort(key=lambda own: self._id(own.recording or own.path))
        return as_set(chosen, self._id, self._transcribed, self._skipped, self._problems)

    def _transcriptions(self) -> Iterator[Transcription]:
        lone, tables = [], defaultdict(list)
        beside = {self._recordings.of_text(p) for p in self._texts if plain_suffix(p) not in TABLE_SUFFIXES}
        with_plain = {self._recordings.of_text(p) for p in self._texts if plain_suffix(p) in PLAIN_SUFFIXES}
        for path in self._texts:
            suffix, recording = plain_suffix(path), self._recordings.of_text(path)
            if suffix in TABLE_SUFFIXES:
                is_recording = functools.partial(self._is_recording, path.parent)
                with self._noting(path, None, needed=self._names_text or not beside.issuperset(self._audio)):
                    if entries := read_transcript_table(path, self._options.encoding, self._problems, is_recording):
                        tables[path.parent].append((path, entries))
                    elif self._names_text:
                        raise KikitoriError(
                            f"{path} has no transcripts. Its first row must name a column of files "
                            f"({', '.join(FILE_COLUMNS[:3])}) and one of text ({', '.join(TEXT_COLUMNS[:4])})."
                        )
            elif suffix in ANNOTATION_SUFFIXES:
                with self._noting(path, recording, needed=not (recording and recording in with_plain)):
                    own = read_timed(path, self._recordings, self._options)
                    if own.recording or not self._heard:
                        yield dataclasses.replace(own, recording=own.recording or path)
                    elif self._audio and with_plain.issuperset(self._audio):
                        lone.append(path.name)
                    elif self._source.is_dir() or self._names_text:
                        self._skipped[self._id(path)] = f"{path}: its recording is not there; put it beside this file"
            else:
                elsewhere = self._recordings.named(stem_of(path).name)
                recording = recording or (elsewhere if elsewhere not in beside else None)
                if not recording and (self._heard or self._audio):
                    lone.append(path.name)
                else:
                    with self._noting(path, recording, needed=True):
                        yield read_plain(
                            path, recording or path, self._options.encoding if self._transcribed else "latin-1"
                        )
        for found in tables.values():
            if len(found) == 1:
                yield from from_table(*found[0], self._recordings)
            elif self._transcribed:
                names = examples([path.name for path, _ in found], 8)
                raise KikitoriError(f"{self._source} has several tables of transcripts: {names}. Give one as the set.")
        if lone and self._transcribed and self._source.is_dir():
            log.info("%s: no recording for %s: %s.", self._source, counted(len(lone), "text file"), examples(lone))

    def _is_recording(self, folder: Path, name: str) -> bool:
        return self._recordings.linked(name, folder) is not None

    @contextmanager
    def _noting(self, path: Path, recording: Path | None, needed: bool) -> Iterator[None]:
        """A file that cannot be read is a problem, unless the set can do without it."""
        try:
            yield
        except KikitoriError as error:
            if needed and (self._transcribed or self._names_text):
                self._problems.append(str(error))
                self._unreadable |= {recording} if recording else set(self._audio)
            elif plain_suffix(path) not in PLAIN_SUFFIXES:
                log.warning("%s is not used. %s", path.name, error)

    def _choose(self, found: list[Transcription]) -> Transcription | None:
        """Among the transcripts of one recording. A text file goes first where they differ, unless --tier is given."""
        found.sort(key=lambda own: _PREFERRED.index(own.kind))
        if any(own.recording and own.path.parent == own.recording.parent for own in found):  # not an earlier OUT
            found = [o for o in found if o.kind == "table" or (o.recording and o.path.parent == o.recording.parent)]
        language = f".{self._options.language}".lower()
        tagged = [own for own in found if stem_of(own.path).suffix.lower().partition("-")[0] == language]
        found = [own for own in found if own.stretches] or found
        found = tagged or [own for own in found if own.tiers and self._options.tier] or found
        plain = [own for own in found if own.kind == "text"]
        if len(found) == 1 or len(set(map(_letters, found))) == 1:
            by_words = all(len(own.words) == 1 for own in found[0].stretches)  # an earlier alignment, most likely
            return plain[0] if plain and by_words else found[0]
        both = f"{found[0].recording}: its transcripts {' and '.join(own.path.name for own in found)} differ"
        if len(set(map(_letters, plain))) == 1 and self._transcribed:
            log.warning("%s. Using %s; to use another, remove that, or give --tier.", both, plain[0].path.name)
            return plain[0]
        if not self._transcribed:
            return untranscribed(found[0].recording or found[0].path)
        self._skipped[self._id(found[0].recording or found[0].path)] = f"{both}; remove the wrong one"
        return None

    def _without_transcript(self, paths: Sequence[Path], chosen: Sequence[Transcription]) -> list[Transcription]:
        if self._names_text:
            return []
        twins = {path for path in paths if self._recordings.at(path.with_suffix("")) != path}
        if twins:
            names = examples([path.name for path in sorted(twins)])
            log.warning("%s: passed over %s, for a recording of the same name in another format.", self._source, names)
        paths = [path for path in paths if path not in twins and path not in self._unreadable]
        if not self._transcribed:
            return [untranscribed(path) for path in paths]
        for path in paths:
            table = next((own.path.name for own in chosen if own.kind == "table"), "")
            self._skipped[self._id(path)] = f"{path}: there is no transcript " + (
                f"of it in {table} (to use only what that lists, give it as the set)"
                if table
                else f"{path.stem}.txt, .TextGrid, .eaf, .srt or .vtt beside it, nor a table"
            )
        return []

    def _id(self, path: Path) -> str:
        inside = (
            Path(os.path.normpath(path)).is_relative_to(self._root) and ".." not in path.parts[len(self._root.parts) :]
        )
        relative = path.relative_to(self._root) if inside and path != self._root else Path(path.name)
        return "/".join(map(as_id, stem_of(relative).parts)) if relative.name else "_"


def _letters(transcription: Transcription) -> str:
    """Without the tags, case and punctuation in which two copies of one transcript may differ."""
    text = " ".join(word for stretch in transcription.stretches for word in stretch.words)
    return re.sub(r"\[[^\[\]]*\]|<[^<>]*>|\W", "", text.casefold())
