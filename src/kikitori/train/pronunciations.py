"""Probabilities of pronunciations, and of a pause after each, counted in alignments (after Chen et al., 2015)."""

import dataclasses
from collections import Counter

import numpy as np

from kikitori.hmm.labels import phone_spans
from kikitori.hmm.topology import Topology
from kikitori.io.ark import read_at
from kikitori.lang.lexicon import END, POSITIONS, SILENCE_TOKEN, Lexicon, LexiconArrays
from kikitori.train.dataset import Shard

_START = -1  # stands for the beginning of an utterance among the pronunciations
_PRONUNCIATION_PRIOR = 1.0  # added to each count
_SILENCE_PRIOR = 2.0  # words' worth of the overall rate of pauses

Counts = Counter[tuple[int, bool]]  # (pronunciation, a pause followed) -> times


def count_pronunciations(shard: Shard, topology: Topology, lexicon: LexiconArrays) -> Counts:
    counts: Counts = Counter()
    tokens, token_offsets, word_offsets = (
        a.tolist() for a in (lexicon.tokens, lexicon.token_offsets, lexicon.word_offsets)
    )
    items = [item for batch in shard for item in batch.items if item.alignment]
    for item, labels in zip(items, read_at((i.alignment for i in items if i.alignment), "integers"), strict=True):
        spans = phone_spans(topology, labels)
        pieces = np.split(spans.phones * POSITIONS + spans.positions, np.flatnonzero(spans.positions & END) + 1)[:-1]
        words = iter(item.words)
        previous = _START
        paused = False
        for piece in (piece.tolist() for piece in pieces):
            if piece == [SILENCE_TOKEN]:
                paused = True
                continue
            counts[previous, paused] += 1
            word = next(words)
            entries = range(word_offsets[word], word_offsets[word + 1])
            previous = next(e for e in entries if tokens[token_offsets[e] : token_offsets[e + 1]] == piece)
            paused = False
        counts[previous, paused] += 1
    return counts


def estimate_probabilities(lexicon: Lexicon, counts: Counts) -> Lexicon:
    """The lexicon's own probabilities act as the prior."""
    table = np.zeros((len(lexicon.pronunciations) + 1, 2))
    for (entry, paused), count in counts.items():
        table[entry, int(paused)] = count
    overall = (table[:-1, 1].sum() + 1) / (table[:-1].sum() + 2)
    silence = np.clip((table[:, 1] + _SILENCE_PRIOR * overall) / (table.sum(axis=1) + _SILENCE_PRIOR), 0.01, 0.99)
    uses = table[:-1].sum(axis=1) + _PRONUNCIATION_PRIOR * lexicon.arrays.probabilities
    words = lexicon.encode(entry.word for entry in lexicon.pronunciations)
    likeliest = np.zeros(len(lexicon.words))
    np.maximum.at(likeliest, words, uses)
    entries = tuple(
        entry._replace(probability=probability, silence_after=pause)
        for entry, probability, pause in zip(
            lexicon.pronunciations, (uses / likeliest[words]).tolist(), silence[:-1].tolist(), strict=True
        )
    )
    return dataclasses.replace(lexicon, pronunciations=entries, initial_silence=float(silence[_START]))
