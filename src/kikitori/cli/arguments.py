"""From a command's flags to the options that the recipe has for the same things."""

import argparse
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING

from kikitori.base.options import DataOptions
from kikitori.config.settings import load_config
from kikitori.driver.flags import options_from_flags
from kikitori.jobs.machine import limit_threads

if TYPE_CHECKING:
    from kikitori.api.sets import Call

_FOR_TRAINING = ("data.lexicon", "data.lm", "data.spelling")


def data_options(arguments: argparse.Namespace) -> DataOptions:
    """A lexicon or language model that a recipe's default.conf names is for training, and no addition to a model."""
    return load_config([], dict.fromkeys(_FOR_TRAINING, "") | options_from_flags(arguments)).data


@contextmanager
def call_of(arguments: argparse.Namespace) -> Iterator["Call"]:
    from kikitori.api.sets import Call  # `score` and `validate` do without the time that this takes

    limit_threads()
    flags = vars(arguments)
    with closing(Call(arguments.model, data_options(arguments), flags.get("room"), flags.get("vocabulary"))) as call:
        call.job_count, call.overwrite, call.same_speaker = (
            arguments.nj,
            arguments.overwrite,
            flags.get("same_speaker", False),
        )
        yield call
