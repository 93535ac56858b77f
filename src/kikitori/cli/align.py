"""`kikitori align`: read the set, check that the results may be written, align, and write them."""

import argparse
import functools
import logging
from collections.abc import Sequence
from pathlib import Path

from kikitori.api.aligning import align_all, why_not_aligned
from kikitori.api.outputs import as_ctm, as_file, by_recording, files_for_recordings
from kikitori.api.sets import open_system, process, report_failures, working
from kikitori.base.errors import counted
from kikitori.cli.arguments import data_options, given_files
from kikitori.io.annotations import plain_suffix
from kikitori.io.files import listed, write_bytes, write_lines
from kikitori.io.ledger import Purpose
from kikitori.io.ownership import OutputFolder, result_of
from kikitori.io.problems import describe_problems, silent_row, write_problems
from kikitori.io.sets import SourceSet, read_source
from kikitori.kernels.precompiling import compile_ahead
from kikitori.lang.new_words import report_guesses

log = logging.getLogger(__name__)


def run(arguments: argparse.Namespace) -> None:
    options = data_options(arguments)
    source, out = Path(arguments.data), arguments.out
    system = open_system(arguments.model, options, arguments.room)
    data = read_source(source, options)

    formats = {u.clip.recording: arguments.format or _usual_format(data, u.clip.recording) for u in data.utterances}
    of_set = result_of(str(source), out, source)
    if arguments.format == "ctm":
        paths = {tier: out / f"{tier}.ctm" for tier in ("words", "phones")}
        purposes = dict.fromkeys(paths.values(), of_set)
    else:
        paths, purposes = files_for_recordings(data, formats, out, source)
    problem_list = out / "problems.tsv"
    inputs = [*data.inputs, *system.files, *given_files(arguments)]
    folder = OutputFolder(out, purposes | {problem_list: Purpose()}, inputs, arguments.overwrite)

    def list_unknown(words: Sequence[str]) -> str:
        with folder.writing_list("unknown.txt", of_set) as path:
            return listed(words, path)

    compile_ahead("aligning", arguments.nj)
    with working(data.utterances, arguments.nj) as (jobs, scratch):
        done, checked = process(functools.partial(align_all, list_unknown=list_unknown), system, data, jobs, scratch)

    with folder.writing_list("guessed.txt", of_set) as path:
        report_guesses(system.guesser, path)
    problems = [(u.clip.recording, problem) for u, transcript in done for problem in transcript.problems]
    with folder.writing() as place:
        if arguments.format == "ctm":
            for tier, path in paths.items():
                write_lines(place(path), as_ctm(done, tier, data.sides))
        else:
            for name, results in by_recording(done).items():
                content = as_file(results, formats[name], data.annotations.get(name), options.encoding, aligned=True)
                write_bytes(place(paths[name]), content)
        write_problems(place(problem_list), [*problems, *map(silent_row, checked.silent)], replacing=formats)

    unfit = {
        u.key: f"{u.where}: {u.key}: {reason}" for u, transcript in done if (reason := why_not_aligned(transcript))
    }
    log.info("Aligned %s into %s.", counted(len(done) - len(unfit), "utterance"), out)
    if problems:
        log.warning("%s", describe_problems(problems, problem_list))
    report_failures(checked.data.skipped | unfit, len(done) - len(unfit))


def _usual_format(data: SourceSet, recording: str) -> str:
    original = data.annotations.get(recording)
    return "eaf" if original and plain_suffix(original) == ".eaf" else "textgrid"
