"""Bringing a set's transcripts to the lexicon's words."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Sequence

from kikitori.base.errors import KikitoriError, examples
from kikitori.io.datadir import DataDir
from kikitori.io.readings import Slots
from kikitori.lang.lexicon import Lexicon
from kikitori.lang.normaliser import Normaliser, usual_words


def respell(data: DataDir, normaliser: Normaliser, source: object) -> DataDir:
    """Each token in its usual reading, with any others in `readings`. An utterance that is all tags is no speech."""
    tokens = {key: normaliser.tokens(words) for key, words in data.transcripts.items()}
    normaliser.report(source)
    transcripts = {key: usual_words(own) for key, own in tokens.items()}
    readings: dict[str, Slots] = {
        key: [token.readings for token in own if token.readings]
        for key, own in tokens.items()
        if any(len(token.readings) > 1 for token in own)
    }
    utterances = [dataclasses.replace(u, words=tuple(transcripts[u.key])) for u in data.utterances]
    spoken = {key for key, own in tokens.items() if transcripts[key] or not any(token.is_tag for token in own)}
    respelled = dataclasses.replace(data, utterances=utterances, transcripts=transcripts, readings=readings)
    return respelled.select(spoken | (data.skipped.keys() - tokens.keys()))


def unknown_words(transcripts: Iterable[Sequence[str]], lexicon: Lexicon, source: object = None) -> Counter[str]:
    """Of transcripts that are respelled. Given their `source`, it is an error for these to be over half."""
    counts = Counter(word for words in transcripts for word in words)
    unknown = Counter({word: count for word, count in counts.items() if word not in lexicon.word_ids})
    if source and 2 * unknown.total() > counts.total():
        raise KikitoriError(
            f"{source}: {unknown.total()} of {counts.total()} words are not in the lexicon, such as "
            f"{', '.join(word for word, _ in unknown.most_common(6))}.\nThe lexicon has "
            f"{examples(lexicon.vocabulary)}.\nCheck that both use the same script, spelling and word breaks."
        )
    return unknown
