#!/usr/bin/env python3
"""Isolated Japanese words in one woman's voice: 2,620 to train on, and 655 others to test on.

Recorded by Tofugu and WaniKani, CC BY-SA 4.0. Source: github.com/tofugu/japanese-vocabulary-pronunciation-audio.
The root is a copy of that repository, with lib/ogg/SPELLING【KANA】.ogg, or a folder with words.tsv and audio/.
The repository does not say who speaks, so there the voice is model-labelled from the median pitch.
Words are written in kana. The lexicon has every reading in the collection, and the language model allows any one.
"""

import csv
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from kikitori.stage import Corpus, KikitoriError, Utterance, run_corpus

RATE = 16000
TRAINING_WORDS, TEST_WORDS = 2620, 655
PADDING = RATE * 40 // 1000  # many recordings are trimmed right up to the word
LOWEST_FEMALE_PITCH = 175


def list_recordings(corpus: Corpus, root: Path) -> Iterator[tuple[Path, str, bool]]:
    """Each file, its reading, and whether the woman speaks it."""
    if (root / "words.tsv").exists():
        audio = {path.stem: path for path in (root / "audio").iterdir()}
        for row in csv.DictReader(corpus.read_lines(root / "words.tsv"), delimiter="\t"):
            if row.get("id") in audio and row.get("kana"):
                yield audio[row["id"]], unicodedata.normalize("NFC", row["kana"]), row.get("voice") == "female"
    for path in sorted(root.glob("lib/ogg/*.ogg")):
        if match := re.search("【(.+)】", unicodedata.normalize("NFC", path.stem)):
            yield path, match[1], corpus.median_pitch(path) > LOWEST_FEMALE_PITCH


def prepare_japanese_words(corpus: Corpus) -> None:
    found = list_recordings(corpus, corpus.root) if corpus.root else ()
    recordings = [entry for entry in found if corpus.kana_phones(entry[1])]
    spoken = {kana: path for path, kana, female in reversed(recordings) if female}
    if len(spoken) < 5:
        raise KikitoriError(
            "Clone github.com/tofugu/japanese-vocabulary-pronunciation-audio, and name its folder with --corpus-root."
        )
    # No test word may even sound like a training word.
    by_sound = {" ".join(corpus.kana_phones(kana)): kana for kana in sorted(spoken)}
    words = np.random.default_rng(0).permutation(list(by_sound.values())).tolist()
    held_out = min(TEST_WORDS, len(words) // 5)
    for part, chosen in (("train", words[held_out:][:TRAINING_WORDS]), ("test", words[:held_out])):
        utterances = []
        for number, kana in enumerate(chosen):
            key, samples = f"{part}{number:04d}", np.pad(corpus.read_audio(spoken[kana], RATE), PADDING)
            utterances.append(Utterance(key, "female", kana, corpus.write_audio(key, samples, RATE)))
        corpus.add_set(part, utterances)
    readings = {" ".join(corpus.kana_phones(kana)): kana for _, kana, _ in recordings} | by_sound
    corpus.use_lexicon(sorted(f"{kana} {phones}" for phones, kana in readings.items()))
    corpus.use_lm(sorted(readings.values()))


if __name__ == "__main__":
    run_corpus("japanese-words", prepare_japanese_words)
