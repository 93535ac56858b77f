"""Errors that are the user's to fix, which are shown without a traceback; and the wording that messages share."""

import logging
from collections.abc import Sequence

log = logging.getLogger(__name__)

EXAMPLES = 3  # in one message
_PROBLEMS_SHOWN = 30


class KikitoriError(Exception):
    """The message says where the problem is, what it is, and what to do."""


def raise_if_any(problems: Sequence[str]) -> None:
    """Report all the problems of an input at once, so that it is fixed in one round."""
    if problems:
        hidden = len(problems) - _PROBLEMS_SHOWN
        tail = [f"There {'is' if hidden == 1 else 'are'} {counted(hidden, 'more problem')}."] if hidden > 0 else []
        raise KikitoriError("\n".join([*problems[:_PROBLEMS_SHOWN], *tail]))


def counted(number: int, noun: str, plural: str = "") -> str:
    """As in "1 word" and "2,000 words"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def examples(items: Sequence[str], limit: int = EXAMPLES) -> str:
    if len(items) > limit and log.isEnabledFor(logging.DEBUG):
        log.debug("In full: %s", ", ".join(items))
    return ", ".join(items[:limit]) + (f" and {len(items) - limit:,} more" if len(items) > limit else "")


def describe_os_error(error: OSError) -> str:
    where = f"{error.filename}: " if error.filename else ""
    return f"{where}{error.strerror or error}. Check the path, its permissions and the free space."
