"""From hypotheses to the rows of an experiment's results.tsv."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kikitori.io.datadir import read_people
from kikitori.io.text import read_transcripts
from kikitori.methods.ensemble.oracle import oracle_by_speaker
from kikitori.score.errors import ErrorCounts
from kikitori.score.results import Result as Result
from kikitori.score.results import uncertainty
from kikitori.score.scoring import utterance_errors

Row = dict[str, Any]


def scored(name: str, test: Path, hypotheses: Path) -> Result:
    errors = utterance_errors(read_transcripts(test / "text"), read_transcripts(hypotheses))
    return Result(name, test.name, errors, speakers=read_people(test))


def mean_result(name: str, results: Sequence[Result]) -> Result:
    """Of several seeds: each utterance has their mean errors, so that a system can be tested against them all."""
    means = {key: ErrorCounts(*np.mean([r.utterances[key] for r in results], axis=0)) for key in results[0].utterances}
    return dataclasses.replace(results[0], system=name, utterances=means)


def oracle_result(name: str, results: Sequence[Result]) -> Result:
    """For each speaker, the result with the fewest errors."""
    return dataclasses.replace(oracle_by_speaker(results, results[0].speakers or {}), system=name)


def error_rows(results: Sequence[Result], against: Sequence[str] = ()) -> list[Row]:
    """Word error rates with their 95% intervals, and paired tests against the results with the names given."""
    columns = ["wer_low", "wer_high", *(f"p_{name}" for name in against)]
    rows: list[Row] = []
    for test in dict.fromkeys(result.test_set for result in results):
        on_set = [result for result in results if result.test_set == test]
        for result, statistics in zip(on_set, uncertainty(on_set), strict=True):
            row = {"system": result.system, "set": test, "wer": f"{result.counts.rate:.2f}"}
            rows.append(row | {column: statistics[column] for column in columns})
    return rows
