"""`kikitori score`."""

import argparse
import logging
from pathlib import Path

from kikitori.errors import KikitoriError, examples
from kikitori.io.ctm import read_ctm
from kikitori.io.folder import read_source
from kikitori.io.text import read_transcripts
from kikitori.lang.letters import plain_word
from kikitori.score.results import Result, uncertainty
from kikitori.score.scoring import summary_lines, utterance_errors

log = logging.getLogger(__name__)


def run(arguments: argparse.Namespace) -> None:
    encoding = arguments.encoding or ""
    references, systems = _read(arguments.reference, encoding), [_read(path, encoding) for path in arguments.hypotheses]
    if not any(references.values()):
        raise KikitoriError(f"{arguments.reference} has no words. Give 'utterance word word ...' on each line.")
    if arguments.normalise:
        references, *systems = (
            {key: [own for word in words if (own := plain_word(word))] for key, words in texts.items()}
            for texts in (references, *systems)
        )
    results = [Result(str(n), "", utterance_errors(references, own)) for n, own in enumerate(systems)]
    for path, hypotheses, result, more in zip(
        arguments.hypotheses, systems, results, uncertainty(results), strict=True
    ):
        if missing := sorted(references.keys() - hypotheses.keys()):
            log.warning("%s: no hypothesis for %s; the words count as deletions.", path, examples(missing))
        if extra := sorted(hypotheses.keys() - references.keys()):
            log.warning("%s: no reference for %s, so they are not scored.", path, examples(extra))
        lines = [
            *summary_lines(result.utterances, hypotheses),
            f"95% interval: {more['wer_low']} to {more['wer_high']}",
        ]
        if result is not results[0]:
            lines.append(f"Against {arguments.hypotheses[0]}: p = {more['p_0']}")
        print("\n".join([f"{path}:", *lines] if len(results) > 1 else lines))


def _read(path: Path, encoding: str) -> dict[str, list[str]]:
    if path.is_dir():
        return read_source(path, encoding).transcripts
    if path.name.lower().removesuffix(".gz").rpartition(".")[2] != "ctm":
        return read_transcripts(path, encoding)
    texts: dict[str, list[str]] = {}
    for (key, _), words in read_ctm(path, encoding).items():
        texts.setdefault(key, []).extend(word.word for word in words)
    return texts
