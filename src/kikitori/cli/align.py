"""`kikitori align`: read the set, check that the results may be written, align, and write them."""

import argparse
import functools
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

from kikitori.api.aligning import align_all, why_not_aligned
from kikitori.api.outputs import as_ctm, as_file, by_recording, files_for_recordings
from kikitori.api.sets import Done, check_and_run, open_system, report_failures, working
from kikitori.base.errors import counted
from kikitori.cli.arguments import data_options, given_files
from kikitori.io.annotations import plain_suffix
from kikitori.io.files import listed, write_bytes, write_lines
from kikitori.io.ledger import Purpose
from kikitori.io.ownership import OutputFolder, result_of
from kikitori.io.problems import Row, describe_problems, silent_row, write_problems
from kikitori.io.sets import SourceSet, read_source
from kikitori.kernels.precompiling import compile_ahead
from kikitori.lang.new_words import Guesser, report_guesses
from kikitori.lang.spelling_table import spelling_lines

log = logging.getLogger(__name__)


def run(arguments: argparse.Namespace) -> None:
    options = data_options(arguments)
    system = open_system(arguments.model, options, arguments.room)
    data = read_source(Path(arguments.data), options)
    output = _Output(arguments, data, [*data.inputs, *system.files, *given_files(arguments)])

    compile_ahead("aligning", arguments.nj)
    with working(data.utterances, arguments.nj) as (jobs, scratch):
        align = functools.partial(align_all, list_unknown=output.list_unknown_words, list_spelling=output.list_spelling)
        done, checked = check_and_run(align, system, data, jobs, scratch)

    problems = [(u.clip.recording, problem) for u, transcript in done for problem in transcript.problems]
    output.list_guesses(system.guesser)
    output.write(done, [*problems, *map(silent_row, checked.silent)], options.encoding)

    unfit = {u.key: f"{u.where}: {u.key}: {reason}" for u, result in done if (reason := why_not_aligned(result))}
    log.info("Aligned %s into %s.", counted(len(done) - len(unfit), "utterance"), arguments.out)
    if problems:
        log.warning("%s", describe_problems(problems, output.problem_list))
    report_failures(checked.data.skipped | unfit, len(done) - len(unfit))


class _Output:
    """The files in OUT. Making this checks that they may be written."""

    def __init__(self, arguments: argparse.Namespace, data: SourceSet, inputs: list[Path]) -> None:
        source, out = Path(arguments.data), arguments.out
        recordings = {utterance.clip.recording for utterance in data.utterances}
        self._data = data
        self._formats = {recording: arguments.format or _usual_format(data, recording) for recording in recordings}
        self._of_set = result_of(str(source), out, source)
        self._is_ctm = arguments.format == "ctm"
        if self._is_ctm:
            self._paths = {tier: out / f"{tier}.ctm" for tier in ("words", "phones")}
            purposes = dict.fromkeys(self._paths.values(), self._of_set)
        else:
            self._paths, purposes = files_for_recordings(data, dict(sorted(self._formats.items())), out, source)
        self.problem_list = out / "problems.tsv"
        self._folder = OutputFolder(out, purposes | {self.problem_list: Purpose()}, inputs, arguments.overwrite)

    def list_unknown_words(self, words: Sequence[str]) -> str:
        with self._folder.writing_list("unknown.txt", self._of_set) as path:
            return listed(words, path)

    def list_spelling(self, table: Mapping[str, Sequence[str]]) -> None:
        with self._folder.writing_list("spelling.tsv", self._of_set) as path:
            write_lines(path, spelling_lines(table))
            log.info(
                "%s has the sounds that the letters were taken for. Correct a copy, and give it as --spelling.", path
            )

    def list_guesses(self, guesser: Guesser) -> None:
        with self._folder.writing_list("guessed.txt", self._of_set) as path:
            report_guesses(guesser, path)

    def write(self, done: Done, problems: Sequence[Row], encoding: str) -> None:
        with self._folder.writing() as place:
            if self._is_ctm:
                for tier, path in self._paths.items():
                    write_lines(place(path), as_ctm(done, tier, self._data.sides))
            else:
                for name, results in by_recording(done).items():
                    original = self._data.annotations.get(name)
                    content = as_file(results, self._formats[name], original, encoding, aligned=True)
                    write_bytes(place(self._paths[name]), content)
            # A recording that has no new result keeps its earlier file, and so the problems of that.
            renewed = self._formats if self._is_ctm else {*by_recording(done), *(name for name, _ in problems)}
            write_problems(place(self.problem_list), problems, replacing=renewed)


def _usual_format(data: SourceSet, recording: str) -> str:
    original = data.annotations.get(recording)
    return "eaf" if original and plain_suffix(original) == ".eaf" else "textgrid"
