"""Aligning transcripts as they are written to audio of any length, for the times of words and phones."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kikitori.aligner.boundaries.corpus import load_shapes, time_phones
from kikitori.aligner.boundaries.edges import Edges
from kikitori.aligner.passes import align_dataset
from kikitori.aligner.results import AlignedUtterance, Hints
from kikitori.aligner.thresholds import FOREIGN, AlignerThresholds
from kikitori.api.pronouncing import Pronouncing
from kikitori.api.results import Problem, Span, Transcript
from kikitori.api.speech import Prepared, prepare
from kikitori.api.system import System
from kikitori.base.arrays import offsets_of
from kikitori.base.errors import KikitoriError, examples
from kikitori.hmm.factors import asked_factors
from kikitori.hmm.network import Network
from kikitori.io.datadir import Utterance
from kikitori.jobs.runner import Jobs
from kikitori.lang.compounds import Compounds
from kikitori.lang.lexicon import SILENCE_ID
from kikitori.lang.normaliser import Token
from kikitori.lang.plain_text import SENTENCE_END

_SILENT_TAG = re.compile(r"\d:\d|:$|^</?[ibu]>")  # a time code, a speaker's label, or the markup of subtitles


class Aligned(NamedTuple):
    transcript: Transcript
    alignment: AlignedUtterance  # in frames, before the edges were refined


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
    tokens = {utterance.key: system.normaliser.tokens(utterance.words) for utterance in speech}
    system.normaliser.report("Transcripts", changes=False)
    pronouncing = Pronouncing(system, [token for written in tokens.values() for token in written if token.readings])
    pronouncing.report_unknown(list_unknown)
    results = align_tokens(system, speech, tokens, pronouncing, jobs, scratch)
    if list_spelling and pronouncing.spelling:
        list_spelling(pronouncing.spelling)
    return {key: result if isinstance(result, str) else result.transcript for key, result in results.items()}


def align_tokens(
    system: System,
    speech: Sequence[Utterance],
    tokens: Mapping[str, Sequence[Token]],
    pronouncing: Pronouncing,
    jobs: Jobs,
    scratch: Path,
) -> dict[str, Aligned | str]:
    """As `align_all`, for transcripts that have been read and pronounced."""
    model = system.model
    compounds = pronouncing.compounds  # its words keep their numbers, whichever pronunciations are chosen
    spoken = {key: [token for token in written if token.readings] for key, written in tokens.items()}
    data, origins, durations, failures = prepare(speech, model.front_end.options, jobs, scratch, decoding=False)
    ids = {key: tuple(i for token in said for i in compounds.ids(token.readings)) for key, said in spoken.items()}
    data = data.subset(item._replace(words=ids[origins[item.key].key]) for item in data.items)
    hints = {key: _hints(tokens[origin.key], compounds) for key, origin in origins.items()}

    alignments: dict[str, AlignedUtterance] = {}
    thresholds = FOREIGN if system.lexicon.any_language else AlignerThresholds()
    prepared = Prepared(data, origins, durations, failures)
    # Without --room there is one part, and `adapted` is the system as it is.
    for adapted, part, folder in system.alone().by_room(speech, prepared, jobs, scratch):
        fitted = functools.partial(pronouncing.fitted, adapted.model)
        alignments |= align_dataset(part, *fitted(), jobs, folder, hints, thresholds, fitted)
    edges = time_phones(data, alignments, pronouncing.kinds, load_shapes(system.folder, model), jobs, scratch / "log")

    results: dict[str, Aligned | str] = dict(failures)
    labels = pronouncing.labels
    for key, alignment in alignments.items():
        name, start = origins[key]
        words, phones = _spans(alignment, edges[key], spoken[name], compounds, labels)
        problems = _problems(alignment, spoken[name], compounds, start)
        results[name] = Aligned(Transcript(words, phones, durations[name], problems), alignment)
    return results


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


def _hints(tokens: Sequence[Token], compounds: Compounds) -> Hints:
    """Where lines and sentences end, and where a tag announces other sound."""
    breaks = set()
    tags = set()
    place = 0
    for token in tokens:
        breaks |= {place} if token.starts_line else set()
        tags |= {place} if token.is_tag and not _SILENT_TAG.search(token.written) else set()
        place += len(compounds.ids(token.readings)) if token.readings else 0
        breaks |= {place} if SENTENCE_END.search(token.written) else set()
    return Hints(tuple(sorted(breaks)), tuple(sorted(tags)))


def _spans(
    alignment: AlignedUtterance,
    edges: Edges,
    tokens: Sequence[Token],
    compounds: Compounds,
    labels: Sequence[str],
) -> tuple[tuple[Span, ...], tuple[Span, ...]]:
    """Of tokens and of phones. A token lasts from the first of its words to the last.

    One that was only partly found has a confidence of 0.
    """
    words = []
    phones = []
    rows = np.column_stack([edges.times.round(4), edges.confidences.round(3)]).tolist()
    offsets = offsets_of([len(word.phones) if word else 0 for word in alignment.words])
    timed = ((word, rows[first:end]) for word, first, end in zip(alignment.words, offsets, offsets[1:], strict=False))
    groups = compounds.by_slot((token.readings for token in tokens), timed)
    for token, group in zip(tokens, groups, strict=True):
        if found := [(word, times) for word, times in group if word]:
            confidence = min(word.confidence for word, _ in found) if len(found) == len(group) else 0.0
            words.append(Span(token.written, found[0][1][0][0], found[-1][1][-1][1], round(confidence, 3)))
            phones += [
                Span(labels[phone.phone], start, end, min(chance, word.confidence))
                for word, times in found
                for phone, (start, end, chance) in zip(word.phones, times, strict=True)
                if phone.phone != SILENCE_ID
            ]
    return tuple(words), tuple(_joined(phones))


def _joined(phones: Sequence[Span]) -> list[Span]:
    """A phone without a label goes on with the one before it, as the s of a letter x does."""
    joined: list[Span] = []
    for phone in phones:
        if phone.label:
            joined.append(phone)
        else:
            joined[-1] = replace(joined[-1], end=phone.end, confidence=min(joined[-1].confidence, phone.confidence))
    return joined


def _problems(
    alignment: AlignedUtterance, tokens: Sequence[Token], compounds: Compounds, offset: float
) -> tuple[Problem, ...]:
    """With the words as they were written, in place of their numbers."""
    owners = [index for index, token in enumerate(tokens) for _ in compounds.ids(token.readings)]
    problems = []
    for problem in alignment.problems:
        text = " ".join(tokens[index].written for index in dict.fromkeys(owners[problem.first_word : problem.end_word]))
        problems.append(Problem(problem.kind, problem.start, problem.end, text).moved(offset))
    return tuple(problems)
