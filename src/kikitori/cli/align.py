"""`kikitori align`."""

import argparse
import functools
import logging
from pathlib import Path

from kikitori.api.aligning import align_all, why_not_aligned
from kikitori.api.outputs import as_ctm, as_file, by_recording, path_in, refuse_to_replace
from kikitori.api.sets import open_system, process, report_failures, working
from kikitori.base.errors import counted
from kikitori.cli.arguments import data_options
from kikitori.io.annotations import plain_suffix
from kikitori.io.files import atomic_file, write_lines
from kikitori.io.problems import ProblemRow, describe_problems, write_problems
from kikitori.io.sets import read_source
from kikitori.kernels.precompiling import compile_ahead
from kikitori.lang.new_words import report_guesses

log = logging.getLogger(__name__)


def run(arguments: argparse.Namespace) -> None:
    options, out = data_options(arguments), arguments.out
    system, data = open_system(arguments.model, options, arguments.room), read_source(Path(arguments.data), options)
    from_elan = {name for name, path in data.annotations.items() if plain_suffix(path) == ".eaf"}
    formats = {
        name: arguments.format or ("eaf" if name in from_elan else "textgrid")
        for name in {u.clip.recording for u in data.utterances}
    }
    if arguments.format == "ctm":
        paths = {tier: out / f"{tier}.ctm" for tier in ("words", "phones")}
    else:
        paths = {name: path_in(out, name, format) for name, format in formats.items()}
    refuse_to_replace(paths.values(), data, arguments.overwrite)

    compile_ahead("aligning", arguments.nj)
    with working(data.utterances, arguments.nj) as (jobs, scratch):
        out.mkdir(parents=True, exist_ok=True)
        done, checked = process(functools.partial(align_all, lists=out), system, data, jobs, scratch)
    report_guesses(system.guesser, out / "guessed.txt")
    unfit = {u.key: f"{u.where}: {u.key}: {reason}" for u, own in done if (reason := why_not_aligned(own))}
    if arguments.format == "ctm":
        for tier, path in paths.items():
            write_lines(path, as_ctm(done, tier, data.sides))
    else:
        for name, own in by_recording(done).items():
            content = as_file(own, formats[name], data.annotations.get(name), options.encoding, aligned=True)
            with atomic_file(paths[name]) as file:
                file.write(content)

    rows = [ProblemRow(u.clip.recording, p.start, p.end, p.kind, p.text) for u, own in done for p in own.problems]
    silent = [ProblemRow.of_whole(own, "silent") for own in checked.silent]
    write_problems(out / "problems.tsv", [*rows, *silent], replacing=formats)
    log.info("Aligned %s into %s.", counted(len(done) - len(unfit), "utterance"), out)
    if rows:
        log.warning("%s", describe_problems(rows, out / "problems.tsv"))
    report_failures(checked.data.skipped | unfit, len(done) - len(unfit))
