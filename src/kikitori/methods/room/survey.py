"""The rooms of a run's test sets, for --room auto."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kikitori.augment.sources import response_clip
from kikitori.io.audio import write_audio
from kikitori.io.files import listed
from kikitori.io.store import write_json
from kikitori.io.tsv import write_tsv
from kikitori.jobs.runner import Jobs
from kikitori.methods.room.estimation import DRY, Evidence, Group, group_by_room, listen
from kikitori.methods.room.plan import Room
from kikitori.methods.room.sketch import Sketch
from kikitori.train.dataset import load_dataset

log = logging.getLogger(__name__)

_SHARING_TOLERANCE = 0.03  # sets share a model only if their rooms are all but the same


def survey_sets(sketch: Sketch, tests: Sequence[Path], folder: Path, jobs: Jobs) -> list[Room]:
    """Write rooms.json, estimates.tsv, and a response for each room that is not dry."""
    if not tests:
        log.warning("--room auto has no test set to listen to. Give one, or use kikitori transcribe --room auto.")
        return []
    found = {test.name: _main_room(sketch, test, folder, jobs) for test in tests}
    frames, scores = [hearing.frames for hearing in found.values()], [hearing.scores for hearing in found.values()]
    groups = group_by_room(Evidence(list(found), np.array(frames), np.array(scores)), _SHARING_TOLERANCE)
    rate = sketch.model.front_end.options.sample_rate
    rooms = list[Room]()
    systems = dict.fromkeys(found, "")
    for group in (group for group in groups if group.room != DRY):
        system = f"room_auto{len(rooms) + 1 if rooms else ''}"
        response = group.room.response(rate)
        write_audio(folder / f"{system}.wav", 30000 * response / np.abs(response).max(), rate)
        rooms.append(Room(system, response_clip(folder / f"{system}.wav"), group.names, group.room.t60))
        systems |= dict.fromkeys(group.names, system)
    rows = [
        {"set": name, "t60": hearing.room.t60, "direct_to_reverberant": hearing.room.ratio, "system": systems[name]}
        for name, hearing in found.items()
    ]
    write_tsv(folder / "estimates.tsv", rows)
    write_json(folder / "rooms.json", "rooms", {"sets": systems})
    return rooms


def _main_room(sketch: Sketch, test: Path, folder: Path, jobs: Jobs) -> Group:
    main, *others = group_by_room(listen(sketch, load_dataset(test), jobs, folder / "log" / test.name))
    log.info("%s: %s.", test.name, main.room.describe() if main.room != DRY else "the room is dry, so it is left alone")
    if strays := [name for group in others for name in group.names]:
        log.warning(
            "%s: these speakers seem to be in other rooms: %s. Give them sets of their own, or use transcribe --room.",
            *(test.name, listed(strays, folder / f"{test.name}.others")),
        )
    return main
