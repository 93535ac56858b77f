"""The corpus scripts in local/: their command line, and how stage 0 calls them."""

import argparse
import dataclasses
import logging
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from kikitori.base.errors import KikitoriError
from kikitori.base.options import DataOptions
from kikitori.base.paths import recipe_directory
from kikitori.config.settings import read_settings, write_settings
from kikitori.driver.console import command
from kikitori.io.download import DownloadError
from kikitori.jobs.processes import run_forked

log = logging.getLogger(__name__)

_UNAVAILABLE = 3  # the exit status of a script whose corpus is neither here nor downloadable


@dataclass(frozen=True)
class CorpusFiles:
    """What a corpus script made or found: the same things that a user would pass as flags."""

    train: Path
    test: tuple[Path, ...]
    lexicon: Path | None
    lm: Path | None = None
    synthetic: bool = False


def run_corpus_script(name: str, prepare: Callable[[Path | None, Path], CorpusFiles]) -> None:
    """`prepare(root, out)` gets no root if the user has not said where the corpus is."""
    description = sys.modules["__main__"].__doc__
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=Path, help="where to write the data directories and corpus.conf")
    parser.add_argument("--corpus-root", type=Path, metavar="DIR", help=f"default: $KIKITORI_CORPORA/{name}")
    arguments = parser.parse_args()
    root, collection = arguments.corpus_root, os.environ.get("KIKITORI_CORPORA")
    if root is None and collection and (Path(collection) / name).is_dir():
        root = Path(collection) / name
    with command():
        try:
            corpus = prepare(root and root.absolute(), arguments.out.absolute())
        except DownloadError as error:
            print(f"  {error}", file=sys.stderr)
            sys.exit(_UNAVAILABLE)
        values = {f"data.{key}": "" if value is None else value for key, value in vars(corpus).items()}
        write_settings(arguments.out / "corpus.conf", values, f"Written by the script of the corpus {name}.")


def resolve_corpus(options: DataOptions, folder: Path) -> DataOptions:
    """Run the corpus's script. The result names its files, but for a lexicon or model that the user gave."""
    if not options.corpus:
        return options
    name = "an4" if options.corpus == "auto" else options.corpus
    status = _run_script(name, options.corpus_root, folder)
    if status == _UNAVAILABLE and options.corpus == "auto":
        log.warning("AN4 is not to be had, so this run uses the demo corpus, which is synthetic speech.")
        status = _run_script(name := "demo", "", folder)
    if status:
        remedy = " Get a copy, and name its folder with --corpus-root." if status == _UNAVAILABLE else ""
        raise KikitoriError(f"The corpus {name} could not be prepared.{remedy}")
    found = {key.removeprefix("data."): value for key, value in read_settings(folder / "corpus.conf").items()}
    given = {key: value for key in ("lexicon", "lm") if (value := getattr(options, key))}
    return dataclasses.replace(options, **(found | given))


def _run_script(name: str, root: str, folder: Path) -> int:
    script = recipe_directory() / "local" / f"{name.replace('-', '_')}.py"
    if not script.exists():
        raise KikitoriError(f"There is no corpus {name}: {script} does not exist. See ./run.sh --help for the names.")
    return run_forked(script, [*(["--corpus-root", root] if root else []), str(folder)], {})
