"""Slurm's three commands, for the jobs of one name."""

import argparse
import logging
import os
import re
import shlex
import subprocess
import time
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from kikitori.base.errors import KikitoriError
from kikitori.io.files import write_lines
from kikitori.jobs.cluster import REFUSAL_REMEDY, Site

log = logging.getLogger(__name__)

LOST = ("NODE_FAIL", "PREEMPTED", "BOOT_FAIL")  # no fault of the job's, so worth another try
STOPPED = ("CANCELLED", "TIMEOUT", "OUT_OF_MEMORY", "DEADLINE", "FAILED", "REVOKED", "SPECIAL_EXIT")
GONE = "GONE"  # the scheduler no longer lists it
ENDED = (*LOST, *STOPPED, "COMPLETED", GONE)

# Reasons for which a job is pending, from https://slurm.schedmd.com/job_reason_codes.html.
# The request itself breaks a rule, so no waiting helps.
_HOPELESS = re.compile(
    r"(Assoc|QOS)Max\w*Per(Job|Node)(Limit)?|QOSMin\w+|MaxMemPerLimit|PartitionTimeLimit|(Account|QOS)NotAllowed"
    r"|BadConstraints|DependencyNeverSatisfied|ReservationDeleted"
)
# These may be a mistake in the request, but also pass when nodes or the accounting database come back.
_SUSPECT = {"InvalidAccount", "InvalidQOS", "PartitionNodeLimit", "PartitionConfig"}

# Parts of what sbatch says when it is worth asking again.
_FULL = ("maxsubmit", "submitjob", "queue full", "temporarily unable", "temporarily unavailable")
_UNANSWERED = ("timed out", "did not answer", "unable to contact", "zero bytes", "connection")

_ADVICE = "Ask for what your account and the partition allow, in conf/cluster.conf or cmd.sh."

_POLL_SECONDS = (2.0, 60.0)  # at first, and at most
_PATIENCE_SECONDS = 600  # with a scheduler that does not answer
_TELL_SECONDS = (60, 600)  # why the jobs wait: after so long, and then so often
_COMMAND_SECONDS = 120


class Place(NamedTuple):
    array: str
    number: int  # from 0, since sites limit the highest index


class _QueueRow(NamedTuple):
    array: str
    number: str
    state: str
    partitions: str = ""
    reason: str = ""


