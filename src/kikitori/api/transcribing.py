"""Transcribing, in a scratch folder, by the steps that stages 10 and 11 took with the same system."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

from kikitori.api.dereverberation import dereverberated
from kikitori.api.results import Span, Transcript
from kikitori.api.speech import prepare
from kikitori.api.steps import Decoding, read_steps
from kikitori.api.system import System
from kikitori.decode.decoder import Base
from kikitori.decode.hypotheses import Hypotheses
from kikitori.decode.systems import COMBINED, ROVER
from kikitori.features.frontend import FrontEnd
from kikitori.io.ctm import TimedWord
from kikitori.io.datadir import Utterance
from kikitori.jobs.runner import Jobs
from kikitori.methods.ensemble.combine import cluster_similarities, combine
from kikitori.methods.ensemble.store import BASE
from kikitori.train.dataset import Dataset


def transcribe_all(
    system: System, utterances: Sequence[Utterance], jobs: Jobs, scratch: Path
) -> dict[str, Transcript | str]:
    """The timed words of each utterance, by its id; or the reason why its audio cannot be used."""
    for part in system.parts.values():  # a model that cannot transcribe is refused before any work
        part.decoder(jobs)
    front_end = system.model.front_end
    prepared = prepare(utterances, front_end.options, jobs, scratch, decoding=True)
    failures = prepared.failures
    starts = {utterance.key: utterance.clip.start for utterance in utterances}
    words: dict[str, list[Span]] = {key: [] for key in prepared.durations}
    for adapted, data, folder in system.by_room(utterances, prepared, jobs, scratch):
        origins = prepared.origins
        if adapted is not system:
            keys = {origins[item.key].key for item in data.items}
            in_room = [utterance for utterance in utterances if utterance.key in keys]
            drier = dereverberated(in_room, front_end.options.sample_rate, jobs, folder / "wpe")
            data, origins, _, lost = prepare(drier, front_end.options, jobs, folder, decoding=True)
            failures |= lost
        for key, timed in sorted(recognise(adapted, data, jobs, folder, front_end).items()):
            words[origins[key].key] += [_span(word, starts[origins[key].key] + origins[key].start) for word in timed]
    return {key: Transcript(tuple(spans), (), prepared.durations[key]) for key, spans in words.items()} | failures


def decode_parts(system: System, data: Dataset, jobs: Jobs, scratch: Path, read_out: bool) -> dict[str, Decoding]:
    """With each of its models. Unless they are `read_out`, there are only lattices."""
    rule = system.rule
    decodings: dict[str, Decoding] = {}
    for number, (name, part) in enumerate(system.parts.items()):
        passes = part.decoder(jobs)
        if not rule or rule.method != ROVER:  # only a vote reads n-best lists
            passes = dataclasses.replace(passes, options=dataclasses.replace(passes.options, nbest=0))
        steps = [step for step in read_steps(part.folder) if read_out or step != "write_hypotheses"]
        base = Base(system.model, decodings[BASE].folder) if rule and name in rule.ensemble.members else None
        decodings[name] = Decoding(passes, data, scratch / f"decode.{number}", base).take(*steps)
    return decodings


def recognise(system: System, data: Dataset, jobs: Jobs, scratch: Path, front_end: FrontEnd) -> Hypotheses:
    """Decode with each of its models, and combine them. `front_end` is the base's before any room changed it."""
    rule = system.rule
    method = rule.method if rule else None
    decodings = decode_parts(system, data, jobs, scratch, read_out=method != COMBINED)
    if not rule:
        return decodings[BASE].hypotheses
    decodes = {name: decoding.folder for name, decoding in decodings.items()}
    log = scratch / "log" / "vectors"
    similarities = cluster_similarities(rule.ensemble, data, front_end, jobs, log) if method == ROVER else {}
    return combine(rule.reading(nbest=0), data, decodes, similarities, scratch / rule.method, jobs)


def _span(word: TimedWord, offset: float) -> Span:
    """As exact as a decode's ctm is."""
    start = offset + round(word.start, 3)
    return Span(word.word, round(start, 4), round(start + round(word.duration, 3), 4), round(word.confidence, 3))
