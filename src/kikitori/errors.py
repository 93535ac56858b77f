"""Errors that are the user's to fix. They are shown as a message, without a traceback."""

from collections.abc import Sequence

_PROBLEMS_SHOWN = 30


class KikitoriError(Exception):
    """The message says where the problem is, what it is, and what to do."""


def raise_if_any(problems: Sequence[str]) -> None:
    """Report all the problems of an input at once, so that it is fixed in one round."""
    if problems:
        hidden = len(problems) - _PROBLEMS_SHOWN
        tail = [f"... and {hidden} more problems."] if hidden > 0 else []
        raise KikitoriError("\n".join([*problems[:_PROBLEMS_SHOWN], *tail]))


def examples(items: Sequence[str], limit: int = 5) -> str:
    return ", ".join(items[:limit]) + (", ..." if len(items) > limit else "")


def describe_os_error(error: OSError) -> str:
    where = f"{error.filename}: " if error.filename else ""
    return f"{where}{error.strerror or error}. Check the path, its permissions and the free space."
