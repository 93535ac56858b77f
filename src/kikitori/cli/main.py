"""The `kikitori` command. A subcommand's module is imported only when it runs, so that --help is quick."""

import argparse
import importlib
import math
from collections.abc import Callable
from pathlib import Path

from kikitori import __version__
from kikitori.console import command
from kikitori.driver import flags


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="kikitori", description="A Kaldi-style GMM-HMM recipe.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"kikitori {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", dest="command")

    def add(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    flags.add_run_arguments(add("run", "train, decode and score: the same as run.sh"))
    add("init", "copy the recipe into a folder, to edit it").add_argument("folder", type=Path, metavar="DIR")
    _validate(add("validate", "list every problem of a data directory or a folder of recordings"))
    _transcribe(add("transcribe", "write down what is said"))
    _align(add("align", "find the times of the words and phones of transcripts"))
    _score(add("score", "the word error rate of hypotheses, with its interval"))
    _rover(add("rover", "combine the output of several recognisers"))
    return parser


def _validate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", type=flags.existing, metavar="DATA")
    parser.add_argument(
        "--fix", action="store_true", help="leave the bad entries out; the originals go to DATA/.backup"
    )
    parser.add_argument("--lexicon", type=flags.existing, metavar="FILE", help="also check the words against this")
    flags.add_reading_arguments(parser)
    flags.add_job_count(parser)


def _transcribe(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL", help="exp/final, or a copy of it")
    parser.add_argument(
        "audio", type=flags.existing, nargs="+", metavar="AUDIO", help="files, folders or data directories"
    )
    parser.add_argument("--format", choices=("text", "ctm", "json"), default="text")
    parser.add_argument("--output", "-o", type=Path, metavar="FILE", help="default: standard output")
    parser.add_argument("--same-speaker", action="store_true", help="adapt to all the audio as to one speaker")
    flags.add_reading_arguments(parser)
    flags.add_job_count(parser)


def _align(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL", help="exp/final, or a copy of it")
    parser.add_argument("data", type=flags.existing, metavar="DATA", help="a recording, a folder or a data directory")
    parser.add_argument("out", type=Path, metavar="OUT", help="a folder for the results")
    parser.add_argument("--format", choices=("textgrid", "ctm", "json"), type=str.lower, default="textgrid")
    parser.add_argument("--overwrite", action="store_true", help="replace results that are in OUT already")
    flags.add_reading_arguments(parser)
    flags.add_job_count(parser)


def _score(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "reference", type=Path, metavar="REF", help="a file like Kaldi's text, or a folder as for --test"
    )
    parser.add_argument(
        "hypotheses", type=Path, nargs="+", metavar="HYP", help="the same, or *.ctm; several are compared"
    )
    parser.add_argument("--normalise", action="store_true", help="ignore case, punctuation around words, and [tags]")
    flags.add_encoding(parser)


def _rover(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", type=Path, nargs="+", metavar="FILE", help="one CTM or n-best list for each system")
    methods = ("frequency", "mean", "max", "nbest")
    parser.add_argument("--method", choices=methods, default="frequency", help="nbest reads 'utterance cost word ...'")
    parser.add_argument(
        "--alpha", type=_up_to(1), default=0.5, help="for mean and max: frequency's share (default: 0.5)"
    )
    parser.add_argument("--null-confidence", type=_up_to(1), default=0.7, metavar="C", help="of no word (default: 0.7)")
    parser.add_argument("--scale", type=_up_to(1e6), default=1.0, help="for nbest: of the costs (default: 1)")
    parser.add_argument(
        "--weight", type=_up_to(1e6), action="append", metavar="W", help="for nbest: once for each file"
    )
    parser.add_argument("--format", choices=("text", "ctm"), help="default: ctm for CTMs, and text for n-best lists")
    parser.add_argument("--output", "-o", type=Path, metavar="FILE", help="default: standard output")
    flags.add_encoding(parser)


def _up_to(highest: float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not (math.isfinite(value := float(text)) and 0 <= value <= highest):
            raise argparse.ArgumentTypeError(f"give a number from 0 to {highest:g}")
        return value

    return number


def main() -> None:
    arguments = build_parser().parse_args()
    with command():
        importlib.import_module(f"kikitori.cli.{arguments.command}").run(arguments)
