"""Aligning transcripts as they are written to audio of any length, for the times of words and phones."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kikitori.aligner.passes import align_speech
from kikitori.aligner.results import Alignment, Hints, Word
from kikitori.api.results import Problem, Span, Transcript
from kikitori.api.speech import Speech, prepare
from kikitori.api.system import System
from kikitori.errors import KikitoriError, counted, examples
from kikitori.features.spectrum import frame_seconds
from kikitori.hmm.factors import asked_factors
from kikitori.io.files import listed
from kikitori.jobs.runner import Jobs
from kikitori.lang.compounds import Compounds
from kikitori.lang.lexicon import SILENCE_ID, UNKNOWN_WORD
from kikitori.lang.normaliser import Token

log = logging.getLogger(__name__)

_SENTENCE_END = re.compile(r"[.!?…。！？؟।][\W_]*$")


def align_all(
    system: System, speech: Sequence[Speech], jobs: Jobs, scratch: Path, lists: Path | None = None
) -> dict[str, Transcript | str]:
    """For audio that cannot be used, the reason. Words that cannot be pronounced are listed in the folder `lists`."""
    model = system.model
    if asked_factors(model.tree):
        raise KikitoriError(
            "This model's tree asks about factors, so it cannot align. Use a later one, such as exp/final."
        )
    tokens = {own.key: system.normaliser.tokens(own.words) for own in speech}
    system.normaliser.report("Transcripts", changes=False)
    spoken = {key: [token for token in own if token.readings] for key, own in tokens.items()}
    compounds = _pronounced(system, [token for own in spoken.values() for token in own], lists)
    data, pieces, durations, failures = prepare(speech, model.front_end.options, False, jobs, scratch)
    ids = {
        key: [i for token in spoken[piece.key] for i in compounds.ids(token.readings)] for key, piece in pieces.items()
    }
    data = data.subset(item._replace(words=tuple(ids[item.key])) for item in data.items)
    hints = {key: _hints(tokens[piece.key], compounds) for key, piece in pieces.items()}
    results: dict[str, Transcript | str] = dict(failures)
    for key, alignment in align_speech(data, model, compounds.lexicon.arrays, jobs, scratch, hints).items():
        whole, offset = pieces[key]
        clock = np.round(offset + frame_seconds(data.options) * np.arange(len(alignment.labels) + 1), 4).tolist()
        results[whole] = _transcript(alignment, spoken[whole], compounds, clock, durations[whole])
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


def _pronounced(system: System, tokens: Sequence[Token], lists: Path | None) -> Compounds:
    words = {word for token in tokens for reading in token.readings for word in reading}
    lexicon = system.lexicon.with_entries(system.guesser.entries(words))
    lacking = {word for word in words if word not in lexicon.word_ids and word != UNKNOWN_WORD}
    if unknown := Counter(token.written for token in tokens if lacking.intersection(token.readings[0])):
        shown = [word for word, _ in unknown.most_common()]
        log.warning(
            "Aligned %s as unknown sound, being not in the lexicon: %s. Give their phones with --lexicon.",
            *(counted(unknown.total(), "word"), listed(shown, lists / "unknown.txt") if lists else examples(shown)),
        )
    return Compounds(lexicon, (token.readings for token in tokens))


def _hints(tokens: Sequence[Token], compounds: Compounds) -> Hints:
    breaks, tags, place = set(), set(), 0
    for token in tokens:
        breaks |= {place} if token.starts_line else set()
        tags |= {place} if token.is_tag and not re.search(r"\d:\d|:$|^</?[ibu]>", token.written) else set()
        place += len(compounds.ids(token.readings)) if token.readings else 0
        breaks |= {place} if _SENTENCE_END.search(token.written) else set()
    return Hints(tuple(sorted(breaks)), tuple(sorted(tags)))


def _transcript(
    alignment: Alignment, tokens: Sequence[Token], compounds: Compounds, clock: Sequence[float], duration: float
) -> Transcript:
    """`clock` has the time at which each frame starts. A token lasts from the first of its words to the last."""
    names, words, phones = compounds.lexicon.phones, [], []
    groups = compounds.by_slot((token.readings for token in tokens), alignment.words)
    for token, group in zip(tokens, groups, strict=True):
        if found := [word for word in group if isinstance(word, Word)]:
            confidence = round(min(word.confidence for word in found) * (len(found) == len(group)), 3)
            words.append(Span(token.written, clock[found[0].first], clock[found[-1].end], confidence))
            phones += [
                Span(names[own.phone], clock[own.first], clock[own.first + own.frames], round(own.confidence, 3))
                for word in found
                for own in word.phones
                if own.phone != SILENCE_ID
            ]
    owners = [index for index, group in enumerate(groups) for _ in group]
    problems = (
        Problem(
            p.kind,
            clock[p.first],
            clock[p.end],
            " ".join(tokens[i].written for i in dict.fromkeys(owners[p.first_word : p.end_word])),
        )
        for p in alignment.problems
    )
    return Transcript(tuple(words), tuple(phones), duration, tuple(problems))
