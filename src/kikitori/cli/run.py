"""`kikitori run`, which is what run.sh calls."""

import argparse

from kikitori.driver.command import run_recipe


def run(arguments: argparse.Namespace) -> None:
    run_recipe(arguments, import_stage_api)


def import_stage_api() -> None:
    """For the driver, which lies below it."""
    import kikitori.stage.script  # noqa: F401
