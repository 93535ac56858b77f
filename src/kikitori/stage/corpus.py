"""What a script in local/ is handed: it finds a corpus, and writes it in the form that a user would pass as flags."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kikitori.base.arrays import Array
from kikitori.base.errors import KikitoriError
from kikitori.driver.corpus import CorpusFiles, run_corpus_script
from kikitori.io import audio, datadir
from kikitori.io.download import fetch_archive
from kikitori.io.files import write_lines
from kikitori.io.text import read_rows, write_table
from kikitori.lang.arpa import word_list_model, write_arpa
from kikitori.lang.ipa import SOUNDS, arpabet_to_ipa, read_ipa
from kikitori.lang.kana import kana_to_phones


@dataclass(frozen=True)
class Utterance:
    """A whole audio file, or from `start` to `end` in seconds."""

    id: str
    speaker: str
    text: str
    audio: Path
    start: float = 0.0
    end: float | None = None


class Corpus:
    def __init__(self, root: Path | None, folder: Path) -> None:
        self._root, self._folder = root, folder
        self._sets: list[Path] = []
        self._lexicon: Path | None = None
        self._lm: Path | None = None

    @property
    def root(self) -> Path | None:
        """Where the user has the corpus, if they have said."""
        return self._root

    def download(self, url: str, name: str, check: str | Callable[[Path], bool]) -> Path:
        """The top folder of a tar archive, cached under `name`. `check` is its "sha256:..." or the like, or a test."""
        return fetch_archive(url, name, check) if isinstance(check, str) else fetch_archive(url, name, None, check)

    def read_lines(self, path: Path, encoding: str = "") -> list[str]:
        """Those that are not blank. `encoding` is for a file that is not Unicode."""
        return [row.text for row in read_rows(path, encoding)]

    def read_audio(self, path: Path, rate: int) -> Array:
        """Mono, on the 16-bit scale."""
        return audio.read_clip(audio.Clip.of_file(path), rate)

    def write_audio(self, name: str, samples: Array, rate: int) -> Path:
        """A new recording in the work directory, from samples on the 16-bit scale."""
        audio.write_audio(path := self._folder / "wav" / f"{name}.wav", samples, rate)
        return path

    def median_pitch(self, path: Path) -> float:
        """In Hz; 0 if the recording has no voice, or cannot be read."""
        from kikitori.features.voice import VOICE_RATE, voiced_measures

        try:
            pitches = voiced_measures(self.read_audio(path, VOICE_RATE))[:, 0]
        except audio.UnusableAudio:
            return 0.0
        return float(np.median(pitches)) if len(pitches) else 0.0

    def kana_phones(self, word: str) -> list[str]:
        """Of a Japanese word in kana; none for any other."""
        return kana_to_phones(word) or []

    def arpabet_ipa(self, phone: str) -> str:
        """A phone of CMUdict in IPA; empty for any other."""
        return arpabet_to_ipa(phone)

    def ipa_sounds(self, text: str) -> list[str]:
        """Of a text in IPA, as phones of the model `any`; none if it is not IPA."""
        return list(read_ipa(text) or ())

    def all_sounds(self) -> list[str]:
        """Those that `ipa_sounds` can give."""
        return list(SOUNDS)

    def add_set(self, name: str, utterances: Iterable[Utterance], **speaker_labels: Mapping[str, str]) -> None:
        """The first is the training set. A label, such as `gender`, has a value by speaker."""
        recordings: dict[Path, str] = {}
        of_set = []
        for u in utterances:
            recording = u.id if (u.start, u.end) == (0, None) else recordings.setdefault(u.audio, u.id)
            clip = audio.Clip.of_file(u.audio, recording)._replace(start=u.start, end=u.end)
            of_set.append(datadir.Utterance(u.id, u.speaker, tuple(u.text.split()), clip))
        datadir.write_data_dir(self._folder / name, datadir.data_dir_of(of_set))
        for label, values in speaker_labels.items():
            known = {u.speaker: values[u.speaker] for u in of_set if u.speaker in values}
            write_table(self._folder / name / f"spk2{label}", known)
        self._sets.append(self._folder / name)

    def use_lexicon(self, lexicon: Path | Iterable[str]) -> None:
        """A file, or its lines. Without one, letters serve as phones."""
        self._lexicon = lexicon if isinstance(lexicon, Path) else self._folder / "lexicon.txt"
        if not isinstance(lexicon, Path):
            write_lines(self._lexicon, lexicon)

    def use_lm(self, lm: Path | Sequence[str]) -> None:
        """An ARPA file, or words of which each utterance is one. Without it, stage 0 trains one on the transcripts."""
        self._lm = lm if isinstance(lm, Path) else self._folder / "lm.arpa"
        if not isinstance(lm, Path):
            write_arpa(self._lm, word_list_model(lm))

    def _files(self, synthetic: bool) -> CorpusFiles:
        if not self._sets:
            raise KikitoriError("The corpus script added no set. Call add_set, for the training set first.")
        return CorpusFiles(self._sets[0], tuple(self._sets[1:]), self._lexicon, self._lm, synthetic)


def run_corpus(name: str, prepare: Callable[[Corpus], None], synthetic: bool = False) -> None:
    """Read the command line, and call `prepare`. Results on a `synthetic` corpus are marked as such."""

    def make(root: Path | None, folder: Path) -> CorpusFiles:
        prepare(corpus := Corpus(root, folder))
        return corpus._files(synthetic)

    run_corpus_script(name, make)
