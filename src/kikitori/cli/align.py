"""`kikitori align`."""

import argparse
from pathlib import Path

from kikitori.api.aligning_sets import align_set
from kikitori.cli.arguments import call_of


def run(arguments: argparse.Namespace) -> None:
    with call_of(arguments) as call:
        align_set(call, Path(arguments.data), arguments.out, arguments.format).report()
