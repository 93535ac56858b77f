"""The flags of run.sh and `kikitori run`."""

import argparse
from pathlib import Path
from typing import Any

from kikitori.cli.config import Config, load_config, recipe_directory
from kikitori.cli.driver import Driver
from kikitori.cli.job_options import add_common_arguments, job_command
from kikitori.cli.stages import STAGES
from kikitori.cli.workdir import WorkDir
from kikitori.errors import KikitoriError

_LAST_STAGE = STAGES[-1].number
_FLAG_KEYS = (  # the options that are also flags
    *(f"data.{name}" for name in ("corpus", "corpus_root", "train", "test", "lexicon", "lm", "labels")),
    *("data.encoding", "data.channel", "data.pipes", "augment.noise", "augment.rooms"),
)


def corpus_names() -> list[str]:
    return sorted(path.stem.replace("_", "-") for path in (recipe_directory() / "local").glob("*.py"))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "stages: " + ", ".join(f"{spec.number} {spec.name}" for spec in STAGES)
    add_common_arguments(parser)
    stage: dict[str, Any] = {"type": int, "choices": range(_LAST_STAGE + 1), "metavar": "N"}
    parser.add_argument("--stage", help="trust the earlier stages, run this one again, and go on", **stage)
    parser.add_argument("--stop-stage", default=_LAST_STAGE, help="stop after this stage", **stage)
    parser.add_argument("--dry-run", action="store_true", help="say what would run, and why")
    named = parser.add_argument_group("a named corpus")
    named.add_argument("--corpus", choices=corpus_names(), help="default: an4, or demo if that cannot be had")
    named.add_argument("--corpus-root", type=_path, metavar="DIR", help="where the corpus is, if you have it")
    own = parser.add_argument_group("your own data")
    own.add_argument("--train", type=_path, metavar="DATA", help="a Kaldi data directory")
    own.add_argument("--test", type=_path, metavar="DATA", action="append", help="another; may be repeated")
    own.add_argument("--lexicon", type=_path, metavar="FILE")
    own.add_argument("--lm", type=_path, metavar="ARPA", help="default: trained on the training transcripts")
    own.add_argument("--labels", type=_path, metavar="CSV", help="factors of the training speakers or utterances")
    own.add_argument("--encoding", metavar="NAME", help="of the text files that are not UTF-8")
    own.add_argument("--channel", type=int, choices=range(1000), metavar="N", help="from 0; default: mix them down")
    own.add_argument("--no-pipes", dest="pipes", action="store_false", default=None, help="refuse commands in wav.scp")
    robust = parser.add_argument_group("noise and rooms")
    robust.add_argument("--noise", type=_path, metavar="DIR", help="recordings of noise for stage 1")
    robust.add_argument("--rooms", type=_path, metavar="DIR", help="impulse responses for stage 1")


def run(arguments: argparse.Namespace) -> None:
    config = _configuration(arguments)
    job_command(arguments.cmd)
    if (arguments.stage or 0) > arguments.stop_stage:
        raise KikitoriError("--stage is after --stop-stage, so nothing would run.")
    work = WorkDir(arguments.work)
    passed = ["--work", str(work.root.absolute()), "--nj", str(arguments.nj), "--cmd", arguments.cmd]
    driver = Driver(work, config, passed, arguments.stage, arguments.stop_stage)
    if arguments.dry_run:
        driver.explain()
        return
    driver.run()
    if arguments.stop_stage == _LAST_STAGE:
        print("\n" + (work.exp / "RESULTS").read_text(encoding="utf-8").partition("\n\n")[0])
        print(f"\nScores: {work.exp / 'RESULTS'}. Hypotheses and details: {work.exp / 'final'}/decode_*/.")


def _configuration(arguments: argparse.Namespace) -> Config:
    given = {key: value for key in _FLAG_KEYS if (value := getattr(arguments, key.partition(".")[2])) is not None}
    if arguments.test:
        given["data.test"] = tuple(arguments.test)
    files = [
        path if path.exists() or not (recipe_directory() / path).exists() else recipe_directory() / path
        for path in arguments.config
    ]
    data = load_config(files, given).data
    if arguments.corpus and (data.train or data.test):
        raise KikitoriError("Give either --corpus, or --train and --test; not both.")
    if data.train or data.test:
        if missing := [name for name in ("train", "test", "lexicon") if not getattr(data, name)]:
            raise KikitoriError(f"With your own data, --{missing[0]} is needed too.")
        given["data.corpus"] = ""
    return load_config(files, given)


def _path(text: str) -> str:
    if not Path(text).exists():
        raise argparse.ArgumentTypeError(f"{text} does not exist")
    return str(Path(text).absolute())
