"""Transcribing sets: read them, check that the results may be written, decode, and write them."""

import dataclasses
import logging
from collections.abc import Callable, Sequence
from pathlib import Path

from kikitori.api.outputs import as_ctm, as_file, as_json, by_recording, files_for_recordings
from kikitori.api.sets import Call, Done, Outcome, check_and_run, report_failures
from kikitori.api.tables import TABLE_FORMATS, WORD_COLUMNS, table_bytes, table_rows
from kikitori.api.transcribing import transcribe_all
from kikitori.base.errors import KikitoriError, counted
from kikitori.io.annotations import plain_suffix
from kikitori.io.files import as_bytes, write_bytes
from kikitori.io.ownership import OutputFolder, output_file
from kikitori.io.sets import SourceSet, read_source
from kikitori.prepare.joining import join_sets

log = logging.getLogger(__name__)

_FORMATS_OF_ONE_FILE = ("text", "ctm", "json", *TABLE_FORMATS)


def transcribe_set(call: Call, sources: Sequence[Path], format: str | None, output: Path | None) -> Outcome:
    """Without a `format` nothing is written, and without an `output` the result goes to standard output."""
    data = read_audio(call, sources)
    if data.annotations:
        files = counted(len(data.annotations), "annotation file")
        log.info("Transcribing the intervals of %s. For the whole of a recording, name the recording itself.", files)
    elan = [name for name, path in data.annotations.items() if plain_suffix(path) == ".eaf"]
    if empty := sum(len(tier.empty) for name in elan for tier in data.speech_tiers[name]):
        log.warning("Passed over %s. To fill them in, give --complete.", counted(empty, "empty annotation"))
    elif any(plain_suffix(path) in (".eaf", ".textgrid") for path in data.annotations.values()):
        log.info("Empty intervals are passed over. To draft what has no text yet, give --complete.")
    write = _writer(call, data, format, output) if format else None
    with call.working(data.utterances, "transcribing") as (jobs, scratch):
        done, checked = check_and_run(transcribe_all, call.system, data, jobs, scratch)
    if write:
        write(done)
    return Outcome(done, checked.data.skipped)


def read_audio(call: Call, sources: Sequence[Path], drafts: bool = False) -> SourceSet:
    """With `drafts`, a recording that is named by itself also has its annotation file."""
    call.system.check_transcribes()
    data = join_sets(
        {source: read_source(source, call.options, transcribed=False, drafts=drafts) for source in sources}
    )
    if not data.utterances:
        report_failures(data.skipped, 0)
        raise KikitoriError("There is no audio to transcribe. Check wav.scp and segments.")
    return as_one_speaker(data) if call.same_speaker else data


def as_one_speaker(data: SourceSet) -> SourceSet:
    return dataclasses.replace(data, utterances=[dataclasses.replace(u, speaker="all") for u in data.utterances])


def names_folder(output: Path | None) -> bool:
    return output is not None and (output.is_dir() or not (output.suffix or output.exists()))


def _writer(call: Call, data: SourceSet, format: str, output: Path | None) -> Callable[[Done], None]:
    """Checks where the results are to go, and returns what writes them there."""
    recordings = {utterance.clip.recording for utterance in data.utterances}

    def content(done: Done, path: Path | None) -> bytes:
        if format == "text":
            return as_bytes(f"{utterance.key} {transcript.text}".rstrip() for utterance, transcript in done)
        if format in TABLE_FORMATS:
            return table_bytes(table_rows(done, aligned=False), WORD_COLUMNS, format)
        if format in _FORMATS_OF_ONE_FILE:
            return as_bytes(as_ctm(done, "words", data.sides) if format == "ctm" else [as_json(done)])
        return as_file(done, format, data, call.options.encoding, path, aligned=False)

    if format in _FORMATS_OF_ONE_FILE or (len(recordings) == 1 and not names_folder(output)):
        write = output_file(output, call.inputs(data), call.overwrite)
        return lambda done: write(content(done, output)) if done else None
    if output is None or output.is_file():
        raise KikitoriError(f"--format {format} writes a file for each recording. Name a folder with --output.")
    paths, purposes = files_for_recordings(data, dict.fromkeys(recordings, format), output)
    folder = OutputFolder(output, purposes, call.inputs(data), call.overwrite)

    def write_each(done: Done) -> None:
        with folder.writing() as place:
            for recording, results in by_recording(done).items():
                write_bytes(place(paths[recording]), content(results, paths[recording]))

    return write_each
