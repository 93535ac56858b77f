"""`kikitori transcribe`: read the audio's sets, check that the results may be written, decode, and write them."""

import argparse
import dataclasses
import logging
from collections.abc import Callable
from pathlib import Path

from kikitori.api.new_graphs import build_graphs, use_vocabulary
from kikitori.api.outputs import as_ctm, as_file, as_json, by_recording, files_for_recordings
from kikitori.api.sets import Done, check_and_run, open_system, report_failures, working
from kikitori.api.transcribing import transcribe_all
from kikitori.base.errors import KikitoriError, counted
from kikitori.cli.arguments import data_options, given_files
from kikitori.io.files import as_bytes, write_bytes
from kikitori.io.ownership import OutputFolder, output_file
from kikitori.io.sets import SourceSet, read_source
from kikitori.kernels.precompiling import compile_ahead
from kikitori.lang.new_words import report_guesses
from kikitori.prepare.joining import join_sets

log = logging.getLogger(__name__)

_FORMATS_OF_ONE_FILE = ("text", "ctm", "json")


def run(arguments: argparse.Namespace) -> None:
    options = data_options(arguments)
    system = open_system(arguments.model, options, arguments.room)
    system.check_transcribes()
    data = join_sets({source: read_source(source, options, transcribed=False) for source in map(Path, arguments.audio)})
    if arguments.same_speaker:
        data = dataclasses.replace(data, utterances=[dataclasses.replace(u, speaker="all") for u in data.utterances])
    if not data.utterances:
        report_failures(data.skipped, 0)
        raise KikitoriError("There is no audio to transcribe. Check wav.scp and segments.")
    if data.annotations:
        files = counted(len(data.annotations), "annotation file")
        log.info("Transcribing the intervals of %s. For the whole of a recording, name the recording itself.", files)
    write = _writer(arguments, data, [*data.inputs, *system.files, *given_files(arguments)], options.encoding)

    new_graph = bool(options.lm or options.lexicon or arguments.vocabulary)
    compile_ahead("transcribing", arguments.nj)
    with working(data.utterances, arguments.nj, logged=new_graph) as (jobs, scratch):  # kaldilm prints as it works
        if arguments.vocabulary:
            use_vocabulary(system, Path(arguments.vocabulary), options.encoding, jobs, scratch / "graphs")
        elif new_graph:
            build_graphs(system, Path(options.lm) if options.lm else None, options.encoding, jobs, scratch / "graphs")
            report_guesses(system.guesser, None)
        done, checked = check_and_run(transcribe_all, system, data, jobs, scratch)
    write(done)
    report_failures(checked.data.skipped, len(done))


def _writer(
    arguments: argparse.Namespace, data: SourceSet, inputs: list[Path], encoding: str
) -> Callable[[Done], None]:
    """Checks where the results are to go, and returns what writes them there."""
    format, output = arguments.format, arguments.output
    recordings = {utterance.clip.recording for utterance in data.utterances}

    def content(done: Done) -> bytes:
        if format == "text":
            return as_bytes(f"{utterance.key} {transcript.text}".rstrip() for utterance, transcript in done)
        if format in _FORMATS_OF_ONE_FILE:
            return as_bytes(as_ctm(done, "words", data.sides) if format == "ctm" else [as_json(done)])
        return as_file(done, format, data.annotations.get(done[0][0].clip.recording), encoding, aligned=False)

    names_folder = output and (output.is_dir() or not (output.suffix or output.exists()))
    if format in _FORMATS_OF_ONE_FILE or (len(recordings) == 1 and not names_folder):
        write = output_file(output, inputs, arguments.overwrite)
        return lambda done: write(content(done)) if done else None
    if output is None or output.is_file():
        raise KikitoriError(f"--format {format} writes a file for each recording. Name a folder with --output.")
    paths, purposes = files_for_recordings(data, dict.fromkeys(recordings, format), output)
    folder = OutputFolder(output, purposes, inputs, arguments.overwrite)

    def write_each(done: Done) -> None:
        with folder.writing() as place:
            for recording, results in by_recording(done).items():
                write_bytes(place(paths[recording]), content(results))

    return write_each
