"""Running the stages in order, and like make only those whose inputs, options or script have changed."""

import functools
import gc
import importlib
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from pathlib import Path

from kikitori import __version__
from kikitori.base.errors import KikitoriError
from kikitori.base.paths import recipe_directory
from kikitori.config.declarations import STAGE_NAMES, StageSpec, stage_spec
from kikitori.config.settings import (
    Config,
    check_declared_options,
    chosen_settings,
    read_settings,
    values_of,
    write_settings,
)
from kikitori.driver.console import show_notes
from kikitori.driver.files import find_files, named_files, require_inputs
from kikitori.driver.limits import check_phones, check_responses
from kikitori.driver.workdir import WorkDir
from kikitori.io.sets.files import files_below, is_data_dir
from kikitori.io.text import read_rows
from kikitori.io.tsv import write_tsv
from kikitori.jobs.lock import locked
from kikitori.jobs.machine import single_threaded
from kikitori.jobs.processes import run_child, run_forked
from kikitori.jobs.progress import TITLE_VARIABLE, duration, passing_line
from kikitori.jobs.stamps import UNFINISHED, Fingerprint, Stamps, status_digest

ASKED_VARIABLE = "KIKITORI_ASKED"  # not empty for the stage that --stage names
ATTEMPT_VARIABLE = "KIKITORI_ATTEMPT"  # tells a stage script which checkpoints are its own

_LAST_TO_READ_ROOMS, _COMBINING_STAGE = 9, 11
_AUDIO_OF_STAGE = {0: "data/{source}/wav.scp", 1: "data/{source}/wav.scp", 2: "data/{set}/wav.scp"}


