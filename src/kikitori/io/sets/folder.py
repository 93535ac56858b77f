"""A folder of recordings and transcripts of any kind, or one such file: which transcript is used for each recording."""

import dataclasses
import glob
import logging
import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from kikitori.base.errors import KikitoriError, counted, examples
from kikitori.base.options import DataOptions
from kikitori.io.annotations import ANNOTATION_SUFFIXES, FORMAT_NAMES, plain_suffix
from kikitori.io.annotations.other_formats import NoTranscript
from kikitori.io.audio import AUDIO_SUFFIXES, may_be_audio
from kikitori.io.sets.assembly import SourceSet, as_set
from kikitori.io.sets.files import PLAIN_SUFFIXES, TABLE_SUFFIXES, TEXT_SUFFIXES, files_below, stem_of
from kikitori.io.sets.recordings import RecordingIndex
from kikitori.io.sets.tables import FILE_COLUMNS, TEXT_COLUMNS, is_timed_table, read_transcript_table
from kikitori.io.sets.transcripts import Transcription, from_table, read_plain, read_timed, untranscribed

log = logging.getLogger(__name__)

_PREFERRED = (*FORMAT_NAMES.values(), "timed text", "table", "text")  # of transcripts that have the same words
_DRAFTS = "%s: passed over %s that nobody has checked. To accept a draft, correct it or delete its [draft] tag."


