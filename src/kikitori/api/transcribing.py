"""Transcribing with the recipe's own decoder, in a scratch folder."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

from kikitori.api.dereverberation import dereverberated
from kikitori.api.results import Span, Transcript
from kikitori.api.speech import prepare
from kikitori.api.system import System
from kikitori.decode.decoder import Base
from kikitori.decode.hypotheses import write_hypotheses
from kikitori.hmm.model import Model
from kikitori.io.ctm import read_ctm
from kikitori.io.datadir import Utterance
from kikitori.jobs.runner import Jobs
from kikitori.methods.ensemble.combine import cluster_similarities, combine_decodes
from kikitori.methods.ensemble.union import unite_decodes
from kikitori.train.dataset import Dataset


def transcribe_all(
    system: System, speech: Sequence[Utterance], jobs: Jobs, scratch: Path
) -> dict[str, Transcript | str]:
    """For audio that cannot be used, the reason."""
    options = system.model.front_end.options
    _, _, durations, failures = prepared = prepare(speech, options, True, jobs, scratch)
    words: dict[str, list[Span]] = {key: [] for key in durations}
    for adapted, data, folder in system.by_room(speech, prepared, jobs, scratch):
        pieces = prepared.pieces
        if adapted is not system:
            keys = {pieces[item.key].key for item in data.items}
            drier = dereverberated(
                [own for own in speech if own.key in keys], options.sample_rate, jobs, folder / "wpe"
            )
            data, pieces, _, lost = prepare(drier, options, True, jobs, folder)
            failures |= lost
        for (key, _), timed in sorted(read_ctm(_decode(adapted, system.model, data, jobs, folder) / "ctm").items()):
            whole, offset = pieces[key]
            words[whole] += [
                Span(w.word, round(offset + w.start, 4), round(offset + w.start + w.duration, 4), w.confidence)
                for w in timed
            ]
    return {key: Transcript(tuple(own), (), durations[key]) for key, own in words.items()} | failures


def _decode(system: System, stored: Model, data: Dataset, jobs: Jobs, scratch: Path) -> Path:
    combination = system.combination
    votes = combination and not combination.by_lattices
    folders = [scratch / f"decode.{number}" for number in range(len(system.parts))]
    for number, (own, folder) in enumerate(zip(system.parts, folders, strict=True)):
        decoder, is_member = own.decoder(jobs), combination and 0 < number <= len(combination.ensemble.members)
        decoder.decode(data, folder, Base(system.model, folders[0]) if is_member else None)
        options = decoder.options if votes else dataclasses.replace(decoder.options, nbest=0)
        if votes or not combination:
            write_hypotheses(data, folder, decoder.grammar.words, options, jobs)
    if not combination:
        return folders[0]
    if not votes:
        unite_decodes(data, folders, combination.options, options, scratch / "combined", jobs)
        return scratch / "combined"
    similarities = cluster_similarities(combination.ensemble, data, stored.front_end, jobs, scratch / "log/vectors")
    combine_decodes(folders, similarities, combination.options, [], scratch / "rover", jobs)
    return scratch / "rover"
