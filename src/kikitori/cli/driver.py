"""Running the stages in order, and like make only those whose inputs, options or script have changed."""

import functools
import importlib
import os
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from kikitori import __version__
from kikitori.cli.config import (
    FILE_KEYS,
    Config,
    chosen_settings,
    read_settings,
    values_of,
    write_settings,
)
from kikitori.cli.recipe import recipe_directory
from kikitori.cli.stages import ASKED_VARIABLE, ATTEMPT_VARIABLE, STAGES, StageSpec, find_files, require_inputs
from kikitori.cli.workdir import WorkDir
from kikitori.errors import KikitoriError
from kikitori.io.folder import files_below, is_data_dir
from kikitori.io.text import read_rows
from kikitori.io.tsv import write_tsv
from kikitori.jobs.lock import locked
from kikitori.jobs.processes import run_child, run_forked
from kikitori.jobs.stamps import Fingerprint, Stamps, status_digest
from kikitori.jobs.task import single_threaded

_AUDIO_OF_STAGE = {0: "data/{source}/wav.scp", 1: "data/{source}/wav.scp", 2: "data/{set}/wav.scp"}
# What counts of a folder that an option names: a data directory's tables, or the recordings for stage 1.
_TABLES = ("wav.scp*", "text*", "utt2*", "spk2*", "span2*", "segments*")
_RECORDINGS = ("*.*", "train/*", "test/*")


@dataclass(frozen=True)
class Driver:
    work: WorkDir
    config: Config
    script_arguments: Sequence[str]
    first: int | None  # --stage: trust the stages before it, and run it whether or not it has changed
    last: int

    @property
    def stages(self) -> list[StageSpec]:
        return [spec for spec in STAGES if (self.first or 0) <= spec.number <= self.last]

    def run(self) -> None:
        with locked(self.work.exp / ".lock"):
            comment = "Every option of the latest run, as the stage scripts read them. Edits here are overwritten."
            write_settings(self.work.run_config, values_of(self.config), comment)
            stamps, times = Stamps(self.work.exp / ".stamps"), []
            for spec in self.stages:
                require_inputs(self.work, spec)
                fingerprint = self._fingerprint(spec, stamps)
                if not (reason := self._reason(spec, stamps, fingerprint)):
                    _say(f"Stage {spec.number} ({spec.name}) is up to date.")
                    continue
                _say(f"Stage {spec.number} ({spec.name}): {reason}.")
                started = time.monotonic()
                self._run_script(spec, stamps.begin(spec.name, fingerprint))
                # Stage 0 finds out what its inputs are only as it runs, and may rewrite them in place.
                fingerprint = fingerprint if spec.inputs else self._fingerprint(spec, stamps)
                stamps.record(spec.name, fingerprint, [self.work.name_of(path) for path in self._files(spec.outputs)])
                times.append({"stage": spec.number, "name": spec.name, "seconds": f"{time.monotonic() - started:.2f}"})
                write_tsv(self.work.exp / "times.tsv", times)

    def explain(self) -> None:
        """What `run` would do, and why. Nothing is written."""
        stamps = Stamps(self.work.exp / ".stamps")
        pending: list[StageSpec] = []
        for spec in self.stages:
            if not pending:
                require_inputs(self.work, spec)
            reason = self._reason(spec, stamps, self._fingerprint(spec, stamps))
            if reason:
                _say(f"Stage {spec.number} ({spec.name}) would run: {reason}.")
            elif pending:
                _say(f"Stage {spec.number} ({spec.name}) would run only if an earlier stage changes its inputs.")
            else:
                _say(f"Stage {spec.number} ({spec.name}) is up to date.")
            pending += [spec] if reason else []

    def _reason(self, spec: StageSpec, stamps: Stamps, fingerprint: Fingerprint) -> str:
        if spec.number == self.first:
            return "--stage asks for it"
        return stamps.reason_to_run(spec.name, fingerprint, self.work.root)

    def _missing_output(self, spec: StageSpec) -> str:
        return next((self.work.name_of(path) for path in self._files(spec.outputs) if not path.exists()), "")

    def _files(self, patterns: Sequence[str]) -> list[Path]:
        return find_files(self.work, patterns)

    def _fingerprint(self, spec: StageSpec, stamps: Stamps) -> Fingerprint:
        settings = chosen_settings(self.config, spec.options)
        files = [*self._files(spec.inputs), *self._users_files(spec)]
        fingerprint = {"the version of Kikitori": __version__, "its script": stamps.digest(find_script(spec))}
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
        values = values_of(self.config)
        files, patterns = [], _RECORDINGS if spec.number else _TABLES
        if spec.number == 0 and self.config.data.corpus:
            files = sorted((recipe_directory() / "local").glob("*.py"))
            if (listing := self.work.data / "corpus" / "corpus.conf").exists():
                values |= read_settings(listing)
        for key in FILE_KEYS:
            if key in spec.options or key.partition(".")[0] in spec.options:
                for path in map(Path, filter(None, values[key] if isinstance(values[key], tuple) else [values[key]])):
                    files += (
                        [f for pattern in patterns for f in sorted(path.glob(pattern))] if path.is_dir() else [path]
                    )
        return [path for path in files if path.name != "utt2num_frames"]

    def _run_script(self, spec: StageSpec, attempt: str) -> None:
        script = find_script(spec)
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
        environment = {**single_threaded(), "PATH": path, ATTEMPT_VARIABLE: attempt}
        environment[ASKED_VARIABLE] = "yes" if spec.number == self.first else ""
        if script.suffix == ".py":
            _load_library()
            status = run_forked(script, self.script_arguments, environment)
        else:
            status = run_child([str(script), *self.script_arguments], environment)
        if status:
            how = f"was killed by signal {-status}" if status < 0 else "failed"
            raise KikitoriError(f"Stage {spec.number} ({script.name}) {how}. The next run goes on from this stage.")
        if missing := self._missing_output(spec):
            raise KikitoriError(f"{script} ended without writing {missing}, which stage {spec.number} must write.")


@functools.cache
def _load_library() -> None:
    """Importing numba and starting LLVM take a second. Done here, once, every forked stage has them for free."""
    os.environ.update(single_threaded())
    importlib.import_module("kikitori.decode.decoder")
    importlib.import_module("kikitori.hmm.hashing").new_table(1)


def find_script(spec: StageSpec) -> Path:
    """The executable steps/NN_*. An installer may have dropped the permission, so a lone Python file also counts."""
    folder = recipe_directory() / "steps"
    named = [p for p in sorted(folder.glob(f"{spec.number:02d}_*")) if not p.name.endswith(("~", ".bak", ".orig"))]
    found = [p for p in named if p.is_file() and os.access(p, os.X_OK)] or [p for p in named if p.suffix == ".py"]
    if len(found) != 1:
        raise KikitoriError(
            f"Stage {spec.number} needs exactly one executable {folder}/{spec.number:02d}_*, and there are "
            f"{len(found)}: {' '.join(p.name for p in found)}\nUse chmod +x on the one to run, and -x on the rest."
        )
    return found[0]


def _say(text: str) -> None:
    print(text, flush=True)
