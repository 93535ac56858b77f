#!/usr/bin/env python3
"""Stage 1: make noisy and reverberant copies of the sets, with their labels, and list the sets to go on with."""

from pathlib import Path

from kikitori.augment.plan import noisy_test_sets, training_copies
from kikitori.augment.render import write_copies
from kikitori.augment.sources import Sources, find_noises, find_rooms, make_noises, make_rooms
from kikitori.cli.stage import Stage, run_stage
from kikitori.cli.workdir import Sets
from kikitori.errors import KikitoriError
from kikitori.io.datadir import read_data_dir


def main(stage: Stage) -> None:
    options, sources = stage.config.augment, stage.read_sets("sources")
    speech = read_data_dir(stage.data / sources.train).utterances
    noise_folder, room_folder = (Path(name) if name else None for name in (options.noise, options.rooms))
    if stage.config.data.corpus and not noise_folder and not room_folder:
        if "noise" in options.made:
            noise_folder = make_noises(stage.data / "made" / "noise", speech, options.seed)
        if "rooms" in options.made:
            room_folder = make_rooms(stage.data / "made" / "rooms", options.seed)
    noises = find_noises(noise_folder) if noise_folder else Sources({}, {})
    rooms = find_rooms(room_folder) if room_folder else Sources({}, {})

    train, tests, planned = sources.train, [], []
    if options.train_copies and (noises.train or rooms.train):
        train = f"{sources.train}_multi"
        planned.append((sources.train, train, training_copies(speech, noises, rooms, options)))
    for source in sources.test:
        new = noisy_test_sets(source, read_data_dir(stage.data / source).utterances, noises, rooms, options)
        planned += [(source, name, copies) for name, copies in new.items()]
        tests += [source, *new]
    for source, name, copies in planned:
        if name in (sources.train, *sources.test):
            raise KikitoriError(f"Stage 1 would write data/{name}, which is one of your sets. Rename that one.")
        write_copies(stage.data / source, stage.data / name, copies, options.seed, stage.jobs)
    stage.write_sets(Sets(train, tests, sources.synthetic))


if __name__ == "__main__":
    run_stage(1, main)
