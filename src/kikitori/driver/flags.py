"""The flags of run.sh, and those that several commands and the stage scripts share."""

import argparse
import os
from pathlib import Path
from typing import Any

from kikitori.base.options import AUTO
from kikitori.base.paths import corpus_names
from kikitori.io.text import parse_number
from kikitori.jobs.machine import available_cores

LAST_STAGE = 12
_DATA_FLAGS = ("corpus", "corpus_root", "train", "test", "lexicon", "lm", "labels", "encoding", "channel")
_COMMAND_FLAGS = ("pipes", "allow_commands")
_TEXT_FLAGS = ("language", "letters", "spelling", "tier", "speaker_pattern", "test_fraction")
_FLAG_KEYS = {name: f"data.{name}" for name in (*_DATA_FLAGS, *_COMMAND_FLAGS, *_TEXT_FLAGS)}
_FLAG_KEYS |= {
    "noise": "augment.noise",
    "rooms": "augment.rooms",
    "room": "room.response",
    "vocabulary": "vocabulary.words",
}


def options_from_flags(arguments: argparse.Namespace) -> dict[str, Any]:
    """The values of the configuration that the flags given have set."""
    given = {key: value for flag, key in _FLAG_KEYS.items() if (value := getattr(arguments, flag, None)) is not None}
    if "data.train" in given:
        given["data.train"], *given["data.more_train"] = dict.fromkeys(given["data.train"])
    return {key: tuple(value) if isinstance(value, list) else value for key, value in given.items()}


def add_run_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "stages: 0 prepare, 1 augment, 2 features, 3 bootstrap, 4 align, 5 tree, 6 merge, 7 refine, 8 ensemble, "
        "9 adapt, 10 decode, 11 rover, 12 score"
    )
    add_common_arguments(parser)
    stage: dict[str, Any] = {"type": int, "choices": range(LAST_STAGE + 1), "metavar": "N"}
    parser.add_argument("--stage", help="trust the earlier stages, run this one again, and go on", **stage)
    parser.add_argument("--stop-stage", default=LAST_STAGE, help="stop after this stage", **stage)
    parser.add_argument("--dry-run", action="store_true", help="say what would run, and why")

    named = parser.add_argument_group("a named corpus")
    named.add_argument("--corpus", choices=corpus_names(), help="default: an4, or demo if that cannot be had")
    named.add_argument("--corpus-root", type=existing, metavar="DIR", help="where the corpus is, if you have it")

    yours = parser.add_argument_group("your own data")
    sets: dict[str, Any] = {"type": existing, "metavar": "DATA", "action": "append"}
    yours.add_argument("--train", help="recordings with transcripts of any kind; may be repeated", **sets)
    yours.add_argument("--test", help="the same, to test on", **sets)
    yours.add_argument("--test-fraction", type=_fraction, metavar="F", help="hold out this share of --train as a test")
    yours.add_argument("--lexicon", type=existing, metavar="FILE", help="default: letters serve as phones")
    yours.add_argument("--lm", type=existing, metavar="FILE", help="an ARPA model, or text to add to the transcripts")
    yours.add_argument("--labels", type=existing, metavar="CSV", help="factors of the training speakers or utterances")
    add_spelling(yours)
    add_reading_arguments(yours)

    robust = parser.add_argument_group("noise, rooms and vocabularies")
    robust.add_argument("--noise", type=existing, metavar="DIR", help="recordings of noise for stage 1")
    robust.add_argument("--rooms", type=existing, metavar="DIR", help="impulse responses for stage 1")
    add_room(robust, "the test sets'")
    robust.add_argument("--vocabulary", type=existing, metavar="FILE", help="words to build units for in stage 9")


def add_common_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--work", type=Path, default=Path(), metavar="DIR", help="where data/ and exp/ go (default: here)"
    )
    parser.add_argument(
        "--config", type=Path, action="append", default=[], metavar="FILE", help="options to lay over conf/default.conf"
    )
    add_job_count(parser)
    add_overwrite(parser)
    parser.add_argument(
        "--cmd", default=os.environ.get("KIKITORI_CMD") or "run.py", help="how jobs run (default: as cmd.sh says)"
    )


def add_overwrite(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--overwrite", action="store_true", help="also replace files that you made or changed, but never an input"
    )


def add_job_count(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--nj", type=_positive, default=available_cores(), metavar="N", help="jobs (default: one per core)"
    )


def add_room(parser: argparse._ActionsContainer, whose: str) -> None:
    parser.add_argument(
        "--room",
        type=lambda text: text if text == AUTO else existing(text),
        metavar="FILE",
        help=f"adapt to {whose} room: its impulse response, or auto to estimate it",
    )


def add_spelling(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--spelling", type=existing, metavar="FILE", help="units such as mb or aa, with their sounds")


def add_encoding(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--encoding", metavar="NAME", help="of the text files that are not UTF-8")


def add_text_arguments(parser: argparse._ActionsContainer) -> None:
    add_encoding(parser)
    parser.add_argument("--language", metavar="CODE", help="such as en or tr: for numbers, symbols and case")
    parser.add_argument("--letters", metavar="CHARS", help='marks that are letters in this spelling, such as "\':"')
    parser.add_argument("--tier", action="append", metavar="NAME", help="a tier that is speech; may be repeated")


def add_reading_arguments(parser: argparse._ActionsContainer) -> None:
    add_text_arguments(parser)
    parser.add_argument("--speaker-pattern", metavar="REGEX", help="finds the speaker in a file's name: '^[^_]+'")
    parser.add_argument("--channel", type=_channel, metavar="N", help="from 0; default: mix them down")
    parser.add_argument(
        "--no-pipes", dest="pipes", action="store_false", default=None, help="refuse every command in wav.scp"
    )
    parser.add_argument(
        "--allow-commands", action="store_true", default=None, help="run any command in wav.scp, not only converters"
    )


def existing(text: str) -> str:
    if not text or not Path(text).exists():
        raise argparse.ArgumentTypeError(f"'{text}' does not exist")
    return str(Path(text).absolute())


def _positive(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError("give a whole number above 0")
    return int(text)


def _fraction(text: str) -> float:
    if (value := parse_number(text)) is None or not 0 <= value <= 0.9:
        raise argparse.ArgumentTypeError("give a share from 0 to 0.9, such as 0.1")
    return value


def _channel(text: str) -> int:
    if not text.isdecimal() or int(text) >= 1000:
        raise argparse.ArgumentTypeError("give a channel's number, counting from 0")
    return int(text)
