"""`kikitori align`."""

import argparse
import logging
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from kikitori.api.aligning import align_all
from kikitori.api.system import System
from kikitori.cli.timed_output import Done, as_ctm, as_json, process, read_input, report_failures
from kikitori.errors import KikitoriError
from kikitori.io.annotations import Interval, Tier, annotation_bytes
from kikitori.io.audio import probe
from kikitori.io.files import write_lines

log = logging.getLogger(__name__)

_TIERS = ("words", "phones")


def run(arguments: argparse.Namespace) -> None:
    system, data, out = System(arguments.model.absolute()), read_input(arguments.data, arguments, True), arguments.out
    if arguments.format == "ctm":
        paths = {tier: out / f"{tier}.ctm" for tier in _TIERS}
    else:
        suffix = ".json" if arguments.format == "json" else ".TextGrid"
        paths = {u.clip.recording: _path(out, u.clip.recording, suffix) for u in data.utterances}
    if not arguments.overwrite and (taken := [path for path in paths.values() if path.exists()]):
        raise KikitoriError(f"{taken[0]} exists, and may hold corrections. Give another OUT, or --overwrite.")
    out.mkdir(parents=True, exist_ok=True)

    done, failures = process(align_all, system, data.utterances, arguments.nj)
    by_recording: dict[str, Done] = defaultdict(list)
    for pair in done:
        by_recording[pair[0].clip.recording].append(pair)
    if arguments.format == "ctm":
        for tier in _TIERS:
            write_lines(paths[tier], as_ctm(done, tier))
    else:
        for recording, own in by_recording.items():
            write_lines(paths[recording], as_json(own) if arguments.format == "json" else _as_textgrid(own))
    log.info("Aligned %d utterances into %s.", len(done), out)
    report_failures(data.skipped | failures, done)


def _path(out: Path, recording: str, suffix: str) -> Path:
    """A slash in an id makes a subfolder, but no id can lead out of `out`."""
    *folders, name = (part if part.strip(".") else f"%{len(part)}" for part in recording.split("/"))
    return out.joinpath(*folders, name + suffix)


def _as_textgrid(done: Done) -> Iterable[str]:
    """With several speakers in a recording, each has two tiers."""
    several = len({utterance.speaker for utterance, _ in done}) > 1
    tiers: dict[str, list[Interval]] = defaultdict(list)
    for utterance, transcript in done:
        for tier in _TIERS:
            spans = [Interval(s.start, s.end, s.label) for s in getattr(transcript, tier)]
            tiers[f"{utterance.speaker} - {tier}" if several else tier] += spans
    grid = annotation_bytes("textgrid", [Tier(*pair) for pair in tiers.items()], probe(done[0][0].clip).seconds)
    return [grid.decode().removesuffix("\n")]