class FolderReader:
    """For the arguments, see `read_source`."""

    def __init__(
        self, source: Path, options: DataOptions, problems: list[str], transcribed: bool, heard: bool, drafts: bool
    ) -> None:
        self._source = source = Path(os.path.normpath(source))
        self._options = options
        self._problems = problems
        self._transcribed = transcribed
        self._heard = heard
        self._drafts = drafts
        self._root = source if source.is_dir() else source.parent
        self._source_is_text = not source.is_dir() and plain_suffix(source) in TEXT_SUFFIXES
        self._audio, self._texts = self._list_files()
        self._suffixes = {path: ".txt" if is_timed_table(path) else plain_suffix(path) for path in self._texts}
        self._recordings = RecordingIndex(self._root, self._audio, self._texts)
        self._with_text_beside = self._recordings_beside({*PLAIN_SUFFIXES, *ANNOTATION_SUFFIXES} - {".json"})
        self._unused: dict[Path, str] = {}  # with the reason
        self._lone: list[str] = []  # names of texts without a recording, such as a README
        self._unreadable: set[Path] = set()  # recordings whose transcript is among the problems
        self._inputs = set(self._audio)

    def read(self) -> SourceSet:
        by_recording = defaultdict(list)
        linked = set()
        for transcription in (*self._annotation_files(), *self._text_files(), *self._tables()):
            by_recording[transcription.recording].append(transcription)
            linked |= {transcription.recording, *transcription.other_media}
            self._inputs.add(transcription.path)
        if not (by_recording or self._audio or self._problems or self._unused):
            raise KikitoriError(f"{self._source} has neither a wav.scp nor any recordings. Check the path.")
        if self._lone and self._transcribed and self._source.is_dir():
            count = counted(len(self._lone), "text file")
            log.info("%s: no recording for %s: %s.", self._source, count, examples(sorted(self._lone)))
        chosen = list(filter(None, map(self._choose, by_recording.values())))
        if drafts := sum(transcription.drafts for transcription in chosen):
            log.info(_DRAFTS, self._source, counted(drafts, "draft"))
        chosen += self._without_transcript([path for path in self._audio if path not in linked], chosen)
        data = as_set(self._root, chosen, self._unused, self._transcribed, self._problems)
        return dataclasses.replace(data, inputs=frozenset(path.absolute() for path in self._inputs | linked))

    def _list_files(self) -> tuple[list[Path], list[Path]]:
        """The recordings and the texts."""
        source, suffix = self._source, plain_suffix(self._source)
        if not (source.is_dir() or self._source_is_text or self._transcribed or self._drafts or self._options.tier):
            return [source], []
        files = files_below(self._root if self._source_is_text and suffix in TABLE_SUFFIXES else source)
        audio = [path for path in files if plain_suffix(path) not in TEXT_SUFFIXES]
        texts = [path for path in files if plain_suffix(path) in TEXT_SUFFIXES]
        if source.is_dir():
            return audio, texts
        if not self._source_is_text:
            return [source], [
                path for path in texts if plain_suffix(path) not in TABLE_SUFFIXES or is_timed_table(path)
            ]
        if suffix == ".eaf":  # its media may have any name
            audio = [path for path in sorted(self._root.iterdir()) if path.suffix.lower() in AUDIO_SUFFIXES]
        return audio, [source]

    def _texts_with(self, suffixes: Collection[str]) -> list[Path]:
        return [path for path in self._texts if self._suffixes[path] in suffixes]

    def _recordings_beside(self, suffixes: Collection[str]) -> set[Path]:
        return set(filter(None, map(self._recordings.beside, self._texts_with(suffixes))))

    def _annotation_files(self) -> Iterator[Transcription]:
        with_text_file = self._recordings_beside(PLAIN_SUFFIXES)
        for path in self._texts_with(ANNOTATION_SUFFIXES):
            beside = self._recordings.beside(path)
            if plain_suffix(path) == ".json" and self._heard and not self._recordings.has_name(stem_of(path).name):
                continue
            with self._noting_errors(path, beside, needed=self._drafts or beside not in with_text_file):
                options, with_drafts = self._options, self._drafts or not self._transcribed
                transcription = read_timed(path, self._recordings, options.tier, options.encoding, with_drafts)
                if transcription.recording != path or not self._heard:
                    yield transcription
                elif self._audio and with_text_file.issuperset(self._audio):
                    self._lone.append(path.name)
                elif self._source.is_dir() or self._source_is_text:
                    self._unused[path] = f"{path}: its recording is not there; put it beside this file"
                    self._inputs.add(path)

    def _text_files(self) -> Iterator[Transcription]:
        encoding = self._options.encoding if self._transcribed else "latin-1"  # the words are not used then
        for path in self._texts_with(PLAIN_SUFFIXES):
            recording = self._recordings.of_transcript(path)
            if recording in self._with_text_beside:
                recording = self._recordings.beside(path)
            if not recording and (self._heard or self._audio):
                self._lone.append(path.name)
            else:
                with self._noting_errors(path, recording, needed=True):
                    yield read_plain(path, recording or path, encoding)

    def _tables(self) -> Iterator[Transcription]:
        by_folder = defaultdict(list)
        needed = self._source_is_text or not self._with_text_beside.issuperset(self._audio)
        for path in self._texts_with(TABLE_SUFFIXES):
            with self._noting_errors(path, None, needed):
                if rows := read_transcript_table(
                    path, self._options.encoding, self._problems, self._recordings.has_name
                ):
                    by_folder[path.parent].append((path, rows))
                    self._inputs.add(path)
                elif self._source_is_text:
                    raise KikitoriError(
                        f"{path} has no transcripts. Its first row must name a column of files "
                        f"({', '.join(FILE_COLUMNS[:3])}) and one of text ({', '.join(TEXT_COLUMNS[:4])})."
                    )
        for tables in by_folder.values():
            if len(tables) == 1:
                yield from from_table(*tables[0], self._recordings)
            elif self._transcribed:
                names = examples([path.name for path, _ in tables], 8)
                raise KikitoriError(f"{self._source} has several tables of transcripts: {names}. Give one as the set.")

    @contextmanager
    def _noting_errors(self, path: Path, recording: Path | None, needed: bool) -> Iterator[None]:
        """A file that cannot be read is a problem, unless the set can do without it."""
        try:
            yield
        except KikitoriError as error:
            self._inputs.add(path)
            if isinstance(error, NoTranscript) and not self._source_is_text:
                return
            is_wanted = self._drafts and plain_suffix(path) in ANNOTATION_SUFFIXES
            if needed and (self._transcribed or self._source_is_text or is_wanted):
                self._problems.append(str(error))
                self._unreadable.update([recording] if recording else self._audio)
            elif plain_suffix(path) not in PLAIN_SUFFIXES:
                log.warning("%s is not used. %s", path.name, error)

    def _choose(self, candidates: list[Transcription]) -> Transcription | None:
        """Among the transcripts of one recording. A text file goes first where they differ, unless --tier is given."""
        recording = candidates[0].recording
        candidates.sort(key=lambda text: _PREFERRED.index(text.kind))
        if self._drafts and not self._transcribed and candidates[0].speech_tiers:
            return candidates[0]
        plain = [text for text in candidates if text.kind == "text"]
        if plain and (ours := [text for text in candidates if text.is_alignment and len(text.passages) == 1]):
            # It was made from the text file, which has the lines and the tags, and may have been changed since.
            earlier = max((text.passages[0].earlier for text in ours), key=len)
            candidates = [text for text in candidates if text not in ours]
            plain[0].passages[0] = plain[0].passages[0]._replace(earlier=earlier)
            if ours[0].path.parent == recording.parent and len(candidates) == 1:
                return dataclasses.replace(ours[0], passages=plain[0].passages)
        if any(text.path.parent == recording.parent for text in candidates):  # one elsewhere may be an earlier result
            candidates = [text for text in candidates if text.kind == "table" or text.path.parent == recording.parent]
        language = f".{self._options.language}".lower()
        in_language = [text for text in candidates if stem_of(text.path).suffix.lower().partition("-")[0] == language]
        candidates = [text for text in candidates if text.passages] or candidates
        candidates = in_language or [text for text in candidates if text.tiers and self._options.tier] or candidates
        text_files = [text for text in candidates if text.kind == "text"]
        if len(candidates) == 1 or len(set(map(_letters, candidates))) == 1:
            is_alignment = all(len(passage.words) == 1 for passage in candidates[0].passages)
            return text_files[0] if text_files and is_alignment else candidates[0]
        if not self._transcribed:
            return untranscribed(recording)
        conflict = f"{recording}: its transcripts {' and '.join(text.path.name for text in candidates)} differ"
        if len(set(map(_letters, text_files))) == 1:
            name = text_files[0].path.name
            log.warning("%s. Using %s; to use another, remove that, or give --tier.", conflict, name)
            return text_files[0]
        self._unused[recording] = f"{conflict}; remove the wrong one"
        return None

    def _without_transcript(self, paths: Sequence[Path], chosen: Sequence[Transcription]) -> list[Transcription]:
        if self._source_is_text:
            return []
        twins = {path for path in paths if self._recordings.at(path.with_suffix("")) != path}
        if twins:
            names = examples([path.name for path in sorted(twins)])
            log.warning("%s: passed over %s, for a recording of the same name in another format.", self._source, names)
        paths = [path for path in paths if path not in twins and path not in self._unreadable]
        if not self._transcribed:
            return [untranscribed(path) for path in paths]
        table = next((text.path.name for text in chosen if text.kind == "table"), "")
        for path in paths:
            self._unused[path] = f"{path}: there is no transcript " + (
                f"of it in {table} (to use only what that lists, give it as the set)"
                if table
                else f"{path.stem}.txt, .TextGrid, .eaf, .srt or .vtt beside it, nor a table"
            )
            pattern = f"{glob.escape(path.stem)}.*"
            if others := [other.name for other in sorted(path.parent.glob(pattern)) if not may_be_audio(other)]:
                self._unused[path] += f". {examples(others)} is in no format that is read as one; save it as .txt"
        return []


def _letters(transcription: Transcription) -> str:
    """Without the tags, case and punctuation in which two copies of one transcript may differ."""
    text = " ".join(word for passage in transcription.passages for word in passage.words)
    return re.sub(r"\[[^\[\]]*\]|<[^<>]*>|\W", "", text.casefold())
