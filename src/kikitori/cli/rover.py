"""`kikitori rover`: combine the output of any recognisers."""

import argparse
import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from kikitori.base.errors import KikitoriError
from kikitori.io.ctm import ctm_lines, read_ctm
from kikitori.io.files import as_bytes
from kikitori.io.nbest import read_nbest
from kikitori.io.ownership import output_file
from kikitori.methods.ensemble.rover import NbestVote, classic_rover

log = logging.getLogger(__name__)


def run(arguments: argparse.Namespace) -> None:
    arguments.encoding = arguments.encoding or ""
    write = output_file(arguments.output, arguments.files, arguments.overwrite)
    write(as_bytes(_from_lists(arguments) if arguments.method == "nbest" else _from_ctms(arguments)))


def _from_lists(arguments: argparse.Namespace) -> Iterator[str]:
    if arguments.format == "ctm":
        raise KikitoriError("N-best lists have no times, so their result cannot be a CTM. Use --format text.")
    weights = np.array(arguments.weight or [1.0] * len(arguments.files))
    if len(weights) != len(arguments.files) or not weights.any():
        raise KikitoriError(f"Give --weight once for each of the {len(arguments.files)} files, and not all zero.")
    systems = [read_nbest(path, arguments.encoding) for path in arguments.files]
    for key in _all_keys(systems, arguments.files, "it has no vote on them"):
        vote = NbestVote([system.get(key, ()) for system in systems], weights, arguments.scale)
        yield " ".join([key, *(word.word for word in vote.timed_words())])


def _from_ctms(arguments: argparse.Namespace) -> Iterator[str]:
    if arguments.weight:
        raise KikitoriError("--weight is for --method nbest. To give a CTM more votes, name it more than once.")
    systems = [read_ctm(path, arguments.encoding) for path in arguments.files]
    for key in _all_keys(systems, arguments.files, "it votes for no words in them"):
        words = classic_rover(
            [system.get(key, ()) for system in systems], arguments.method, arguments.alpha, arguments.null_confidence
        )
        if arguments.format == "text":
            yield " ".join([key[0], *(word.word for word in words)])
        else:
            yield from ctm_lines(key[0], words, key[1])


def _all_keys(systems: Sequence[Mapping[Any, Any]], paths: Sequence[Any], consequence: str) -> list[Any]:
    keys = sorted({key for system in systems for key in system})
    for system, path in zip(systems, paths, strict=True):
        if len(system) < len(keys):
            log.info("%s lacks %d of %d utterances, so %s.", path, len(keys) - len(system), len(keys), consequence)
    return keys
