"""From the patterns that a script declares to the files of a work directory."""

import contextlib
import glob
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from kikitori.base.errors import KikitoriError
from kikitori.base.options import AUTO
from kikitori.config.declarations import StageSpec, recipe_specs
from kikitori.config.settings import Config, file_keys, values_of
from kikitori.driver.workdir import WorkDir
from kikitori.io.sets.files import files_below, is_data_dir

# What counts of a folder that an option names: a data or dict directory's tables, or the recordings for stage 1.
_TABLES = (
    "wav.scp*",
    "text*",
    "utt2*",
    "spk2*",
    "span2*",
    "segments*",
    "lexicon*",
    "*phones.txt*",
    "optional_silence*",
)
_RECORDINGS = ("*.*", "train/*", "test/*")
_MEASURED = ("utt2num_frames", "utt2dur", "utt2sample_rate")  # Kikitori never reads these from a user's set


def for_sets(work: WorkDir, patterns: Iterable[str], as_globs: bool = False) -> list[tuple[str, bool]]:
    """Each pattern for each set that it names, and whether it is a glob.

    A list of sets that is missing stands in for them, unless all are wanted `as_globs`.
    """
    groups: dict[str, list[str]] = {}
    with contextlib.suppress(KikitoriError):
        sources = work.read_sets("sources")
        groups["{source}"] = [sources.train, *sources.test]
    with contextlib.suppress(KikitoriError):
        sets = work.read_sets()
        groups |= {"{train}": [sets.train], "{test}": sets.test, "{set}": [sets.train, *sets.test]}
    filled = []
    for pattern in patterns:
        mark = next(iter(re.findall(r"\{\w+\}", pattern)), "")
        is_glob = as_globs or "*" in pattern
        if not mark:
            filled.append((pattern, is_glob))
        elif mark in groups:
            names = map(glob.escape, groups[mark]) if is_glob else groups[mark]
            filled += [(pattern.replace(mark, name), is_glob) for name in names]
        elif not as_globs:
            filled.append(("data/sets.json" if mark != "{source}" and groups else "data/sources.json", False))
    return filled


def find_files(work: WorkDir, patterns: Iterable[str]) -> list[Path]:
    """Globs do not look through the link exp/final, which would show one system twice.

    Nor do they match utt2num_frames, which stage 2 puts among the tables of the stages before it.
    """
    paths: list[Path] = []
    for pattern, is_glob in for_sets(work, patterns):
        if is_glob:
            matches = sorted((Path("/") if pattern.startswith("/") else work.root).glob(pattern.lstrip("/")))
            paths += [p for p in matches if not p.is_relative_to(work.exp / "final") and p.name != "utt2num_frames"]
        else:
            paths.append(work.root / pattern)
    return paths


def named_files(config: Config, spec: StageSpec, overrides: Mapping[str, Any] | None = None) -> list[Path]:
    """Those that the stage's options name."""
    values, files = values_of(config) | dict(overrides or {}), []
    for key in file_keys(spec):
        patterns = ("**/*",) if key.startswith("my.") else _RECORDINGS if spec.number else _TABLES
        names = values[key] if isinstance(values[key], tuple) else [values[key]]
        for path in (Path(name) for name in names if name not in ("", AUTO)):
            files += [f for pattern in patterns for f in sorted(path.glob(pattern))] if path.is_dir() else [path]
    return [path for path in files if path.name not in _MEASURED]


def source_files(config: Config) -> list[Path]:
    """The recordings and transcripts of those of the user's sets that are no data directories."""
    sources = map(Path, filter(None, (config.data.train, *config.data.more_train, *config.data.test)))
    return [path for source in sources if source.exists() and not is_data_dir(source) for path in files_below(source)]


def users_inputs(config: Config) -> Iterator[Path]:
    """All that the options of any stage name."""
    for spec in recipe_specs():
        yield from named_files(config, spec)
    yield from source_files(config)


def require_inputs(work: WorkDir, spec: StageSpec) -> None:
    """Name the first missing input, and the stage that makes it."""
    for pattern, is_glob in for_sets(work, spec.inputs):
        if not is_glob and not (work.root / pattern).exists():
            needs = f"Stage {spec.number} needs {work.root / pattern}"
            for maker in recipe_specs():
                if (pattern, False) in for_sets(work, maker.outputs):
                    raise KikitoriError(
                        f"{needs}, which stage {maker.number} ({maker.name}) makes.\n"
                        f"Run with --stage {maker.number}, or without --stage."
                    )
            raise KikitoriError(
                f"{needs}, and no stage makes it. Put it there, or correct the inputs of {spec.script}."
            )