class SlurmQueue:
    def __init__(self, site: Site, flags: Sequence[str]) -> None:
        self.name = f"kikitori-{uuid.uuid4().hex[:8]}"
        self._flags = flags
        self._size = site.array_size
        parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
        parser.add_argument("-M", "--clusters", "--cluster", default=os.environ.get("SBATCH_CLUSTERS"))
        clusters = parser.parse_known_args(flags)[0].clusters
        self._ours = [f"--name={self.name}", f"--user={os.getuid()}", *[f"--clusters={clusters}"] * bool(clusters)]
        self._arrays: set[str] = set()
        self._warned: set[str] = set()  # reasons
        self._started = self._heard = self._asked = time.monotonic()
        self._tell_at, self._submit_at = self._started + _TELL_SECONDS[0], 0.0
        self._refusals, self._silent_since = 0, 0.0
        self.doubtful = False  # whether a submission may have been accepted without our knowing

    def room(self) -> int:
        """How many jobs to try in one array now."""
        return self._size if time.monotonic() >= self._submit_at else 0

    def submit(self, script: Path, tasks: Sequence[Path], limit: int = 0, after: str = "") -> str:
        """Write a `script` that runs one of the `tasks`. Returns the array's id, or "" to try again with `room`."""
        count, listing = len(tasks), shlex.join(map(str, tasks))
        write_lines(script, ["#!/bin/bash", f"own=({listing})", 'exec bash "${own[$SLURM_ARRAY_TASK_ID]}"'])
        flags = [f"--job-name={self.name}", f"--array=0-{count - 1}" + f"%{limit}" * bool(limit)]
        flags += [f"--dependency=afterany:{after}"] * bool(after)
        flags += ["--parsable", "--export=ALL", "--no-requeue", "--output=/dev/null"]
        done = _slurm("sbatch", *self._flags, *flags, str(script))
        array = self._refused(done.stderr.strip(), count) if done.returncode else done.stdout.split()[-1].split(";")[0]
        if array:
            self._arrays.add(array)
            self._refusals, self._silent_since = 0, 0.0
        return array

    def _refused(self, message: str, count: int) -> str:
        now, full = time.monotonic(), any(part in message.lower() for part in _FULL)
        if full and count > 1:
            self._size = count // 2
            return ""
        if not full:
            self._silent_since = self._silent_since or now
            if not any(part in message.lower() for part in _UNANSWERED) or now - self._silent_since > _PATIENCE_SECONDS:
                raise KikitoriError(f"sbatch refused the jobs: {message}\n{REFUSAL_REMEDY}")
            self.doubtful = True
            if accepted := {row.array for row in self._rows() or ()} - self._arrays:
                return min(accepted)
        if not self._refusals % 10:
            log.warning("sbatch takes no job now, and will be asked again: %s", " ".join(message.split()))
        self._submit_at = time.monotonic() + min(_POLL_SECONDS[0] * 2 ** min(self._refusals, 8), _POLL_SECONDS[1])
        self._refusals += 1
        return ""

    def poll(self, places: Sequence[Place]) -> dict[Place, str]:
        """Their states, if it is time to ask again and the scheduler answers. The longer the wait, the rarer."""
        now = time.monotonic()
        if not places or now - self._asked < min(max(_POLL_SECONDS[0], (now - self._started) / 2), _POLL_SECONDS[1]):
            return {}
        self._asked = now
        if (rows := self._rows()) is None:
            if now - self._heard > _PATIENCE_SECONDS:
                raise KikitoriError("squeue has failed for ten minutes. Run again when Slurm is back.")
            return {}
        self._heard = now
        self._explain(rows)
        # Tasks that were cancelled before they started stay in one row, without an index of their own.
        states = {(row.array, int(row.number) if row.number.isdecimal() else None): row.state for row in rows}
        return {place: states.get(place) or states.get((place.array, None), GONE) for place in places}

    def cancel(self, place: Place | None = None) -> None:
        """All by name, which also covers an array whose number we did not live to hear."""
        _slurm("scancel", *self._ours, *([f"{place.array}_{place.number}"] if place else []))

    def _explain(self, rows: Sequence[_QueueRow]) -> None:
        """Say why jobs wait, and give up on those that can never start."""
        pending = [row for row in rows if row.state == "PENDING"]
        for row in pending:
            hopeless = _HOPELESS.fullmatch(row.reason)
            if hopeless and "," not in row.partitions:  # of several partitions, the reason speaks of only one
                raise KikitoriError(f"Slurm can never start the jobs: {row.reason}. {_ADVICE}")
            if (hopeless or row.reason in _SUSPECT) and row.reason not in self._warned:
                self._warned.add(row.reason)
                log.warning("Jobs wait in Slurm's queue: %s. That may pass. If not: %s", row.reason, _ADVICE)
        if pending and self._asked > self._tell_at:
            self._tell_at = self._asked + _TELL_SECONDS[1]
            reasons = sorted({row.reason for row in pending})
            log.info("Jobs of %s wait in Slurm's queue: %s.", self.name, ", ".join(reasons))

    def _rows(self) -> list[_QueueRow] | None:
        """None if squeue fails. --all shows hidden partitions."""
        flags = ["--all", "--noheader", "--array", "--states=all", "--format=%F %K %T %P %r"]
        done = _slurm("squeue", *flags, *self._ours)
        lines = (line.split(maxsplit=4) for line in done.stdout.splitlines())
        rows = [_QueueRow(*fields) for fields in lines if len(fields) >= 3]  # --clusters adds a heading of two words
        return None if done.returncode else rows


def _slurm(*command: str) -> "subprocess.CompletedProcess[str]":
    """In a session of its own, so that a signal meant for the run does not cut sbatch or scancel short."""
    unfiltered = {name: value for name, value in os.environ.items() if not name.startswith(("SQUEUE_", "SCANCEL_"))}
    try:
        return subprocess.run(
            command,
            env=unfiltered,
            capture_output=True,
            text=True,
            timeout=_COMMAND_SECONDS,
            start_new_session=True,
            check=False,
        )
    except subprocess.TimeoutExpired:
        return subprocess.CompletedProcess(command, 1, "", f"{command[0]} did not answer")
    except FileNotFoundError:
        raise KikitoriError(
            "Slurm's commands are not on PATH. Run on a node that has them, or use --cmd run.py."
        ) from None
