#!/usr/bin/env python3
"""A corpus of synthetic speech, made on the spot with eSpeak NG: commands, numbers and spelled codes.

It needs no download and shows that everything runs. Its error rates say nothing about real voices.
"""

import ctypes
import re

import numpy as np
import soxr

from kikitori.stage import Corpus, KikitoriError, Utterance, run_corpus

RATE = 16000
VOICES = {
    "train": "m1 m2 m3 m4 m5 m6 f1 f2 f3 f4 Alex Andy Annie Lee adam aunty belinda david john linda max paul steph",
    "test": "m7 f5 Andrea Michael benjamin robert",
}
WOMEN = ("f1", "f2", "f3", "f4", "f5", "Andrea", "Annie", "aunty", "belinda", "linda", "steph")
SENTENCES = {"train": 20, "test": 12}  # for each voice
SLOTS = {
    "action": "move send bring take push show fetch carry",
    "colour": "red blue green yellow white black orange purple",
    "thing": "box book chair lamp cup bag key shoe jar toy",
    "place": "kitchen garden office garage hall house village beach",
    "digit": "zero one two three four five six seven eight nine",
    "letter": "b c d e f g j k l m n p s t v x",
    "day": "monday tuesday wednesday thursday friday saturday sunday",
}
PATTERNS = (
    "{action} the {colour} {thing} to the {place}",
    "please {action} {digit} {colour} {thing} on {day}",
    "call {digit} {digit} {digit} {digit} {digit}",
    "the code is {letter} {letter} {digit} {letter} {digit}",
    "is the {thing} in the {place} {colour}",
)


class Synthesiser:
    """The few calls of eSpeak NG's C interface that the corpus needs."""

    _SYNCHRONOUS, _UTF8, _SPEED, _PITCH = 2, 1, 1, 3
    _TIED_IPA = 0x02 | 0x80 | 0x0361 << 8
    _CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.POINTER(ctypes.c_short), ctypes.c_int, ctypes.c_void_p)

    def __init__(self) -> None:
        try:
            import espeakng_loader
        except ImportError:
            raise KikitoriError(
                "The demo corpus needs eSpeak NG. Install it with: pip install espeakng-loader"
            ) from None
        self._library = ctypes.CDLL(espeakng_loader.get_library_path())
        self._library.espeak_TextToPhonemes.restype = ctypes.c_char_p
        self._rate = self._library.espeak_Initialize(self._SYNCHRONOUS, 0, espeakng_loader.get_data_path().encode(), 0)
        self._library.espeak_ng_SetRandSeed(ctypes.c_long(1))
        self._pieces: list[bytes] = []
        self._callback = self._CALLBACK(self._collect)
        self._library.espeak_SetSynthCallback(self._callback)

    def _collect(self, samples: ctypes.c_void_p, count: int, _events: int) -> int:
        self._pieces.append(ctypes.string_at(samples, 2 * count) if count > 0 else b"")
        return 0

    def use_voice(self, variant: str) -> None:
        if self._library.espeak_SetVoiceByName(f"en-us+{variant}".encode()):
            raise KikitoriError(f"eSpeak NG has no voice {variant}. Install espeakng-loader again.")

    def speak(self, text: str, words_per_minute: int, pitch: int) -> np.ndarray:
        self._library.espeak_SetParameter(self._SPEED, words_per_minute, 0)
        self._library.espeak_SetParameter(self._PITCH, pitch, 0)
        self._pieces.clear()
        self._library.espeak_Synth(text.encode(), ctypes.c_size_t(len(text) + 1), 0, 1, 0, self._UTF8, None, None)
        return soxr.resample(np.frombuffer(b"".join(self._pieces), np.int16).astype(np.float32), self._rate, RATE)

    def phones(self, word: str) -> list[str]:
        text = ctypes.c_char_p(word.encode())
        names = self._library.espeak_TextToPhonemes(ctypes.byref(text), self._UTF8, ord(" ") << 8)
        return re.sub(r"[',%=;_|#]", "", names.decode()).split()

    def ipa(self, text: str, language: str) -> str:
        """With tie bars, and a space between words."""
        self._library.espeak_SetVoiceByName(language.encode())
        rest, clauses = ctypes.c_char_p(text.encode()), []
        while rest.value:
            clauses.append(self._library.espeak_TextToPhonemes(ctypes.byref(rest), self._UTF8, self._TIED_IPA))
        return b" ".join(clauses).decode()


def prepare_demo(corpus: Corpus) -> None:
    synthesiser, random = Synthesiser(), np.random.default_rng(0)
    words = set()
    for part, voices in VOICES.items():
        utterances = []
        for voice in voices.split():
            synthesiser.use_voice(voice)
            speed, pitch = random.integers(140, 190), random.integers(30, 70)
            for number in range(SENTENCES[part]):
                pattern = PATTERNS[number % len(PATTERNS)]
                text = re.sub(r"\{(\w+)\}", lambda slot: str(random.choice(SLOTS[slot[1]].split())), pattern)
                speech = synthesiser.speak(
                    text, int(speed + random.integers(-15, 16)), int(pitch + random.integers(-8, 9))
                )
                samples = np.pad(0.5 * speech, random.integers(RATE // 10, RATE // 3, 2))
                key = f"{voice.lower()}-{number:02d}"
                path = corpus.write_audio(key, samples + random.normal(0, 65, len(samples)), RATE)  # a quiet room
                utterances.append(Utterance(key, voice.lower(), text, path))
                words.update(text.split())
        corpus.add_set(part, utterances, gender={v.lower(): "f" if v in WOMEN else "m" for v in voices.split()})
    corpus.use_lexicon(" ".join([word, *synthesiser.phones(word)]) for word in sorted(words))


if __name__ == "__main__":
    run_corpus("demo", prepare_demo, synthetic=True)