@dataclass(frozen=True)
class Driver:
    work: WorkDir
    config: Config
    script_arguments: Sequence[str]
    workers: Callable[[], AbstractContextManager[object]]  # around the stages that run
    first: int | None  # --stage: trust the stages before it, and run it whether or not it has changed
    last: int
    compilers: int  # how many jobs may compile kernels on this machine before the first stage

    def _stages(self) -> Iterator[StageSpec]:
        for spec in map(stage_spec, range(self.first or 0, min(self.last + 1, len(STAGE_NAMES)))):
            check_declared_options(spec, self.config)
            yield spec

    def run(self) -> None:
        with locked(self.work.exp / ".lock"), ExitStack() as stack:
            comment = "Every option of the latest run, as the stage scripts read them. Edits here are overwritten."
            write_settings(self.work.run_config, values_of(self.config), comment)
            stamps, times = Stamps(self.work.exp / ".stamps"), list[dict[str, object]]()
            if (self.first or 0) <= _LAST_TO_READ_ROOMS:
                check_responses(self.config)
            for spec in self._stages():
                if spec.number:
                    check_phones(self.work, self.config)
                require_inputs(self.work, spec)
                fingerprint = self._fingerprint(spec, stamps)
                if not (reason := self._reason(spec, stamps, fingerprint)):
                    _say(f"{_title(spec)} is up to date.")
                    continue
                if not times and spec.number <= _COMBINING_STAGE:
                    stack.enter_context(self.workers())
                line, started = f"{_title(spec)}: {spec.summary}", time.monotonic()
                again = "" if reason == UNFINISHED else f"; again because {reason}"
                try:
                    with passing_line(line + again):
                        self._run_script(spec, stamps.begin(spec.name, fingerprint))
                    seconds = time.monotonic() - started
                    idle = "; nothing to do" * bool(spec.outputs and not self._files(spec.outputs))
                    _say(f"{line} [{duration(seconds)}{idle}{again}]")
                finally:
                    show_notes(self.work.notes)
                # Stage 0 finds out what its inputs are only as it runs, and may rewrite them in place.
                fingerprint = fingerprint if spec.number else self._fingerprint(spec, stamps)
                stamps.record(spec.name, fingerprint, [self.work.name_of(path) for path in self._files(spec.outputs)])
                times.append({"stage": spec.number, "name": spec.name, "seconds": f"{seconds:.2f}"})
                write_tsv(self.work.exp / "times.tsv", times)
            check_phones(self.work, self.config)

    def explain(self) -> None:
        """What `run` would do, and why. Nothing is written."""
        stamps, pending = Stamps(self.work.exp / ".stamps"), False
        for spec in self._stages():
            if not pending:
                require_inputs(self.work, spec)
            reason = self._reason(spec, stamps, self._fingerprint(spec, stamps))
            if reason:
                _say(f"{_title(spec)} would run{'' if reason == UNFINISHED else f': {reason}'}.")
            elif pending:
                _say(f"{_title(spec)} would run only if an earlier stage changes its inputs.")
            else:
                _say(f"{_title(spec)} is up to date.")
            pending |= bool(reason)

    def _reason(self, spec: StageSpec, stamps: Stamps, fingerprint: Fingerprint) -> str:
        reason = stamps.reason_to_run(spec.name, fingerprint, self.work.root)
        return reason or ("--stage asks for it" if spec.number == self.first else "")

    def _missing_output(self, spec: StageSpec) -> str:
        return next((self.work.name_of(path) for path in self._files(spec.outputs) if not path.exists()), "")

    def _files(self, patterns: Sequence[str]) -> list[Path]:
        return find_files(self.work, patterns)

    def _fingerprint(self, spec: StageSpec, stamps: Stamps) -> Fingerprint:
        settings = chosen_settings(self.config, spec.options)
        files = [*self._files(spec.inputs), *self._users_files(spec)]
        if spec.number <= _COMBINING_STAGE:  # what is made for exp/final looks like a model and its decodes
            made = [self.work.exp / name for name in ("combined", "by_room")]
            files = [path for path in files if not any(map(path.is_relative_to, made))]
        fingerprint = {"the version of Kikitori": __version__, "its script": stamps.digest(spec.script)}
        fingerprint |= settings | {self.work.name_of(path): stamps.digest(path) for path in files}
        if spec.number in _AUDIO_OF_STAGE:
            tables = [path for path in self._files([_AUDIO_OF_STAGE[spec.number]]) if path.exists()]
            fingerprint["the audio"] = status_digest(Path(row.rest) for table in tables for row in read_rows(table))
        if spec.number == 0:
            sources = map(Path, filter(None, (self.config.data.train, *self.config.data.test)))
            recordings = (path for source in sources if not is_data_dir(source) for path in files_below(source))
            fingerprint["the recordings"] = status_digest(recordings, with_names=True)
        if spec.number == 0 and self.config.data.corpus:
            fingerprint["KIKITORI_CORPORA"] = os.environ.get("KIKITORI_CORPORA", "")
        return fingerprint

    def _users_files(self, spec: StageSpec) -> list[Path]:
        """The files that the stage's options name, and for a named corpus those that its script pointed to."""
        if spec.number or not self.config.data.corpus:
            return named_files(self.config, spec)
        listing = self.work.data / "corpus" / "corpus.conf"
        scripts = sorted((recipe_directory() / "local").glob("*.py"))
        return scripts + named_files(self.config, spec, read_settings(listing) if listing.exists() else {})

    @functools.cached_property
    def _chores(self) -> Iterator[object]:
        """What the driver loads while it waits for the first stages, so that the later ones start with it."""
        yield from importlib.import_module("kikitori.kernels.precompiling").load_ahead("training")
        if self.last > _COMBINING_STAGE:
            yield importlib.import_module("kikitori.report.page")
        gc.freeze()

    def _run_script(self, spec: StageSpec, attempt: str) -> None:
        script = spec.script
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
        environment = {**single_threaded(), "PATH": path, ATTEMPT_VARIABLE: attempt, TITLE_VARIABLE: _title(spec)}
        environment[ASKED_VARIABLE] = "yes" if spec.number == self.first else ""
        if script.suffix == ".py":
            load_library()
            importlib.import_module("kikitori.kernels.precompiling").compile_ahead("training", self.compilers)
            status = run_forked(script, self.script_arguments, environment, self._chores)
        else:
            status = run_child([str(script), *self.script_arguments], environment)
        if status:
            how = f"was killed by signal {-status}" if status < 0 else "failed"
            raise KikitoriError(f"Stage {spec.number} ({script.name}) {how}. The next run goes on from this stage.")
        if missing := self._missing_output(spec):
            raise KikitoriError(f"{script} ended without writing {missing}, which stage {spec.number} must write.")


@functools.cache
def load_library() -> None:
    """Importing the library and starting LLVM take seconds. Done here, once, every forked stage has them for free."""
    os.environ.update(single_threaded())
    importlib.import_module("kikitori.stage.script")
    importlib.import_module("kikitori.hmm.hashing").new_table(1)
    gc.freeze()  # a fork that looked for cycles in all this would have to copy its pages


def _title(spec: StageSpec) -> str:
    return f"Stage {spec.number} ({spec.name})"


def _say(text: str) -> None:
    print(text, flush=True)
