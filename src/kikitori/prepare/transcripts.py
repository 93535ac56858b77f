"""Bringing a set's transcripts to the lexicon's words."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Sequence

from kikitori.base.errors import KikitoriError, examples
from kikitori.io.datadir import DataDir
from kikitori.io.readings import Slots
from kikitori.lang.lexicon import Lexicon
from kikitori.lang.normaliser import Normaliser, usual_words
from kikitori.lang.slots import slots_of


def respell(data: DataDir, normaliser: Normaliser, source: object) -> DataDir:
    """Each token in its usual reading, with any others in `readings`. An utterance that is all tags is no speech."""
    tokens = {key: normaliser.tokens(words) for key, words in data.transcripts.items()}
    normaliser.report(source)
    transcripts = {key: usual_words(utterance) for key, utterance in tokens.items()}
    readings: dict[str, Slots] = {}
    for key, utterance in tokens.items():
        if transcripts[key] and any(len(token.readings) > 1 or token.inside for token in utterance):
            slots = [slot.readings for slot in slots_of(utterance, normaliser.is_in_lexicon)]
            readings |= {key: slots} if any(len(slot) > 1 for slot in slots) else {}
    utterances = [dataclasses.replace(u, words=tuple(transcripts[u.key])) for u in data.utterances]
    spoken = {key for key in tokens if transcripts[key] or not any(token.is_tag for token in tokens[key])}
    respelled = dataclasses.replace(data, utterances=utterances, transcripts=transcripts, readings=readings)
    return respelled.select(spoken | (data.skipped.keys() - tokens.keys()))


def unknown_words(transcripts: Iterable[Sequence[str]], lexicon: Lexicon, source: object = None) -> Counter[str]:
    """The words of respelled transcripts that the lexicon lacks. Given their `source`, over half is an error."""
    counts = Counter(word for words in transcripts for word in words)
    unknown = Counter({word: count for word, count in counts.items() if word not in lexicon.word_ids})
    if source and 2 * unknown.total() > counts.total():
        raise KikitoriError(
            f"{source}: {unknown.total()} of {counts.total()} words are not in the lexicon, such as "
            f"{', '.join(word for word, _ in unknown.most_common(6))}.\nThe lexicon has "
            f"{examples(lexicon.vocabulary)}.\nCheck that both use the same script, spelling and word breaks. "
            "--lexicon must be a whole lexicon: add corrected guesses to the end of yours."
        )
    return unknown
