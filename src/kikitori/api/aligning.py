"""Aligning transcripts as they are written to audio of any length, for the times of words and phones."""

import functools
import itertools
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from kikitori.aligner.boundaries.corpus import load_shapes, time_phones
from kikitori.aligner.passes import align_dataset
from kikitori.aligner.results import AlignedUtterance, Hints
from kikitori.aligner.thresholds import FOREIGN, AlignerThresholds
from kikitori.api.placing import Aligned, found_tokens, problems_by_slot, with_corrections
from kikitori.api.pronouncing import Pronouncing
from kikitori.api.results import Transcript
from kikitori.api.retiming import realigned, with_heard_channels
from kikitori.api.speech import Prepared, prepare
from kikitori.api.system import System
from kikitori.base.arrays import offsets_of
from kikitori.base.errors import KikitoriError, examples
from kikitori.features.spectrum import frame_seconds
from kikitori.hmm.factors import asked_factors
from kikitori.hmm.network import Network
from kikitori.io.corrections import Placed, corrected_words
from kikitori.io.datadir import Utterance
from kikitori.jobs.runner import Jobs
from kikitori.lang.compounds import Compounds
from kikitori.lang.slots import Slot, slots_of

log = logging.getLogger(__name__)

_AROUND_CORRECTIONS = 0.1  # seconds of audio beyond an earlier word that lies outside its interval
_RELABELLED = "%s: a tier of words has %s, where the transcript has %s. The transcript counts, so correct that."


def align_all(
    system: System,
    speech: Sequence[Utterance],
    jobs: Jobs,
    scratch: Path,
    list_unknown: Callable[[Sequence[str]], str] = examples,
    list_spelling: Callable[[Mapping[str, Sequence[str]]], None] | None = None,
) -> dict[str, Transcript | str]:
    """The timed words and phones of each utterance, by its id; or the reason why its audio cannot be used.

    `list_unknown` gets the words that cannot be pronounced, commonest first, and returns the text for a warning.
    `list_spelling` gets the sounds that the model `any` took the letters for.
    """
    if asked_factors(system.model.tree):
        raise KikitoriError(
            "This model's tree asks about factors, so it cannot align. Use a later one, such as exp/final."
        )
    if isinstance(system.model.emissions, Network):
        raise KikitoriError("A network does not learn where phones start and end, so it cannot align. Use exp/final.")
    slots = {utterance.key: slots_of(system.normaliser.tokens(utterance.words)) for utterance in speech}
    system.normaliser.report("Transcripts", changes=False)
    pronouncing = Pronouncing(system, [slot for script in slots.values() for slot in script])
    pronouncing.report_unknown(list_unknown)
    rounds = itertools.count()

    def align(utterances: Sequence[Utterance], slots: Mapping[str, Sequence[Slot]]) -> dict[str, Aligned | str]:
        return align_slots(system, utterances, slots, pronouncing, jobs, scratch / f"round.{next(rounds)}")[0]

    speech, channels = with_heard_channels(align, list(map(_reaching_corrections, speech)), slots)
    results: dict[str, Transcript | str] = {}
    for utterance, result in zip(speech, realigned(align, speech, slots), strict=True):
        if isinstance(result, str):
            results[utterance.key] = result
        else:
            _warn_of_relabelled(utterance, [token.word.label for token in result.found])
            result = result._replace(found=with_corrections(result.found, utterance.earlier))
            results[utterance.key] = replace(result.transcript, channel=channels.get(utterance.key))
    if list_spelling and pronouncing.spelling:
        list_spelling(pronouncing.spelling)
    return results


