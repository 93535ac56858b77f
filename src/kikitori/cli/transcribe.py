"""`kikitori transcribe`."""

import argparse
import dataclasses
from collections import Counter

from kikitori.api.system import System
from kikitori.api.transcribing import transcribe_all
from kikitori.cli.timed_output import as_ctm, as_json, process, read_input, report_failures
from kikitori.console import write_output
from kikitori.errors import KikitoriError
from kikitori.io.folder import as_id


def run(arguments: argparse.Namespace) -> None:
    system = System(arguments.model.absolute())
    sets = [read_input(source, arguments, transcribed=False) for source in dict.fromkeys(arguments.audio)]
    counts = Counter(utterance.key for data in sets for utterance in data.utterances)
    utterances = []
    for utterance in (utterance for data in sets for utterance in data.utterances):
        if counts[utterance.key] > 1:  # files of one name in different folders
            key = as_id(utterance.where)
            utterance = dataclasses.replace(
                utterance, key=key, speaker=key, clip=utterance.clip._replace(recording=key)
            )
        utterances.append(dataclasses.replace(utterance, speaker="speaker") if arguments.same_speaker else utterance)
    if not utterances:
        raise KikitoriError("There is no audio to transcribe. Check wav.scp and segments.")
    done, failures = process(transcribe_all, system, utterances, arguments.nj)
    if arguments.format == "text":
        write_output(arguments.output, (f"{utterance.key} {own.text}".rstrip() for utterance, own in done))
    else:
        write_output(arguments.output, as_ctm(done, "words") if arguments.format == "ctm" else as_json(done))
    report_failures({key: why for data in sets for key, why in data.skipped.items()} | failures, done)
