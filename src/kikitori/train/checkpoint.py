"""The loop over passes. It saves finished passes, so that a run which was stopped goes on from there."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from kikitori.hmm.model import Model
from kikitori.hmm.storage import load_model, save_model
from kikitori.io.ark import read_scp, write_scp
from kikitori.io.files import remove
from kikitori.io.store import read_json, write_json
from kikitori.jobs.progress import progress, tell
from kikitori.train.dataset import Dataset

Figures = dict[str, str]  # a row of the table of passes

# The jobs are idle while a pass is saved, so short passes are not all saved.
_SAVING_SHARE, _MOST_UNSAVED_SECONDS = 0.01, 60


class Pass(NamedTuple):
    number: int
    folder: Path  # for the alignments and transforms that it makes; kept as long as they are in use
    model: Model
    data: Dataset


def run_passes(
    folder: Path,
    title: str,
    count: int,
    model: Model,
    data: Dataset,
    step: Callable[[Pass], tuple[Model, Dataset, Figures]],
) -> tuple[Model, Dataset, list[Figures]]:
    """`folder` must be empty, or hold what an earlier call with the same arguments left."""
    folder = folder.absolute()
    rows: list[Figures] = []
    listed = 0  # the pass whose folder lists the alignments and transforms in use; 0 for those that were given
    if (folder / "checkpoint.json").exists():
        state = read_json(folder / "checkpoint.json", "checkpoint")
        rows, listed = state["passes"], state["listed"]
        model = load_model(folder / f"model.{len(rows)}")
        if listed:
            alignments, transforms = (read_scp(folder / f"{listed}" / name) for name in ("ali.scp", "trans.scp"))
            data = data.with_alignments(alignments).with_transforms(transforms)
        tell(f"{title}: resuming after pass {len(rows)} of {count}.")
    saved, due = data, 0.0
    for number in progress(range(len(rows) + 1, count + 1), title):
        model, data, figures = step(Pass(number, folder / f"{number}", model, data))
        rows.append({"pass": str(number), **figures})
        if (started := time.monotonic()) >= due:
            if data is not saved:
                saved, listed = data, number
                write_scp(folder / f"{number}" / "ali.scp", data.alignments)
                write_scp(folder / f"{number}" / "trans.scp", data.transforms)
            save_model(folder / f"model.{number}", model)
            write_json(folder / "checkpoint.json", "checkpoint", {"passes": rows, "listed": listed})
            _remove_stale(folder, data, {f"model.{number}", f"{listed}"})
            due = started + min((time.monotonic() - started) / _SAVING_SHARE, _MOST_UNSAVED_SECONDS)
    return model, data, rows


def _remove_stale(folder: Path, data: Dataset, needed: set[str]) -> None:
    paths = {place.path for place in (*data.alignments.values(), *data.transforms.values())}
    needed = needed | {Path(path).parent.name for path in paths}
    for path in (*folder.glob("[0-9]*"), *folder.glob("model.*")):
        if path.name not in needed:
            remove(path)
