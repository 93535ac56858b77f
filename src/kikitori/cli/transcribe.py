"""`kikitori transcribe`."""

import argparse
import contextlib
import dataclasses
import logging
import os
import sys
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from kikitori.api.new_graphs import build_graphs, use_vocabulary
from kikitori.api.outputs import as_ctm, as_file, as_json, by_recording, path_in, refuse_to_replace
from kikitori.api.sets import open_system, process, report_failures, working
from kikitori.api.transcribing import transcribe_all
from kikitori.base.errors import KikitoriError, counted
from kikitori.cli.arguments import data_options
from kikitori.driver.console import write_output
from kikitori.io.datadir import DataDir, data_dir_of
from kikitori.io.files import atomic_file
from kikitori.io.sets import read_source
from kikitori.io.sets.files import as_id
from kikitori.kernels.precompiling import compile_ahead
from kikitori.lang.new_words import report_guesses

log = logging.getLogger(__name__)


def run(arguments: argparse.Namespace) -> None:
    options, format, output = data_options(arguments), arguments.format, arguments.output
    system = open_system(arguments.model, options, arguments.room)
    sets = [read_source(Path(source), options, transcribed=False) for source in dict.fromkeys(arguments.audio)]
    data = _joined(sets, arguments.same_speaker)
    if not data.utterances:
        report_failures(data.skipped, 0)
        raise KikitoriError("There is no audio to transcribe. Check wav.scp and segments.")
    if data.annotations:
        files = counted(len(data.annotations), "annotation file")
        log.info("Transcribing the intervals of %s. For the whole of a recording, name the recording itself.", files)
    paths = {} if format in ("text", "ctm", "json") else _paths(data, format, output)
    refuse_to_replace(
        [output] if output and not paths else filter(None, paths.values()), data, arguments.overwrite or not paths
    )

    new_graph = bool(options.lm or options.lexicon or arguments.vocabulary)
    compile_ahead("transcribing", arguments.nj)
    with working(data.utterances, arguments.nj, logged=new_graph) as (jobs, scratch):  # kaldilm prints as it works
        if arguments.vocabulary:
            use_vocabulary(system, Path(arguments.vocabulary), options.encoding, jobs, scratch / "graphs")
        elif new_graph:
            build_graphs(system, Path(options.lm) if options.lm else None, options.encoding, jobs, scratch / "graphs")
            report_guesses(system.guesser, None)
        done, checked = process(transcribe_all, system, data, jobs, scratch)
    if format == "text":
        write_output(output, (f"{utterance.key} {own.text}".rstrip() for utterance, own in done))
    elif not paths:
        write_output(output, as_ctm(done, "words", data.sides) if format == "ctm" else [as_json(done)])
    for name, own in by_recording(done if paths else []).items():
        content = as_file(own, format, data.annotations.get(name), options.encoding, aligned=False)
        with atomic_file(path) if (path := paths[name]) else contextlib.nullcontext(sys.stdout.buffer) as file:
            file.write(content)
    report_failures(checked.data.skipped, len(done))


def _joined(sets: Sequence[DataDir], same_speaker: bool) -> DataDir:
    """Files of one name in different folders go by their paths."""
    counts = Counter(
        name for data in sets for name in {*data.transcripts, *(u.clip.recording for u in data.utterances)}
    )
    utterances, annotations = [], dict[str, Path]()
    for data in sets:
        for utterance in data.utterances:
            clip, original = utterance.clip, data.annotations.get(utterance.clip.recording)
            if counts[utterance.key] > 1 or counts[clip.recording] > 1:
                key, recording = as_id(utterance.where), as_id(utterance.where if clip.end is None else clip.source)
                utterance = dataclasses.replace(
                    utterance, key=key, speaker=recording, clip=clip._replace(recording=recording)
                )
            annotations |= {utterance.clip.recording: original} if original else {}
            utterances.append(dataclasses.replace(utterance, speaker="speaker") if same_speaker else utterance)
    tables = {name: {k: v for data in sets for k, v in getattr(data, name).items()} for name in ("skipped", "sides")}
    return dataclasses.replace(data_dir_of(utterances), annotations=annotations, **tables)  # type: ignore[arg-type]


def _paths(data: DataDir, format: str, output: Path | None) -> dict[str, Path | None]:
    """A file for each recording. That of a single one may be named, or go to standard output."""
    names = list(dict.fromkeys(utterance.clip.recording for utterance in data.utterances))
    if len(names) == 1 and not (output and (output.is_dir() or not output.suffix)):
        return {names[0]: output}
    if output is None or output.is_file():
        raise KikitoriError(f"--format {format} writes a file for each recording. Name a folder with --output.")
    shared = (
        os.path.commonpath([Path(name).parent for name in names if name.startswith("/")] or [Path("/")]).rstrip("/")
        + "/"
    )
    return {name: path_in(output, name.removeprefix(shared), format) for name in names}
