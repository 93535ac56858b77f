"""`kikitori score`: the word errors of each hypothesis, and its boundary error where both sides have times."""

import argparse
import dataclasses
import logging
from pathlib import Path

from kikitori.base.errors import KikitoriError, examples
from kikitori.base.options import DataOptions
from kikitori.cli.arguments import data_options
from kikitori.io.alignments import ALIGNMENT_SUFFIXES
from kikitori.io.annotations import plain_suffix
from kikitori.lang.normaliser import Normaliser
from kikitori.lang.writing import Writing, is_unspaced
from kikitori.score.boundaries import compare_files
from kikitori.score.errors import sum_counts
from kikitori.score.matching import by_same_utterances, closest_words, read_text
from kikitori.score.results import MIN_UTTERANCES, Result, uncertainty
from kikitori.score.scoring import summary_lines, total_character_errors, utterance_errors

log = logging.getLogger(__name__)


def run(arguments: argparse.Namespace) -> None:
    options = data_options(arguments)
    reference, paths = arguments.reference, arguments.hypotheses
    only_boundaries = arguments.boundaries or arguments.phones or _holds(reference, (".wrd", ".phn"))
    if not only_boundaries:
        _print_word_errors(reference, paths, options, arguments.normalise)
    unit = "phones" if arguments.phones or reference.suffix.lower() == ".phn" else "words"
    tier = options.tier[0] if options.tier and only_boundaries else ""
    for path in paths:
        if only_boundaries or (_holds(reference, ALIGNMENT_SUFFIXES) and _holds(path, ALIGNMENT_SUFFIXES)):
            try:
                _print(path, len(paths), compare_files(reference, path, unit, tier, options.encoding).lines())
            except KikitoriError:
                if only_boundaries:  # otherwise the files need not have the times of words
                    raise


def _holds(path: Path, suffixes: tuple[str, ...]) -> bool:
    return any(plain_suffix(file) in suffixes for file in (path.rglob("*") if path.is_dir() else [path]))


def _print(path: Path, hypothesis_count: int, lines: list[str]) -> None:
    print("\n".join([f"{path}:", *lines] if hypothesis_count > 1 else lines))


def _print_word_errors(source: Path, paths: list[Path], options: DataOptions, normalise: bool) -> None:
    reference = read_text(source, options)
    systems = [read_text(path, dataclasses.replace(options, tier=()), is_hypothesis=True) for path in paths]
    if not any(reference.words.values()):
        raise KikitoriError(f"{source} has no words. Give 'utterance word word ...' on each line.")
    texts = [reference, *systems]
    hints = [word for text in texts for words in text.words.values() for word in words]
    normaliser = Normaliser(Writing(options.language, options.letters), hints=hints, scoring=True)
    normalise = normalise or bool(options.language or options.letters) or any(text.as_written for text in texts)
    if is_unspaced("".join(hints[:1000])):
        log.warning("In a script without spaces, word errors depend on how each side was cut into words. Go by %CER.")
    results = []
    summaries = []
    for number, (path, system) in enumerate(zip(paths, systems, strict=True)):
        pair = by_same_utterances(reference, system, path)
        references, hypotheses = closest_words(*pair, normaliser if normalise else None)
        if missing := sorted(references.keys() - hypotheses.keys()):
            log.warning("%s: no hypothesis for %s; the words count as deletions.", path, examples(missing))
        if extra := sorted(hypotheses.keys() - references.keys()):
            log.warning("%s: no reference for %s, so they are not scored.", path, examples(extra))
        errors = utterance_errors(references, hypotheses)
        results.append(Result(str(number), "", errors, characters=total_character_errors(references, hypotheses)))
        summaries.append(summary_lines(errors, hypotheses))
        if normalise:
            normaliser.report(source)
        elif any(word != normaliser.writing.plain(word) for word in set(hints)):
            fewer = sum_counts(utterance_errors(*closest_words(*pair, normaliser)).values()).errors
            if fewer < 0.8 * results[-1].counts.errors:
                log.warning("%s: many errors are of case, punctuation or tags alone. --normalise ignores those.", path)
    if any(result.utterances.keys() != results[0].utterances.keys() for result in results):
        raise KikitoriError("Some hypotheses are by utterance and some by recording. Score them one at a time.")
    for path, lines, result, bounds in zip(paths, summaries, results, uncertainty(results), strict=True):
        if bounds["wer_low"]:
            lines.append(f"95% interval: {bounds['wer_low']} to {bounds['wer_high']}")
            if result is not results[0]:
                lines.append(f"Against {paths[0]}: p = {bounds['p_0']}")
        else:
            lines.append(f"An interval or a test needs at least {MIN_UTTERANCES} utterances.")
        if result.characters:
            lines.append(result.characters.line("CER"))
        _print(path, len(paths), lines)
