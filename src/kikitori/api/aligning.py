"""Aligning transcripts as they are written to audio of any length, for the times of words and phones."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from kikitori.aligner.boundaries.corpus import load_shapes, time_phones
from kikitori.aligner.passes import align_dataset
from kikitori.aligner.results import AlignedUtterance, Hints
from kikitori.api.results import Problem, Span, Transcript
from kikitori.api.speech import Prepared, prepare
from kikitori.api.system import System
from kikitori.base.arrays import Array
from kikitori.base.errors import KikitoriError, counted, examples
from kikitori.hmm.factors import asked_factors
from kikitori.io.datadir import Utterance
from kikitori.jobs.runner import Jobs
from kikitori.lang.compounds import Compounds
from kikitori.lang.lexicon import SILENCE_ID, UNKNOWN_WORD
from kikitori.lang.normaliser import Token
from kikitori.lang.plain_text import SENTENCE_END

log = logging.getLogger(__name__)

_SILENT_TAG = re.compile(r"\d:\d|:$|^</?[ibu]>")  # a time code, a speaker's label, or the markup of subtitles


def align_all(
    system: System,
    speech: Sequence[Utterance],
    jobs: Jobs,
    scratch: Path,
    list_unknown: Callable[[Sequence[str]], str] = examples,
) -> dict[str, Transcript | str]:
    """The timed words and phones of each utterance, by its id; or the reason why its audio cannot be used.

    `list_unknown` gets the words that cannot be pronounced, commonest first, and returns the text for a warning.
    """
    model = system.model
    if asked_factors(model.tree):
        raise KikitoriError(
            "This model's tree asks about factors, so it cannot align. Use a later one, such as exp/final."
        )
    tokens = {utterance.key: system.normaliser.tokens(utterance.words) for utterance in speech}
    system.normaliser.report("Transcripts", changes=False)
    spoken = {key: [token for token in written if token.readings] for key, written in tokens.items()}
    compounds = _pronounced(system, [token for said in spoken.values() for token in said], list_unknown)

    data, origins, durations, failures = prepare(speech, model.front_end.options, jobs, scratch, decoding=False)
    ids = {key: tuple(i for token in said for i in compounds.ids(token.readings)) for key, said in spoken.items()}
    data = data.subset(item._replace(words=ids[origins[item.key].key]) for item in data.items)
    hints = {key: _hints(tokens[origin.key], compounds) for key, origin in origins.items()}

    alignments: dict[str, AlignedUtterance] = {}
    prepared = Prepared(data, origins, durations, failures)
    # Without --room there is one part, and `adapted` is the system as it is.
    for adapted, part, folder in system.alone().by_room(speech, prepared, jobs, scratch):
        alignments |= align_dataset(part, adapted.model, compounds.lexicon.arrays, jobs, folder, hints)
    times = time_phones(data, alignments, model, load_shapes(system.folder, model), jobs, scratch / "log")

    results: dict[str, Transcript | str] = dict(failures)
    for key, alignment in alignments.items():
        utterance_key = origins[key].key
        words, phones = _spans(alignment, times[key], spoken[utterance_key], compounds)
        problems = _problems(alignment, spoken[utterance_key], compounds, origins[key].start)
        results[utterance_key] = Transcript(words, phones, durations[utterance_key], problems)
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


def _pronounced(system: System, tokens: Sequence[Token], list_unknown: Callable[[Sequence[str]], str]) -> Compounds:
    """The lexicon for these tokens, with guesses for the words that it lacks."""
    words = {word for token in tokens for reading in token.readings for word in reading}
    lexicon = system.lexicon.with_entries(system.guesser.entries(words))
    lacking = {word for word in words if word not in lexicon.word_ids and word != UNKNOWN_WORD}
    if unknown := Counter(token.written for token in tokens if lacking.intersection(token.readings[0])):
        shown = [word for word, _ in unknown.most_common()]
        log.warning(
            "Aligned %s as unknown sound, being not in the lexicon: %s. Give their phones with --lexicon.",
            counted(unknown.total(), "word"),
            list_unknown(shown),
        )
    return Compounds(lexicon, (token.readings for token in tokens))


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
    alignment: AlignedUtterance, times: Sequence[Array], tokens: Sequence[Token], compounds: Compounds
) -> tuple[tuple[Span, ...], tuple[Span, ...]]:
    """Of tokens and of phones. A token lasts from the first of its words to the last.

    One that was only partly found has a confidence of 0.
    """
    names, words, phones = compounds.lexicon.phones, [], []
    groups = compounds.by_slot((token.readings for token in tokens), zip(alignment.words, times, strict=True))
    for token, group in zip(tokens, groups, strict=True):
        if found := [(word, np.round(edges, 4).tolist()) for word, edges in group if word]:
            confidence = min(word.confidence for word, _ in found) if len(found) == len(group) else 0.0
            words.append(Span(token.written, found[0][1][0][0], found[-1][1][-1][1], round(confidence, 3)))
            phones += [
                Span(names[phone.phone], start, end, round(phone.confidence, 3))
                for word, edges in found
                for phone, (start, end) in zip(word.phones, edges, strict=True)
                if phone.phone != SILENCE_ID
            ]
    return tuple(words), tuple(phones)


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
