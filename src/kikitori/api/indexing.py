"""The index for a search: from the cache as far as it has the audio, and else by decoding."""

import dataclasses
import hashlib
import json
import logging
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from kikitori.api.sets import Call
from kikitori.api.speech import prepare
from kikitori.api.stretches import to_draft
from kikitori.api.system import System
from kikitori.api.transcribing import decode_parts
from kikitori.base.errors import counted
from kikitori.base.version import __version__
from kikitori.features.spectrum import frame_seconds
from kikitori.hmm.tree import phone_of_pdf
from kikitori.io.annotations.authorship import is_untouched_draft
from kikitori.io.datadir import Utterance
from kikitori.io.files import cache_directory, file_digest
from kikitori.io.sets import SourceSet
from kikitori.io.wav_scp import files_of
from kikitori.jobs.runner import Jobs
from kikitori.jobs.stamps import status_digest
from kikitori.methods.ensemble.store import BASE
from kikitori.prepare.audio_checks import check_audio, shortest_seconds
from kikitori.search.index import Index, index_of, joined, load_indexes, save_index
from kikitori.search.networks import Decoded, PhoneNetwork, phone_networks

log = logging.getLogger(__name__)


class Indexed(NamedTuple):
    networks: Index
    recordings: list[str]  # of each of its entries
    failures: dict[str, str]


def indexed(call: Call, data: SourceSet) -> Indexed:
    """An entry is a whole recording with an annotation file, or else an utterance.

    It is named after the audio alone, so correcting a transcript costs no new index.
    """
    sources = {u.clip.source for u in data.utterances}
    versions = {source: status_digest(files_of(source)) for source in sources}

    def entry_of(utterance: Utterance) -> str:
        clip = utterance.clip
        span = (0.0, None) if clip.recording in data.annotations else (clip.start, clip.end)
        return _digest([clip.recording, clip.source, versions[clip.source], span, clip.channel])

    entries = {utterance.key: entry_of(utterance) for utterance in data.utterances}
    model = [__version__, call.options.encoding, *map(file_digest, sorted([*call.system.files, *call.given]))]
    folder = cache_directory() / "search" / _digest(model)
    indexes, failures = load_indexes(folder, set(entries.values())), dict(data.skipped)
    known = {name for index in indexes for name in index.entries.tolist()}
    if new := [utterance for utterance in data.utterances if entries[utterance.key] not in known]:
        count = counted(len({utterance.clip.recording for utterance in new}), "recording")
        log.info("Listening to %s. The index is kept in %s, so the next search is quick.", count, folder)
        networks, lost = _listen(call, dataclasses.replace(data, utterances=new, skipped={}), entries)
        indexes.append(index_of(networks, len(call.system.model.phones)))
        save_index(folder, indexes[-1])
        failures |= lost
    index = joined(indexes)
    recordings = {entries[utterance.key]: utterance.clip.recording for utterance in data.utterances}
    return Indexed(index, [recordings[name] for name in index.entries.tolist()], failures)


def _listen(
    call: Call, data: SourceSet, entries: dict[str, str]
) -> tuple[dict[str, list[PhoneNetwork]], dict[str, str]]:
    """Also between the intervals of an annotation file."""
    options = call.system.model.front_end.options
    annotated = [u for u in data.utterances if u.clip.recording in data.annotations]
    of_recording = {u.clip.recording: entries[u.key] for u in annotated}
    with call.working(data.utterances, "transcribing") as (jobs, scratch):
        rest, failures = (
            to_draft(dataclasses.replace(data, utterances=annotated), options, jobs, scratch) if annotated else ([], {})
        )
        speech = [
            u
            for u in data.utterances
            if u.clip.recording not in of_recording or (u.tier and not is_untouched_draft(u.text))
        ]
        frame = shortest_seconds(0, 1, options)
        checked = check_audio(
            dataclasses.replace(data, utterances=speech + rest), lambda _: frame, jobs, scratch / "check"
        )
        networks, lost = _networks(call.system, checked.data.utterances, jobs, scratch)
    failures |= checked.data.skipped | lost
    found: dict[str, list[PhoneNetwork]] = defaultdict(list)
    for utterance in checked.data.utterances:
        if utterance.key not in lost:
            found[of_recording.get(utterance.clip.recording) or entries[utterance.key]] += networks[utterance.key]
    return found, failures


def _networks(
    system: System, speech: Sequence[Utterance], jobs: Jobs, scratch: Path
) -> tuple[dict[str, list[PhoneNetwork]], dict[str, str]]:
    """By utterance, those of its pieces, in seconds of the recording; and why any has none."""
    data, origins, _, failures = prepare(speech, system.model.front_end.options, jobs, scratch, decoding=True)
    found: dict[str, list[PhoneNetwork]] = defaultdict(list)
    if not origins:
        return found, failures
    base_votes = system.rule.options.base_weight if system.rule else 1.0
    decodes = [
        Decoded(
            done.folder, done.passes.weights, phone_of_pdf(done.passes.model.tree), base_votes if name == BASE else 1.0
        )
        for name, done in decode_parts(system, data, jobs, scratch, read_out=False).items()
    ]
    starts = {utterance.key: utterance.clip.start for utterance in speech}
    lexicon = system.bundle.grammar.lexicon
    for part in data.map(jobs, scratch / "log" / "networks", phone_networks, decodes=decodes, lexicon=lexicon):
        for key, network in sorted(part.items()):
            name, start = origins[key]
            found[name].append(
                network._replace(times=starts[name] + start + frame_seconds(data.options) * network.times)
            )
    return found, failures


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:20]
