"""How every command talks to the user, and how it ends."""

import io
import logging
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from kikitori.base.errors import KikitoriError, describe_os_error
from kikitori.jobs.machine import manage_memory
from kikitori.jobs.progress import ERASE_LINE
from kikitori.jobs.signals import exit_on_signals


class _Formatter(logging.Formatter):
    def __init__(self, prefix: str = "", lists: Path | None = None) -> None:
        """`lists` is the log that has in full whatever `examples` has cut short."""
        super().__init__()
        self._prefix, self._lists = prefix, lists

    def format(self, record: logging.LogRecord) -> str:
        text = record.getMessage()
        if self._lists and re.search(r" and [\d,]+ more(?!, listed in |; see )", text):
            text += f" The whole list is in {self._lists}."
        return self._prefix + ("  Warning: " if record.levelno >= logging.WARNING else "  ") + text


def _fresh_line() -> str:
    return ERASE_LINE * sys.stderr.isatty()


@contextmanager
def stage_messages(log: Path, notes: Path | None) -> Iterator[None]:
    """Every message goes to `log`. Those for the user wait in `notes`, if that is given, unless the stage fails."""
    logger = logging.getLogger("kikitori")
    logger.setLevel(logging.DEBUG)
    logger.handlers = [
        *([_file_handler(notes, logging.INFO, log)] if notes else logger.handlers),
        _file_handler(log, 0),
    ]
    try:
        yield
    except BaseException:
        if notes:
            show_notes(notes)
        raise


def _file_handler(path: Path, level: int, lists: Path | None = None) -> logging.Handler:
    path.parent.mkdir(parents=True, exist_ok=True)
    handler = logging.FileHandler(path, "w", "utf-8", errors="backslashreplace")
    handler.setFormatter(_Formatter(lists=lists))
    handler.setLevel(level)
    return handler


def show_notes(path: Path) -> None:
    if path.exists():
        print(_fresh_line() + path.read_text(encoding="utf-8"), end="", file=sys.stderr, flush=True)
        path.unlink()


@contextmanager
def command() -> Iterator[None]:
    """Notes go to standard error. An error that is the user's to fix ends the command without a traceback."""
    if (
        sys.getfilesystemencoding() == "ascii"
    ):  # no name with an accent could be opened; UTF-8 is what such names are in
        os.execve(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]], {**os.environ, "PYTHONUTF8": "1"})
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(_fresh_line()))
    handler.setLevel(logging.INFO)
    logging.getLogger("kikitori").handlers = [handler]
    logging.getLogger("kikitori").setLevel(logging.INFO)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a word must not crash a message where the locale is ASCII
        sys.stdout.reconfigure(errors="backslashreplace")
    exit_on_signals()
    manage_memory()
    try:
        yield
    except KikitoriError as error:
        sys.exit(f"{_fresh_line()}Error: {error}")
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except OSError as error:
        sys.exit(f"{_fresh_line()}Error: {describe_os_error(error)}")
    except UnicodeEncodeError as error:
        sys.exit(f"Error: {error.object!a} cannot be written in {error.encoding}. Rename it, or use a UTF-8 locale.")
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)
