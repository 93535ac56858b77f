"""From the flags of run.sh to a run of the driver, and its closing table."""

import argparse
import contextlib
import shlex
from collections.abc import Callable
from functools import partial

from kikitori.base.errors import KikitoriError
from kikitori.base.paths import recipe_directory
from kikitori.config.settings import Config, load_config, read_settings
from kikitori.driver.flags import LAST_STAGE, options_from_flags
from kikitori.driver.job_command import job_command
from kikitori.driver.launching import Launch
from kikitori.driver.running import Driver
from kikitori.driver.warming import load_library, warm_up
from kikitori.driver.workdir import WorkDir
from kikitori.jobs.pool.handle import is_pool, running_pool

_FIRST_TO_TRAIN = 3


def run_recipe(arguments: argparse.Namespace, import_stage_api: Callable[[], object] = tuple) -> None:
    """`import_stage_api` is called before the first stage script is forked, and in each of a cluster's workers."""
    work = WorkDir(arguments.work)
    config = _configuration(arguments, work)
    words = job_command(arguments.cmd)
    first, last = arguments.stage, arguments.stop_stage
    if (first or 0) > last:
        raise KikitoriError("--stage is after --stop-stage, so nothing would run.")
    pool = partial(running_pool, words, arguments.nj, work.exp / "log", partial(load_library, import_stage_api))
    workers = pool if is_pool(words) else contextlib.nullcontext
    trains_here = not words and (first or 0) <= _FIRST_TO_TRAIN <= last
    warm = partial(warm_up, import_stage_api, arguments.nj if trains_here else 1, last == LAST_STAGE)
    launch = Launch(arguments.nj, arguments.cmd, overwrite=arguments.overwrite)
    driver = Driver(work, config, launch, first, last, workers, warm)
    if arguments.dry_run:
        driver.explain()
        return
    driver.run()
    if last == LAST_STAGE:
        exp = work.exp
        print("\n" + (exp / "RESULTS").read_text(encoding="utf-8").partition("\n\n")[0])
        print(f"\nReport: {exp / 'report.html'}")
        if work.read_sets().test:
            print(f"Scores: {exp / 'RESULTS'} and {exp / 'results.tsv'}")
            print(f"Model:  {exp / 'final'}, with its hypotheses in decode_*/")
        else:
            print(f"Model:  {exp / 'final'}")
        print(f"Next:   kikitori transcribe {shlex.quote(str(exp / 'final'))} RECORDING")


def _configuration(arguments: argparse.Namespace, work: WorkDir) -> Config:
    given, recipe = options_from_flags(arguments), recipe_directory()
    files = [path if path.exists() or not (recipe / path).exists() else recipe / path for path in arguments.config]
    data = load_config(files, given).data
    if arguments.corpus and (data.train or data.test):
        raise KikitoriError("Give either --corpus, or --train and --test; not both.")
    if (data.test or data.more_train) and not data.train:
        raise KikitoriError("With --test or data.more_train, --train is needed too.")
    if data.train:
        given["data.corpus"] = ""
    elif data.corpus == "auto" and not data.corpus_root and work.run_config.exists():
        # No data is named. That must not train the default corpus over what is here, and --stage N goes on with it.
        earlier = read_settings(work.run_config)
        given = {key: value for key, value in earlier.items() if key.startswith("data.")} | given
    return load_config(files, given)
