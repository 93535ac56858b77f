"""Bringing transcripts to the lexicon's spelling."""

import dataclasses
import logging
from collections import Counter
from pathlib import Path

from kikitori.errors import KikitoriError, examples
from kikitori.io.datadir import DataDir
from kikitori.lang.lexicon import Lexicon
from kikitori.lang.spelling import Spelling

log = logging.getLogger(__name__)


def respell(data: DataDir, lexicon: Lexicon, source: Path, strict: bool = True) -> tuple[DataDir, Counter[str]]:
    """Also returns the words that the lexicon lacks. They keep their spelling, and are modelled as unknown.

    If `strict`, it is an error for them to be more than half of all words.
    """
    counts = Counter(word for words in data.transcripts.values() for word in words)
    spelling = Spelling(lexicon.words[1:])
    spelled = {word: spelling.spoken(word, lexicon) for word in counts}
    if changed := [f"{word} as {spelled[word]}" for word, _ in counts.most_common() if spelled[word] not in (word, "")]:
        log.info(
            "%s: %d words match the lexicon but for case or punctuation: %s.",
            source,
            len(changed),
            examples(changed, 3),
        )
    unknown = Counter(
        {word: count for word, count in counts.items() if spelled[word] and spelled[word] not in lexicon.word_ids}
    )
    if strict and 2 * unknown.total() > counts.total():
        raise KikitoriError(
            f"{source}: {unknown.total()} of {counts.total()} words are not in the lexicon, such as "
            f"{examples([word for word, _ in unknown.most_common(6)])}\nThe lexicon has words such as "
            f"{examples(lexicon.vocabulary)}\nCheck that both use the same script, spelling and word breaks."
        )
    transcripts = {key: [spelled[word] for word in words if spelled[word]] for key, words in data.transcripts.items()}
    utterances = [dataclasses.replace(u, words=tuple(transcripts[u.key])) for u in data.utterances]
    return dataclasses.replace(data, utterances=utterances, transcripts=transcripts), unknown
