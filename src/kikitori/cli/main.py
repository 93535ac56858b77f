"""The `kikitori` command. A subcommand's module is imported only when it runs, so that --help is quick."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path

from kikitori.base.version import __version__
from kikitori.driver import flags
from kikitori.driver.console import command

_ANNOTATIONS = ("textgrid", "eaf", "srt", "vtt")
_TABLES = ("tsv", "csv")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="kikitori", description="A Kaldi-style GMM-HMM recipe.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"kikitori {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", dest="command")

    def add(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    flags.add_run_arguments(add("run", "train, decode and score: the same as run.sh"))
    add("init", "copy the recipe into a folder, to edit it").add_argument("folder", type=Path, metavar="DIR")
    _validate(add("validate", "list every problem of a set of recordings and transcripts"))
    _transcribe(add("transcribe", "write down what is said"))
    _align(add("align", "find the times of the words and phones of transcripts"))
    _search(add("search", "find where words or phrases are said, the best hits first"))
    _export(add("export", "write a model that is safe to hand on, with a card"))
    _pronounce(add("pronounce", "the pronunciations of words, guessed where the model lacks them, as lexicon lines"))
    _score(add("score", "the word error rate of hypotheses, or the boundary error of an alignment"))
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
    parser.add_argument("model", type=Path, metavar="MODEL", help="exp/final, an export, or english")
    parser.add_argument(
        "audio", type=flags.existing, nargs="+", metavar="AUDIO", help="recordings, or sets of any kind"
    )
    parser.add_argument(
        "--format", choices=("text", "ctm", "json", *_TABLES, *_ANNOTATIONS), type=str.lower, help="default: text"
    )
    parser.add_argument(
        "--complete", action="store_true", help="copy ELAN files and TextGrids, with drafts where they have no text"
    )
    parser.add_argument(
        "--output",
        "-o",
        type=Path,
        metavar="FILE",
        help="a folder, if each recording gets a file; default: standard output",
    )
    flags.add_overwrite(parser)
    parser.add_argument("--lexicon", type=flags.existing, metavar="FILE", help="further words, for this call")
    said = parser.add_mutually_exclusive_group()
    said.add_argument("--lm", type=flags.existing, metavar="FILE", help="an ARPA model or text, in place of its own")
    said.add_argument("--vocabulary", type=flags.existing, metavar="FILE", help="hear only these words, one on a line")
    flags.add_room(parser, "the audio's")
    parser.add_argument("--same-speaker", action="store_true", help="adapt to all the audio as to one speaker")
    flags.add_reading_arguments(parser)
    flags.add_job_count(parser)


def _align(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL", help="any, english, exp/final, or an export")
    parser.add_argument("data", type=flags.existing, metavar="DATA", help="a recording, or a set of any kind")
    parser.add_argument("out", type=Path, metavar="OUT", help="a folder for the results")
    parser.add_argument(
        "--format",
        choices=(*_ANNOTATIONS, *_TABLES, "ctm", "json"),
        type=str.lower,
        help="default: eaf for ELAN files, else textgrid",
    )
    parser.add_argument("--lexicon", type=flags.existing, metavar="FILE", help="further words, for this call")
    flags.add_spelling(parser)
    flags.add_overwrite(parser)
    flags.add_room(parser, "the audio's")
    flags.add_reading_arguments(parser)
    flags.add_job_count(parser)


def _search(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL", help="exp/final, an export, or english with --lm")
    parser.add_argument("data", type=flags.existing, metavar="DATA", help="a recording, or a set of any kind")
    parser.add_argument("words", nargs="+", metavar="WORD", help="a word, or a phrase in quotes")
    parser.add_argument("--format", choices=(*_TABLES, "eaf", "textgrid"), type=str.lower, help="default: tsv")
    parser.add_argument("--output", "-o", type=Path, metavar="OUT", help="a file for a table, or a folder for tiers")
    parser.add_argument("--min-confidence", type=_up_to(1), default=0.01, metavar="C", help="of a hit (default: 0.01)")
    parser.add_argument("--lexicon", type=flags.existing, metavar="FILE", help="further words, for this call")
    parser.add_argument("--lm", type=flags.existing, metavar="FILE", help="an ARPA model or text, in place of its own")
    parser.add_argument("--same-speaker", action="store_true", help="adapt to all the audio as to one speaker")
    flags.add_overwrite(parser)
    flags.add_reading_arguments(parser)
    flags.add_job_count(parser)


def _export(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL", help="exp/final, or another system under exp/")
    parser.add_argument("out", type=Path, metavar="OUT", help="a new folder, or that of an earlier export")
    parser.add_argument(
        "--for",
        dest="purpose",
        choices=("transcribing", "aligning"),
        default="transcribing",
        help="aligning leaves out the language model and the graph (default: transcribing, which also aligns)",
    )
    flags.add_overwrite(parser)
    flags.add_job_count(parser)


def _pronounce(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL", help="any, english, exp/final, or an export")
    parser.add_argument("words", nargs="+", metavar="WORD")


def _score(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "reference", type=Path, metavar="REF", help="a file like Kaldi's text, an STM, or a set of any kind"
    )
    parser.add_argument(
        "hypotheses", type=Path, nargs="+", metavar="HYP", help="the same, or *.ctm; several are compared"
    )
    parser.add_argument(
        "--normalise", action="store_true", help="ignore case, punctuation and [tags], and read numbers"
    )
    parser.add_argument(
        "--boundaries",
        action="store_true",
        help="compare the times of words in two alignments: TextGrid, ELAN, CTM or TIMIT's",
    )
    parser.add_argument("--phones", action="store_true", help="the same for the times of phones")
    flags.add_text_arguments(parser)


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
    flags.add_overwrite(parser)
    flags.add_encoding(parser)


def _up_to(highest: float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not (math.isfinite(value := float(text)) and 0 <= value <= highest):
            raise argparse.ArgumentTypeError(f"give a number from 0 to {highest:g}")
        return value

    return number


def _runner(name: str) -> Callable[[argparse.Namespace], None]:
    match name:
        case "run":
            from kikitori.cli.run import run
        case "init":
            from kikitori.cli.init import run
        case "validate":
            from kikitori.cli.validate import run
        case "transcribe":
            from kikitori.cli.transcribe import run
        case "align":
            from kikitori.cli.align import run
        case "search":
            from kikitori.cli.search import run
        case "export":
            from kikitori.cli.export import run
        case "pronounce":
            from kikitori.cli.pronounce import run
        case "score":
            from kikitori.cli.score import run
        case "rover":
            from kikitori.cli.rover import run
    return run


def main() -> None:
    arguments = build_parser().parse_args()
    with command():
        _runner(arguments.command)(arguments)
