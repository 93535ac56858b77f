"""`kikitori search`."""

import argparse
from pathlib import Path

from kikitori.api.searching import search_set
from kikitori.api.sets import report_failures
from kikitori.cli.arguments import call_of


def run(arguments: argparse.Namespace) -> None:
    output = arguments.output
    format = arguments.format or ("csv" if output and output.suffix.lower() == ".csv" else "tsv")
    with call_of(arguments) as call:
        results = search_set(call, Path(arguments.data), arguments.words, arguments.min_confidence, format, output)
    report_failures(results.failures, max(results.searched - len(results.failures), 0))
