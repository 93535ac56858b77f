#!/usr/bin/env python3
"""Isolated Japanese words in one woman's voice: 2,620 to train on, and 655 others to test on.

Recorded by Tofugu and WaniKani, CC BY-SA 4.0. Source: github.com/tofugu/japanese-vocabulary-pronunciation-audio.
The root is a copy of that repository, with lib/ogg/SPELLING【KANA】.ogg, or a folder with words.tsv and audio/.
The repository does not say who speaks, so there the voice is model-labelled from the median pitch.
Words are written in kana. The lexicon has every reading in the collection, and the language model allows any one.
"""

import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from kikitori.cli.corpus import Corpus, run_corpus_script
from kikitori.errors import KikitoriError
from kikitori.features.voice import VOICE_RATE, voiced_measures
from kikitori.io.audio import Clip, UnusableAudio, read_clip, write_audio
from kikitori.io.datadir import Utterance, data_dir_of, write_data_dir
from kikitori.io.files import write_lines
from kikitori.io.sheet import read_sheet
from kikitori.lang.arpa import word_list_model, write_arpa
from kikitori.lang.kana import kana_to_phones

RATE = 16000
TRAINING_WORDS, TEST_WORDS = 2620, 655
PADDING = RATE * 40 // 1000  # many recordings are trimmed right up to the word
LOWEST_FEMALE_PITCH = 175


def list_recordings(root: Path) -> Iterator[tuple[Path, str, bool]]:
    """Each file, its reading, and whether the woman speaks it."""
    if (root / "words.tsv").exists():
        audio = {path.stem: path for path in (root / "audio").iterdir()}
        for row in read_sheet(root / "words.tsv", ["kana"]):
            if row.cells.get("id") in audio and "kana" in row.cells:
                yield audio[row.cells["id"]], row.cells["kana"], row.cells.get("voice") == "female"
    for path in sorted(root.glob("lib/ogg/*.ogg")):
        if match := re.search("【(.+)】", unicodedata.normalize("NFC", path.stem)):
            yield path, match[1], median_pitch(path) > LOWEST_FEMALE_PITCH


def median_pitch(path: Path) -> float:
    try:
        pitches = voiced_measures(read_clip(Clip(path.stem, str(path)), VOICE_RATE))[:, 0]
    except UnusableAudio:
        return 0.0
    return float(np.median(pitches)) if len(pitches) else 0.0


def prepare_japanese_words(root: Path | None, out: Path) -> Corpus:
    recordings = [own for own in list_recordings(root) if kana_to_phones(own[1])] if root else []
    spoken = {kana: path for path, kana, female in reversed(recordings) if female}
    if len(spoken) < 5:
        raise KikitoriError(
            "Clone github.com/tofugu/japanese-vocabulary-pronunciation-audio, and name its folder with --corpus-root."
        )
    # No test word may even sound like a training word.
    by_sound = {" ".join(kana_to_phones(kana) or ()): kana for kana in sorted(spoken)}
    words = np.random.default_rng(0).permutation(list(by_sound.values())).tolist()
    held_out = min(TEST_WORDS, len(words) // 5)
    for part, own in (("test", words[:held_out]), ("train", words[held_out:][:TRAINING_WORDS])):
        utterances = []
        for number, kana in enumerate(own):
            key, path = f"{part}{number:04d}", out / "wav" / f"{part}{number:04d}.wav"
            write_audio(path, np.pad(read_clip(Clip(key, str(spoken[kana])), RATE), PADDING), RATE)
            utterances.append(Utterance(key, "female", (kana,), Clip(key, str(path))))
        write_data_dir(out / part, data_dir_of(utterances))
    readings = {" ".join(kana_to_phones(kana) or ()): kana for _, kana, _ in recordings} | by_sound
    write_lines(out / "lexicon.txt", sorted(f"{kana} {phones}" for phones, kana in readings.items()))
    write_arpa(out / "lm.arpa", word_list_model(sorted(readings.values())))
    return Corpus(out / "train", (out / "test",), out / "lexicon.txt", out / "lm.arpa")


if __name__ == "__main__":
    run_corpus_script("japanese-words", prepare_japanese_words)
