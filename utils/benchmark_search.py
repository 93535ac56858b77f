#!/usr/bin/env python3
"""The mean average precision of `kikitori search`, beside a fuzzy match on the draft.

The queries are all the words of DATA with five letters or more. A hit is right if the transcript of its utterance has
the word, and not yet as many times as there are better hits in it.
"""

import argparse
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from rapidfuzz.distance import Levenshtein

import kikitori
from kikitori.io.text import read_transcripts
from kikitori.lang.lexicon import load_lexicon

SHORTEST = 5
BINS = (0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 1.01)

Hits = Mapping[str, Sequence[tuple[float, str]]]  # by query: a score and an utterance


def judged(hits: Sequence[tuple[float, str]], counts: Counter[str]) -> list[tuple[float, bool]]:
    """The best first. Ties are in an order that knows nothing of the truth."""
    left, verdicts = counts.copy(), []
    for score, utterance in sorted(hits, key=lambda hit: -hit[0]):
        verdicts.append((score, left[utterance] > 0))
        left[utterance] -= 1
    return verdicts


def mean_average_precision(hits: Hits, truth: Mapping[str, Counter[str]]) -> float:
    precisions = []
    for word, counts in truth.items():
        right = np.array([is_right for _, is_right in judged(hits.get(word, ()), counts)], bool)
        precisions.append((np.cumsum(right) / np.arange(1, len(right) + 1))[right].sum() / counts.total())
    return float(np.mean(precisions))


def fuzzy_hits(draft: Sequence[tuple[str, str]], word: str) -> list[tuple[float, str]]:
    scores = ((Levenshtein.normalized_similarity(word, heard), utterance) for utterance, heard in draft)
    return [hit for hit in scores if hit[0] >= 0.4]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, help="a finished run")
    parser.add_argument("name", help="of one of its test sets")
    arguments = parser.parse_args()
    model, data = arguments.work / "exp/final", arguments.work / "data" / arguments.name
    lexicon = load_lexicon(arguments.work / "data/lang")
    truth: dict[str, Counter[str]] = defaultdict(Counter)
    for utterance, words in read_transcripts(data / "text").items():
        for word in words:
            if len(lexicon.writing.letters_of(word)) >= SHORTEST:
                truth[word][utterance] += 1

    hits = defaultdict(list)
    for row in kikitori.load(model).search(data, list(truth)):
        hits[str(row["word"])].append((float(row["confidence"] or 0), str(row["utterance"])))
    heard = read_transcripts(model / f"decode_{arguments.name}/hyp.txt")
    draft = [(utterance, word) for utterance, words in heard.items() for word in words]
    fuzzy = {word: fuzzy_hits(draft, word) for word in truth}
    for kind, is_known in (("known", True), ("new", False)):
        wanted = {word: counts for word, counts in truth.items() if (word in lexicon.word_ids) == is_known}
        if wanted:
            ours, theirs = (mean_average_precision(found, wanted) for found in (hits, fuzzy))
            print(f"{len(wanted)} {kind} words: search {ours:.3f}, fuzzy match on the draft {theirs:.3f}")
    scores, right = np.array([verdict for word in truth for verdict in judged(hits[word], truth[word])]).T
    for number in range(1, len(BINS)):
        if (chosen := np.digitize(scores, BINS) == number).any():
            print(
                f"{chosen.sum()} hits of mean confidence {scores[chosen].mean():.2f}: {right[chosen].mean():.2f} right"
            )


if __name__ == "__main__":
    main()
