"""From the patterns that a script declares to the files of a work directory."""

import glob
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from kikitori.base.errors import KikitoriError
from kikitori.base.options import AUTO
from kikitori.config.declarations import StageSpec, recipe_specs
from kikitori.config.settings import Config, file_keys, values_of
from kikitori.driver.workdir import WorkDir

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


def for_sets(work: WorkDir, patterns: Iterable[str]) -> list[tuple[str, bool]]:
    """Each pattern for each set that it names, and whether it is a glob. A missing list of sets stands in for them."""
    groups: dict[str, list[str]] = {}
    if (work.data / "sources.json").exists():
        sources = work.read_sets("sources")
        groups["{source}"] = [sources.train, *sources.test]
    if (work.data / "sets.json").exists():
        sets = work.read_sets()
        groups |= {"{train}": [sets.train], "{test}": sets.test, "{set}": [sets.train, *sets.test]}
    filled = []
    for pattern in patterns:
        mark, is_glob = next(iter(re.findall(r"\{\w+\}", pattern)), ""), "*" in pattern
        if not mark:
            filled.append((pattern, is_glob))
        elif mark in groups:
            filled += [
                (pattern.replace(mark, glob.escape(name) if is_glob else name), is_glob) for name in groups[mark]
            ]
        else:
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
    return [path for path in files if path.name != "utt2num_frames"]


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
