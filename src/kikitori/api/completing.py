"""`transcribe --complete`: a copy of each annotation file, with drafts wherever it has no text yet."""

import dataclasses
import logging
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from kikitori.api.outputs import by_recording, copy_of, files_for_recordings, media_of, usual_format
from kikitori.api.results import Transcript
from kikitori.api.sets import Call, Done, Outcome, check_and_run
from kikitori.api.stretches import to_draft
from kikitori.api.transcribing import transcribe_all
from kikitori.api.transcribing_sets import as_one_speaker, names_folder, read_audio
from kikitori.base.errors import KikitoriError, counted, examples
from kikitori.io.annotations import Interval, Tier, annotation_bytes
from kikitori.io.annotations.authorship import DOUBT, as_draft
from kikitori.io.audio import Clip, probe
from kikitori.io.files import write_bytes
from kikitori.io.ownership import NAMED, OutputFolder
from kikitori.io.sets import SourceSet

log = logging.getLogger(__name__)

_DOUBTFUL = 0.5  # a word's confidence
_DONE = "Drafted %s, %.1f minutes in all, into %s. To accept a draft, correct it or delete its [draft] tag."


def complete_set(call: Call, sources: Sequence[Path], format: str | None, out: Path) -> Outcome:
    """`format` is for a recording that has no ELAN file or TextGrid yet."""
    data = read_audio(call, sources, drafts=True)
    clips = {u.clip.recording: Clip(u.clip.recording, u.clip.source) for u in data.utterances}
    formats = {name: usual_format(data, name, format or "eaf") for name in clips}
    if others := [str(path) for name, path in data.annotations.items() if not copy_of(data, name, formats[name], "")]:
        raise KikitoriError(f"--complete needs ELAN files or TextGrids, and not {examples(others)}. Convert those.")
    if len(clips) == 1 and not names_folder(out):
        folder, paths, purposes = out.parent, dict.fromkeys(clips, out), {out: NAMED}
    else:
        folder, (paths, purposes) = out, files_for_recordings(data, formats, out, sources[0])
    output = OutputFolder(folder, purposes, call.inputs(data), call.overwrite)

    with call.working(data.utterances, "transcribing") as (jobs, scratch):
        wanted, unusable = to_draft(data, call.system.model.front_end.options, jobs, scratch)
        blank = dataclasses.replace(data, utterances=wanted, skipped=data.skipped | unusable)
        blank = as_one_speaker(blank) if call.same_speaker else blank
        done, checked = check_and_run(transcribe_all, call.system, blank, jobs, scratch)
    done = [pair for pair in done if pair[1].words]
    drafts = by_recording(done)
    with output.writing() as place:
        for name in clips.keys() - unusable.keys():
            content = _completed(data, clips[name], drafts[name], formats[name], call.options.encoding, paths[name])
            write_bytes(place(paths[name]), content)
    log.info(_DONE, counted(len(done), "annotation"), sum(result.duration for _, result in done) / 60, out)
    return Outcome(done, checked.data.skipped)


def _completed(data: SourceSet, clip: Clip, done: Done, format: str, encoding: str, path: Path) -> bytes:
    by_tier = defaultdict(list)
    for utterance, transcript in done:
        assert utterance.tier
        end = utterance.clip.end or utterance.clip.start + transcript.duration
        by_tier[utterance.tier.name].append(Interval(utterance.clip.start, end, as_draft(_marked(transcript))))
    tiers = [Tier(name, intervals) for name, intervals in by_tier.items()]
    users = {tier.name for tier in data.speech_tiers.get(clip.recording, ())}
    copy = copy_of(data, clip.recording, format, encoding)
    copy = copy and copy._replace(drafts=[tier for tier in tiers if tier.name in users])
    new = [tier for tier in tiers if tier.name not in users]
    return annotation_bytes(format, new, probe(clip).seconds, media_of(clip), copy, path.parent)


def _marked(transcript: Transcript) -> str:
    return " ".join(word.label + DOUBT * (word.confidence < _DOUBTFUL) for word in transcript.words)
