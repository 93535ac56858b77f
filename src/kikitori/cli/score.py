"""`kikitori score`."""

import argparse
import contextlib
import dataclasses
import logging
from pathlib import Path

from kikitori.base.errors import KikitoriError, examples
from kikitori.base.options import DataOptions
from kikitori.cli.arguments import data_options
from kikitori.io.alignments import ALIGNMENT_SUFFIXES
from kikitori.io.annotations import plain_suffix
from kikitori.lang.normaliser import Normaliser
from kikitori.lang.writing import Writing
from kikitori.score.boundaries import compare_files
from kikitori.score.errors import sum_counts
from kikitori.score.matching import by_same_utterances, closest_words, read_text
from kikitori.score.results import Result, uncertainty
from kikitori.score.scoring import summary_lines, total_character_errors, utterance_errors

log = logging.getLogger(__name__)


def run(arguments: argparse.Namespace) -> None:
    options, reference, paths = data_options(arguments), arguments.reference, arguments.hypotheses
    asked = arguments.boundaries or arguments.phones or _holds(reference, (".wrd", ".phn"))
    if not asked:
        _word_errors(reference, paths, options, arguments.normalise)
    unit = "phones" if arguments.phones or reference.suffix.lower() == ".phn" else "words"
    for path in paths:
        if asked or all(_holds(own, ALIGNMENT_SUFFIXES) for own in (reference, path)):
            with contextlib.nullcontext() if asked else contextlib.suppress(KikitoriError):  # it may have no word times
                errors = compare_files(
                    reference, path, unit, "".join(options.tier[:1]) if asked else "", "", options.encoding
                )
                print("\n".join([f"{path}:"] * (len(paths) > 1) + errors.lines()))


def _holds(path: Path, suffixes: tuple[str, ...]) -> bool:
    return any(plain_suffix(own) in suffixes for own in (path.rglob("*") if path.is_dir() else [path]))


def _word_errors(source: Path, paths: list[Path], options: DataOptions, normalise: bool) -> None:
    reference = read_text(source, options)
    systems = [read_text(path, dataclasses.replace(options, tier=())) for path in paths]
    if not any(reference.words.values()):
        raise KikitoriError(f"{source} has no words. Give 'utterance word word ...' on each line.")
    hints = [word for text in (reference, *systems) for words in text.words.values() for word in words]
    normaliser = Normaliser(Writing(options.language, options.letters), hints=hints)
    normalise = (
        normalise or bool(options.language or options.letters) or any(t.as_written for t in (reference, *systems))
    )
    results, heard = [], []
    for number, (path, system) in enumerate(zip(paths, systems, strict=True)):
        pair = by_same_utterances(reference, system, path)
        references, hypotheses = closest_words(*pair, normaliser if normalise else None)
        if missing := sorted(references.keys() - hypotheses.keys()):
            log.warning("%s: no hypothesis for %s; the words count as deletions.", path, examples(missing))
        if extra := sorted(hypotheses.keys() - references.keys()):
            log.warning("%s: no reference for %s, so they are not scored.", path, examples(extra))
        results.append(
            Result(
                str(number),
                "",
                utterance_errors(references, hypotheses),
                characters=total_character_errors(references, hypotheses),
            )
        )
        heard.append(hypotheses)
        if normalise:
            normaliser.report(source)
        elif any(word != normaliser.writing.plain(word) for word in set(hints)):
            fewer = sum_counts(utterance_errors(*closest_words(*pair, normaliser)).values()).errors
            if fewer < 0.8 * results[-1].counts.errors:
                log.warning("%s: many errors are of case, punctuation or tags alone. --normalise ignores those.", path)
    if any(result.utterances.keys() != results[0].utterances.keys() for result in results):
        raise KikitoriError("Some hypotheses are by utterance and some by recording. Score them one at a time.")
    for path, hypotheses, result, more in zip(paths, heard, results, uncertainty(results), strict=True):
        lines = [
            *summary_lines(result.utterances, hypotheses),
            f"95% interval: {more['wer_low']} to {more['wer_high']}",
        ]
        if result is not results[0]:
            lines.append(f"Against {paths[0]}: p = {more['p_0']}")
        lines += [result.characters.line("CER")] if result.characters else []
        print("\n".join([f"{path}:", *lines] if len(results) > 1 else lines))
