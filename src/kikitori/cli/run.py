"""`kikitori run`, which is what run.sh calls."""

import argparse

from kikitori.driver.command import run_recipe


def run(arguments: argparse.Namespace) -> None:
    run_recipe(arguments)
