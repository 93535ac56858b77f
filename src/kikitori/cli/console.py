"""How every command talks to the user, and how it ends."""

import io
import logging
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from kikitori.errors import KikitoriError, describe_os_error
from kikitori.io.files import write_lines
from kikitori.jobs.processes import exit_on_signals


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("  Warning: " if record.levelno >= logging.WARNING else "  ") + record.getMessage()


def write_output(path: Path | None, lines: Iterable[str]) -> None:
    """To the file, or else to standard output. Nothing is written unless all lines can be made."""
    if path:
        write_lines(path, lines)
    else:
        sys.stdout.buffer.write("".join(f"{line}\n" for line in lines).encode(errors="surrogateescape"))
        sys.stdout.flush()


@contextmanager
def command() -> Iterator[None]:
    """Notes go to standard error. An error that is the user's to fix ends the command without a traceback."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    logging.getLogger("kikitori").handlers = [handler]
    logging.getLogger("kikitori").setLevel(logging.INFO)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a word must not crash a message where the locale is ASCII
        sys.stdout.reconfigure(errors="backslashreplace")
    exit_on_signals()
    try:
        yield
    except KikitoriError as error:
        sys.exit(f"Error: {error}")
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except OSError as error:
        sys.exit(f"Error: {describe_os_error(error)}")
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)
