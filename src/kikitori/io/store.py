"""Kikitori's own files: JSON and plain arrays, each marked with its kind and format version."""

import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from kikitori.base.arrays import Array
from kikitori.base.errors import KikitoriError
from kikitori.base.options import is_valid
from kikitori.io.files import atomic_file, write_lines

Section = TypeVar("Section")

FORMAT_VERSION = 2  # it added fields to version 1, each with a default that gives the old meaning


def write_json(path: Path, kind: str, content: Mapping[str, Any]) -> None:
    marked = {"format": kind, "version": FORMAT_VERSION, **content}
    write_lines(path, [json.dumps(marked, indent=1, ensure_ascii=False)])


def read_json(path: Path, kind: str) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
        found, version = content.pop("format"), int(content.pop("version"))
    except (OSError, ValueError, KeyError, AttributeError, TypeError) as error:
        raise _unreadable(path, kind, error) from None
    _check(path, kind, found, version)
    return dict(content)


def read_options(path: Path, kind: str, section: type[Section]) -> Section:
    try:
        options = section(**read_json(path, kind))
    except TypeError as error:
        raise _unreadable(path, kind, error) from None
    if not is_valid(options):
        raise _unreadable(path, kind, ValueError())
    return options


def write_arrays(path: Path, kind: str, arrays: Mapping[str, Array], compressed: bool = False) -> None:
    marked: dict[str, Any] = {"format": np.array(kind), "version": np.array(FORMAT_VERSION), **arrays}
    with atomic_file(path) as file:
        (np.savez_compressed if compressed else np.savez)(file, **marked)


def read_arrays(path: Path, kind: str) -> dict[str, Array]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        found, version = str(arrays.pop("format")), int(arrays.pop("version"))
    except (OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise _unreadable(path, kind, error) from None
    _check(path, kind, found, version)
    return arrays


def _unreadable(path: Path, kind: str, error: Exception) -> KikitoriError:
    reason = error.strerror if isinstance(error, OSError) and error.strerror else "it is damaged"
    return KikitoriError(f"{path}: cannot read this {kind} file ({reason}). Run the stage that writes it again.")


def _check(path: Path, kind: str, found: str, version: int) -> None:
    if found != kind:
        raise KikitoriError(f"{path}: this is a {found} file where a {kind} file is needed. Check the path.")
    if version > FORMAT_VERSION:
        raise KikitoriError(
            f"{path}: format version {version} is newer than this Kikitori reads ({FORMAT_VERSION}). Upgrade Kikitori."
        )
