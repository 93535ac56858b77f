"""Stages 5 to 7 over again, on other data or with other options: for an ensemble's members, and for a room.

The recipe's scripts run as they are, whatever their language, in a small work directory that is laid out for them.
"""

import dataclasses
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from kikitori.base.errors import KikitoriError
from kikitori.config.declarations import CHAIN_STAGES, stage_spec
from kikitori.config.settings import values_of, write_settings
from kikitori.decode.systems import last_of_chain
from kikitori.driver.context import StageContext, Variation
from kikitori.driver.files import find_files
from kikitori.driver.workdir import WorkDir
from kikitori.features.normalise import cmvn_unit
from kikitori.hmm.model import Model
from kikitori.hmm.storage import load_model, save_model
from kikitori.io.ark import write_scp
from kikitori.io.files import link_files, remove, write_lines
from kikitori.io.store import write_json
from kikitori.train.dataset import Dataset


def run_chain(
    context: StageContext,
    folder: Path,
    data: Dataset,
    aligned_by: Model,
    options: Mapping[str, Any],
    variation: Variation,
) -> Model:
    """The last model that the scripts make. `folder` is a fresh one of this stage, and gets their logs.

    `data` is of the training set's utterances, and `options` replace those of the run. If stopped, it goes on.
    """
    work = WorkDir(folder.absolute() / "work" / "chain")
    specs = [stage_spec(number) for number in CHAIN_STAGES]
    if not work.run_config.exists():
        remove(work.root)
        _write_inputs(context, work, data, aligned_by, variation)
        _link_the_rest(context, work, find_files(context, (pattern for spec in specs for pattern in spec.inputs)))
        write_settings(work.run_config, values_of(context.config) | dict(options), f"The options of {folder.name}.")
    launch = dataclasses.replace(context.launch, attempt=context.launch.attempt or uuid.uuid4().hex, overwrite=True)
    context.jobs.release()
    for spec in specs:
        if not (finished := work.exp / f"finished_{spec.number}").exists():
            try:
                launch.run(spec, work, f"{folder.name} ({spec.name})", fork=context.jobs.is_local)
            except KikitoriError as error:
                raise KikitoriError(f"In training {folder}, with the work directory {work.root}: {error}") from None
            write_lines(finished, [])
    _keep_logs(work, folder)
    return load_model(work.exp / last_of_chain(work.exp))


def _write_inputs(context: StageContext, work: WorkDir, data: Dataset, aligned_by: Model, variation: Variation) -> None:
    """What stages 2 and 4 would have written for this data."""
    sets = dataclasses.replace(context.read_sets(), test=[])
    train, ali, items = work.data / sets.train, work.exp / "ali", data.items
    work.write_sets(sets)
    write_json(train / "features.json", "features", dataclasses.asdict(data.options))
    write_scp(train / "feats.scp", {item.key: item.features for item in items})
    write_scp(train / "cmvn.scp", {cmvn_unit(item.key, item.speaker, data.options): item.cmvn for item in items})
    write_scp(train / "encoded.scp", {item.key: item.encoded for item in items if item.encoded})
    write_lines(train / "utt2num_frames", sorted(f"{item.key} {item.frames}" for item in items))
    write_scp(ali / "ali.scp", data.alignments)
    if data.transforms:
        write_scp(ali / "trans.scp", data.transforms)
    if items[0].factors:
        link_files({ali / path.name: path for path in context.exp.glob("ali/factors.*")})
    save_model(ali, aligned_by)
    variation.save(work)


def _link_the_rest(context: StageContext, work: WorkDir, declared: Iterable[Path]) -> None:
    """All else that the stages before 5 wrote, and any other input that a script declares."""
    made_here = [context.exp / name for name in ("tree", "merged", "sat", "mmi")]
    folders = [context.data / "sources.json", context.lang, context.exp / "mono", context.exp / "tri"]
    for path in (*folders, *context.train_set.iterdir(), *(context.exp / "ali").iterdir(), *declared):
        if not path.is_relative_to(context.root) or any(map(path.is_relative_to, made_here)):
            continue
        link = work.root / path.relative_to(context.root)
        if path.exists() and not link.exists() and not path.match("ali/factors.*"):
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(path.absolute())


def _keep_logs(work: WorkDir, folder: Path) -> None:
    """The work directory goes when the stage ends."""
    kept = {folder / "log" / path.name: path for path in work.exp.glob("log/*.log")}
    for system in ("tree", "merged", "sat", "mmi"):
        kept |= {folder / "log" / system / path.name: path for path in work.exp.glob(f"{system}/log/*.log")}
        kept |= {folder / f"{system}_{path.name}": path for path in work.exp.glob(f"{system}/passes*.tsv")}
    link_files(kept)
