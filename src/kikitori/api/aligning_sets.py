"""Aligning a set: read it, check that the results may be written, align, and write them."""

import functools
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

from kikitori.api.aligning import align_all, why_not_aligned
from kikitori.api.outputs import as_ctm, as_file, by_recording, files_for_recordings, usual_format
from kikitori.api.sets import Call, Done, Outcome, check_and_run
from kikitori.api.tables import PHONE_COLUMNS, TABLE_FORMATS, table_bytes, table_rows
from kikitori.base.errors import counted
from kikitori.io.files import listed, write_bytes, write_lines
from kikitori.io.ledger import Purpose
from kikitori.io.ownership import OutputFolder, result_of
from kikitori.io.problems import Row, describe_problems, silent_row, write_problems
from kikitori.io.sets import SourceSet, read_source
from kikitori.lang.new_words import Guesser, report_guesses
from kikitori.lang.spelling_table import spelling_lines

log = logging.getLogger(__name__)


def align_set(call: Call, source: Path, out: Path | None, format: str | None) -> Outcome:
    """Without `out`, nothing is written."""
    data = read_source(source, call.options)
    output = _Output(call, data, source, out, format) if out else None
    lists = {"list_unknown": output.list_unknown_words, "list_spelling": output.list_spelling} if output else {}
    with call.working(data.utterances, "aligning") as (jobs, scratch):
        align = functools.partial(align_all, **lists)  # type: ignore[arg-type]
        done, checked = check_and_run(align, call.system, data, jobs, scratch, retiming=True)

    unfit = {u.key: f"{u.where}: {u.key}: {reason}" for u, result in done if (reason := why_not_aligned(result))}
    if output:
        problems = [(u.clip.recording, problem) for u, transcript in done for problem in transcript.problems]
        output.list_guesses(call.system.guesser)
        output.write(done, [*problems, *map(silent_row, checked.silent)], call.options.encoding)
        log.info("Aligned %s into %s.", counted(len(done) - len(unfit), "utterance"), out)
        if problems:
            log.warning("%s", describe_problems(problems, output.problem_list))
    return Outcome(done, checked.data.skipped | unfit)


class _Output:
    """The files in OUT. Making this checks that they may be written."""

    def __init__(self, call: Call, data: SourceSet, source: Path, out: Path, format: str | None) -> None:
        recordings = {utterance.clip.recording for utterance in data.utterances}
        self._data, self._format = data, format
        self._formats = {recording: format or usual_format(data, recording, "textgrid") for recording in recordings}
        self._of_set = result_of(str(source), out, source)
        self._is_one_file = format in ("ctm", *TABLE_FORMATS)
        if self._is_one_file:
            self._paths = {
                name: out / f"{name}.{format}" for name in (("words", "phones") if format == "ctm" else ("alignment",))
            }
            purposes = dict.fromkeys(self._paths.values(), self._of_set)
        else:
            self._paths, purposes = files_for_recordings(data, dict(sorted(self._formats.items())), out, source)
        self.problem_list = out / "problems.tsv"
        self._folder = OutputFolder(out, purposes | {self.problem_list: Purpose()}, call.inputs(data), call.overwrite)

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
            if self._format == "ctm":
                for tier, path in self._paths.items():
                    write_lines(place(path), as_ctm(done, tier, self._data.sides))
            elif self._format in TABLE_FORMATS:
                table = table_bytes(table_rows(done, aligned=True), PHONE_COLUMNS, self._format)
                write_bytes(place(self._paths["alignment"]), table)
            else:
                for name, results in by_recording(done).items():
                    path = self._paths[name]
                    write_bytes(
                        place(path), as_file(results, self._formats[name], self._data, encoding, path, aligned=True)
                    )
            # A recording that has no new result keeps its earlier file, and so the problems of that.
            renewed = self._formats if self._is_one_file else {*by_recording(done), *(name for name, _ in problems)}
            write_problems(place(self.problem_list), problems, replacing=renewed)
