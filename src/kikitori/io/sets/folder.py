"""A folder of recordings and transcripts of any kind, or one such file: which transcript belongs to which recording."""

import dataclasses
import functools
import logging
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from kikitori.errors import KikitoriError, counted, examples
from kikitori.io.annotations import ANNOTATION_SUFFIXES, plain_suffix
from kikitori.io.audio import Clip
from kikitori.io.datadir import DataDir, Utterance, data_dir_of, is_label_table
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
from kikitori.io.sets.transcripts import Stretch, Transcription, from_table, read_plain, read_timed
from kikitori.options import DataOptions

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
        files = files_below(self._root if self._names_text and plain_suffix(source) in TABLE_SUFFIXES else source)
        self._audio = [path for path in files if plain_suffix(path) not in TEXT_SUFFIXES]
        self._texts = [path for path in files if plain_suffix(path) in TEXT_SUFFIXES]
        if self._names_text:
            self._texts = [source]
        elif not source.is_dir():
            self._audio = [source]
            self._texts = [
                p for p in self._texts if plain_suffix(p) not in TABLE_SUFFIXES and (transcribed or options.tier)
            ]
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
        return self._as_set(sorted(chosen, key=lambda own: self._id(own.recording or own.path)))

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
            return _whole(found[0].recording or found[0].path)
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
            return [_whole(path) for path in paths]
        for path in paths:
            table = next((own.path.name for own in chosen if own.kind == "table"), "")
            self._skipped[self._id(path)] = f"{path}: there is no transcript " + (
                f"of it in {table}"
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

    def _as_set(self, chosen: Sequence[Transcription]) -> DataDir:
        utterances: dict[str, Utterance] = {}
        owners: dict[str, Path] = {}
        labels: dict[str, dict[str, str]] = defaultdict(dict)
        annotations = {}
        folders = {self._id(own.recording or own.path).partition("/")[0] for own in chosen}
        for own in chosen:
            path = own.recording or own.path
            name = self._id(path)
            if owners.setdefault(name, path) != path:
                self._problems.append(f"{path}: {owners[name].name} has the same id, {name}. Rename or remove one.")
                continue
            if own.tiers:
                annotations[name] = own.path
            if not own.stretches and self._transcribed:
                self._skipped[name] = f"{own.path}: it has no interval with text"
            # A table's one folder of clips is no speaker.
            fallback = name if own.kind == "table" and len(folders) == 1 else name.partition("/")[0]
            stretches = own.stretches or _whole(path).stretches * (not self._transcribed)
            for stretch, speaker in zip(stretches, [*own.speakers(name, fallback), fallback], strict=False):
                key = name if stretch.end is None else f"{name}-{round(1000 * stretch.start):08d}"
                if stretch.end is None and key in utterances:
                    first = utterances[key].where
                    self._problems.append(f"{stretch.where}: {path.name} is also at {first}. Keep one row.")
                    continue
                while key in utterances:
                    key += "+"
                if own.kind == "table" and not stretch.words and self._transcribed:
                    self._skipped[key] = f"{stretch.where}: the row has no text"
                    continue
                clip = Clip.of_file(path, name)._replace(start=stretch.start, end=stretch.end)
                utterances[key] = Utterance(key, as_id(speaker), stretch.words * self._transcribed, clip, stretch.where)
                for column, value in (stretch.labels or {}).items():
                    labels[re.sub(r"\W+", "_", column)][key] = as_id(value)
        data = data_dir_of(list(utterances.values()))
        skipped = {key + "+" * (key in utterances): reason for key, reason in self._skipped.items()}
        tables = dict(_label_table(name, values, data.speakers) for name, values in labels.items())
        tables = {name: table for name, table in tables.items() if is_label_table(name)}
        return dataclasses.replace(
            data, skipped=skipped, kind=_described(chosen), labels=tables, annotations=annotations
        )


def _whole(recording: Path) -> Transcription:
    return Transcription(recording, "text", recording, [Stretch((), str(recording))])


def _letters(transcription: Transcription) -> str:
    """Without the tags, case and punctuation in which two copies of one transcript may differ."""
    text = " ".join(word for stretch in transcription.stretches for word in stretch.words)
    return re.sub(r"\[[^\[\]]*\]|<[^<>]*>|\W", "", text.casefold())


def _label_table(name: str, values: dict[str, str], speakers: dict[str, str]) -> tuple[str, dict[str, str]]:
    """By speaker, if it never changes within one."""
    pairs = {(speakers[key], value) for key, value in values.items()}
    return (f"spk2{name}", dict(pairs)) if len(dict(pairs)) == len(pairs) else (f"utt2{name}", values)


def _described(chosen: Sequence[Transcription]) -> str:
    kinds = Counter(own.kind for own in chosen if own.kind != "table")
    tables = sorted({own.path.name for own in chosen if own.kind == "table"})
    parts = [counted(count, f"{kind} file") for kind, count in kinds.items()] + [f"the table {name}" for name in tables]
    tiers = list(dict.fromkeys(f'"{tier}"' for own in chosen for tier in own.tiers if tier))
    return f"recordings with {' and '.join(parts) or 'no transcripts'}" + (
        f" (tiers: {examples(tiers, 6)})" if tiers else ""
    )