def align_slots(
    system: System,
    speech: Sequence[Utterance],
    slots: Mapping[str, Sequence[Slot]],
    pronouncing: Pronouncing,
    jobs: Jobs,
    scratch: Path,
) -> tuple[dict[str, Aligned | str], dict[str, AlignedUtterance]]:
    """Each utterance within its clip, once it has been read and pronounced. The second result is in frames."""
    model, by_key = system.model, {utterance.key: utterance for utterance in speech}
    compounds = pronouncing.compounds  # its words keep their numbers, whichever pronunciations are chosen
    data, origins, durations, failures = prepare(speech, model.front_end.options, jobs, scratch, decoding=False)
    ids = {key: tuple(i for slot in slots[key] for i in compounds.ids(slot.readings)) for key in by_key}
    data = data.subset(item._replace(words=ids[origins[item.key].key]) for item in data.items)
    shift = frame_seconds(data.options)
    hints = {
        key: _hints(
            slots[name], compounds, [w.on_clock(by_key[name].clip.start + start, shift) for w in by_key[name].earlier]
        )
        for key, (name, start) in origins.items()
    }

    alignments: dict[str, AlignedUtterance] = {}
    thresholds = FOREIGN if system.lexicon.any_language else AlignerThresholds()
    prepared = Prepared(data, origins, durations, failures)
    # Without --room there is one part, and `adapted` is the system as it is.
    for adapted, part, folder in system.alone().by_room(speech, prepared, jobs, scratch):
        fitted = functools.partial(pronouncing.fitted, adapted.model)
        alignments |= align_dataset(part, *fitted(), jobs, folder, hints, thresholds, fitted)
    edges = time_phones(data, alignments, pronouncing.kinds, load_shapes(system.folder, model), jobs, scratch / "log")

    results: dict[str, Aligned | str] = dict(failures)
    compounds, labels = pronouncing.compounds, pronouncing.labels
    for key, alignment in alignments.items():
        name, start = origins[key]
        offset = by_key[name].clip.start
        found = found_tokens(
            alignment, edges[key]._replace(times=edges[key].times + offset), slots[name], compounds, labels
        )
        problems = problems_by_slot(alignment, slots[name], compounds, offset + start)
        results[name] = Aligned(list(found), list(problems), durations[name])
    return results, {origins[key].key: alignment for key, alignment in alignments.items()}


def why_not_aligned(transcript: Transcript) -> str:
    """Empty unless there were words, and none of them has a place."""
    kinds = {problem.kind for problem in transcript.problems if problem.text}
    if transcript.words or not kinds:
        return ""
    return (
        "the audio is silent"
        if "silent" in kinds
        else "the transcript does not fit the audio; check that it belongs to it"
    )


def _hints(slots: Sequence[Slot], compounds: Compounds, earlier: Sequence[Placed]) -> Hints:
    """Where lines and sentences end, where a tag announces other sound, and which frames the user has set."""
    places = offsets_of([len(compounds.ids(slot.readings)) for slot in slots]).tolist()
    breaks = {places[n + side] for n, slot in enumerate(slots) for side in (0, 1) if slot.breaks[side]}
    tags = {places[n + side] for n, slot in enumerate(slots) for side in (0, 1) if slot.tags[side]}
    pins = [
        (places[n + side] - side, side, round(frame))
        for n, word in sorted(corrected_words(earlier, [slot.written for slot in slots]).items() if earlier else ())
        for side, frame in word.pins.items()
        if all(len(choice) == 1 for choice in slots[n].choices)
    ]
    return Hints(tuple(sorted(breaks)), tuple(sorted(tags)), tuple(pins))


def _reaching_corrections(utterance: Utterance) -> Utterance:
    clip, earlier = utterance.clip, utterance.earlier
    if not earlier:
        return utterance
    first, last = earlier[0].times[0], earlier[-1].times[1]
    start = clip.start if clip.start <= first else max(first - _AROUND_CORRECTIONS, 0)
    end = clip.end if clip.end is None or last <= clip.end else last + _AROUND_CORRECTIONS
    return replace(utterance, clip=clip._replace(start=start, end=end))


def _warn_of_relabelled(utterance: Utterance, labels: Sequence[str]) -> None:
    for index, old in corrected_words(utterance.earlier, labels).items():
        if old.moved[0] and old.label != labels[index]:
            log.warning(_RELABELLED, utterance.where, old.label, labels[index])
