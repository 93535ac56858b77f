"""From a command's flags to the options that the recipe has for the same things."""

import argparse
from pathlib import Path

from kikitori.base.options import DataOptions
from kikitori.config.settings import load_config
from kikitori.driver.flags import options_from_flags

_FOR_TRAINING = ("data.lexicon", "data.lm", "data.spelling")


def data_options(arguments: argparse.Namespace) -> DataOptions:
    """A lexicon or language model that a recipe's default.conf names is for training, and no addition to a model."""
    return load_config([], dict.fromkeys(_FOR_TRAINING, "") | options_from_flags(arguments)).data


def given_files(arguments: argparse.Namespace) -> list[Path]:
    """The inputs that flags name, besides the model and the set."""
    flags = ("lexicon", "lm", "spelling", "vocabulary", "room")
    paths = [Path(name) for flag in flags if (name := getattr(arguments, flag, None))]
    return [file for path in paths for file in (path.iterdir() if path.is_dir() else [path])]
