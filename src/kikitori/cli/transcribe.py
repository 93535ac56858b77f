"""`kikitori transcribe`."""

import argparse
from pathlib import Path

from kikitori.api.completing import complete_set
from kikitori.api.transcribing_sets import transcribe_set
from kikitori.base.errors import KikitoriError
from kikitori.cli.arguments import call_of


def run(arguments: argparse.Namespace) -> None:
    sources, format, output = list(map(Path, arguments.audio)), arguments.format, arguments.output
    if arguments.complete and (output is None or format not in (None, "eaf", "textgrid")):
        raise KikitoriError(
            "--complete writes copies of ELAN files and TextGrids. Name a folder with -o, and no other --format."
        )
    with call_of(arguments) as call:
        if arguments.complete:
            complete_set(call, sources, format, output).report()
        else:
            transcribe_set(call, sources, format or "text", output).report()
