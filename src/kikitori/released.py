"""Keeps alive the private names that the scripts of earlier releases import, since `kikitori init` copied those.

Nothing in this release uses them. When a name moves, or changes its arguments, its old module gets a line in MOVED.
"""

import functools
import importlib
import importlib.abc
import importlib.machinery
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

# An old module, and where to look for the names that it no longer has. "released:Name" is a class below that has them.
MOVED = {
    "cli.config": "config",
    "cli.console": "console",
    "cli.corpus": "released:_Corpus driver.corpus",
    "cli.experiment": "experiments.harness",
    "cli.flags": "driver.flags",
    "cli.job_command": "driver.job_command",
    "cli.recipe": "paths",
    "cli.stage": "released:_Stage",
    "cli.stages": "released:_Stages driver.files",
    "cli.workdir": "driver.workdir",
    "decode.decoder": "api.decoding",
    "decode.held_factors": "methods.factors.holding",
    "factors": "",
    "factors.coding": "methods.factors.coding",
    "factors.measure": "methods.factors.measure",
    "hmm.factors": "methods.factors.labelling",
    "hmm.merging": "methods.factors.merging",
    "io.folder": "io.sets.files",
    "lang.lexicon": "lang.lexicon_files",
    "methods.discrete": "methods.codebooks.discrete",
    "methods.mmi": "mmi",
    "methods.room.response": "augment.sources",
    "report.attribute_tree": "methods.ensemble.pictures",
    "report.factor_tree": "methods.factors.pictures",
    "report.tree_picture": "io.tree_picture",
    "score.results": "methods.ensemble.oracle",
    "train.labelling": "methods.factors.labelling",
    "train.lbg": "methods.codebooks.training",
    "train.questions": "methods.factors.labelling",
}


class _Lazy:
    """A class attribute that is made on first use, since importing this file must cost nothing."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self._make = functools.cache(make)

    def __get__(self, *_: object) -> Any:
        return self._make()


def _module(name: str) -> Any:
    return importlib.import_module(f"kikitori.{name}")


def _stage_class() -> type:
    class Stage(_module("driver.context").StageContext):  # type: ignore[misc]
        def keep_current(
            self,
            name: str,
            outputs: str,
            options: Sequence[str],
            inputs: Sequence[Path],
            make: Callable[[], None],
            detail: str = "",
            again: bool = False,
        ) -> None:
            part = self.part(name, outputs, options, inputs, detail)
            if again or not part.is_current:
                part.begin()
                make()
                part.finish()

        def discard_others(self, *patterns: str) -> None:
            for folder in (path for pattern in patterns for path in self.exp.glob(pattern)):
                if not self.has_made(folder):
                    _module("io.files").remove(folder)

    return Stage


class _Stage:
    Stage = _Lazy(_stage_class)

    @staticmethod
    def run_stage(number: int, main: Callable[[Any], None]) -> None:
        with _module("driver.script").running_script(number, _Stage.Stage) as stage:
            if number == 0 and stage.config.data.test_fraction:
                raise _module("errors").KikitoriError(
                    "This copy of steps/00_prepare.py is older than --test-fraction. Take a new one from kikitori init."
                )
            main(stage)


class _Stages:
    ALIGNED_TRAINING = _Lazy(
        lambda: tuple(_module("declarations").expand(["@training", "@alignments", "data/lang/questions.txt"]))
    )

    @staticmethod
    def features_of(name: str) -> tuple[str, ...]:
        return tuple(own.replace("{set}", name) for own in _module("declarations").expand(["@features:{set}"]))


class _Corpus:
    Corpus = _Lazy(lambda: _module("driver.corpus").CorpusFiles)


class _Finder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Gives each module of the table a __getattr__, after loading it if it still exists."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> importlib.machinery.ModuleSpec | None:
        if not name.startswith("kikitori.") or name.removeprefix("kikitori.") not in MOVED:
            return None
        real = importlib.machinery.PathFinder.find_spec(name, path)
        if real is None or real.loader is None:  # the folder of a package that is gone may linger, with its cache
            return importlib.machinery.ModuleSpec(name, self, is_package=True)
        real.loader, real.loader_state = self, real.loader
        return real

    def exec_module(self, module: ModuleType) -> None:
        if module.__spec__ and (loader := module.__spec__.loader_state):
            module.__loader__ = module.__spec__.loader = loader
            loader.exec_module(module)
        vars(module)["__getattr__"] = functools.partial(_find, module.__name__.removeprefix("kikitori."))


def _find(old: str, name: str) -> Any:
    for place in () if name.startswith("__") else MOVED[old].split():
        module, _, holder = place.partition(":")
        found = globals()[holder] if holder else _module(module)
        if name in vars(found):
            return getattr(found, name)
    raise AttributeError(f"module 'kikitori.{old}' has no attribute '{name}'")


def install() -> None:
    sys.meta_path.insert(0, _Finder())
