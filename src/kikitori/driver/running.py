"""Running the stages in order, and like make only those whose inputs, options or script have changed."""

import dataclasses
import functools
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass

from kikitori.config.declarations import STAGE_NAMES, StageSpec, stage_spec
from kikitori.config.settings import Config, check_declared_options, values_of, write_settings
from kikitori.driver.console import show_notes
from kikitori.driver.files import find_files, require_inputs
from kikitori.driver.fingerprints import Fingerprints
from kikitori.driver.launching import Launch
from kikitori.driver.limits import check_phones, check_responses
from kikitori.driver.territory import Territory
from kikitori.driver.workdir import WorkDir
from kikitori.io.tsv import write_tsv
from kikitori.jobs.progress import duration, passing_line
from kikitori.jobs.stamps import UNFINISHED, Fingerprint, Stamps

_LAST_TO_READ_ROOMS, _LAST_WITH_WORKERS = 9, 11


@dataclass(frozen=True)
class Driver:
    work: WorkDir
    config: Config
    launch: Launch
    first: int | None  # --stage: trust the stages before it, and run it whether or not it has changed
    last: int
    workers: Callable[[], AbstractContextManager[object]]  # around the stages that run
    warm_up: Callable[[], Iterator[object]]  # before a Python script is forked; returns chores for while it runs

    def run(self) -> None:
        territory = Territory(self.work, self.config, self._stamps, self.launch.overwrite)
        with territory.held(), ExitStack() as stack:
            comment = "Every option of the latest run, as the stage scripts read them. To change one, use --config."
            write_settings(self.work.run_config, values_of(self.config), comment)
            if (self.first or 0) <= _LAST_TO_READ_ROOMS:
                check_responses(self.config)
            times: list[dict[str, object]] = []
            for spec in self._stages():
                if spec.number:
                    check_phones(self.work, self.config)
                require_inputs(self.work, spec)
                fingerprint = self._fingerprints.of_stage(spec)
                if not (reason := self._reason(spec, fingerprint)):
                    _say(f"{_title(spec)} is up to date.")
                    continue
                if not times:
                    territory.check_stages(range(spec.number, self.last + 1))
                if not times and spec.number <= _LAST_WITH_WORKERS:
                    stack.enter_context(self.workers())
                with territory.running_stage(spec.number):
                    seconds = self._run_stage(spec, fingerprint, reason)
                times.append({"stage": spec.number, "name": spec.name, "seconds": f"{seconds:.2f}"})
                write_tsv(self.work.exp / "times.tsv", times)
            check_phones(self.work, self.config)

    def explain(self) -> None:
        """What `run` would do, and why. Nothing is written."""
        pending = False
        for spec in self._stages():
            if not pending:
                require_inputs(self.work, spec)
            reason = self._reason(spec, self._fingerprints.of_stage(spec))
            if reason:
                _say(f"{_title(spec)} would run{'' if reason == UNFINISHED else f': {reason}'}.")
            elif pending:
                _say(f"{_title(spec)} would run only if an earlier stage changes its inputs.")
            else:
                _say(f"{_title(spec)} is up to date.")
            pending |= bool(reason)

    def _stages(self) -> Iterator[StageSpec]:
        for spec in map(stage_spec, range(self.first or 0, min(self.last + 1, len(STAGE_NAMES)))):
            check_declared_options(spec, self.config)
            yield spec

    def _reason(self, spec: StageSpec, fingerprint: Fingerprint) -> str:
        reason = self._stamps.reason_to_run(spec.name, fingerprint, self.work.root)
        return reason or ("--stage asks for it" if spec.number == self.first else "")

    def _run_stage(self, spec: StageSpec, fingerprint: Fingerprint, reason: str) -> float:
        """Returns the seconds that it took."""
        started = time.monotonic()
        line = f"{_title(spec)}: {spec.summary}"
        again = "" if reason == UNFINISHED else f"; again because {reason}"
        attempt = self._stamps.begin(spec.name, fingerprint)
        launch = dataclasses.replace(self.launch, attempt=attempt, asked_for=spec.number == self.first)
        try:
            with passing_line(line + again):
                launch.run(spec, self.work, _title(spec), True, self._chores if spec.script.suffix == ".py" else ())
            seconds = time.monotonic() - started
            outputs = [self.work.name_of(path) for path in find_files(self.work, spec.outputs)]
            idle = "; nothing to do" if spec.outputs and not outputs else ""
            _say(f"{line} [{duration(seconds)}{idle}{again}]")
        finally:
            show_notes(self.work.notes)
        if spec.number == 0:
            fingerprint = fingerprint | self._fingerprints.of_listed_files(spec)
        self._stamps.record(spec.name, fingerprint, outputs)
        return seconds

    @functools.cached_property
    def _chores(self) -> Iterator[object]:
        return self.warm_up()

    @functools.cached_property
    def _stamps(self) -> Stamps:
        return Stamps(self.work.stamps)

    @functools.cached_property
    def _fingerprints(self) -> Fingerprints:
        return Fingerprints(self.work, self.config, self._stamps)


def _title(spec: StageSpec) -> str:
    return f"Stage {spec.number} ({spec.name})"


def _say(text: str) -> None:
    print(text, flush=True)
