"""The `kikitori` command."""

import argparse

from kikitori import __version__
from kikitori.cli import run
from kikitori.cli.console import command


def main() -> None:
    parser = argparse.ArgumentParser(prog="kikitori", description="A Kaldi-style GMM-HMM recipe.")
    parser.add_argument("--version", action="version", version=f"kikitori {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    summary = "train, decode and score: the same as run.sh"
    runner = commands.add_parser("run", help=summary, description=summary, allow_abbrev=False)
    run.add_arguments(runner)
    runner.set_defaults(action=run.run)
    arguments = parser.parse_args()
    with command():
        arguments.action(arguments)
