"""Running the recipe and the commands, and reading what they leave in a work directory."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from kikitori.augment.signals import reverberation_time
from kikitori.base.errors import KikitoriError
from kikitori.config.settings import read_settings
from kikitori.driver.workdir import WorkDir
from kikitori.experiments.tables import Result, scored
from kikitori.hmm.storage import load_model
from kikitori.io.datadir import read_data_dir
from kikitori.io.text import read_table
from kikitori.io.tsv import read_tsv
from kikitori.lang.lexicon import load_lexicon
from kikitori.lang.new_words import lexicon_lines
from kikitori.methods.room.plan import choose_room
from kikitori.methods.room.response import read_response
from kikitori.stage.corpus import Utterance
from kikitori.train.dataset import load_dataset

_RESPONSE_RATE = 16000


class MadeRoom(NamedTuple):
    response: str  # the file of its impulse response
    t60: float  # seconds


@dataclass(frozen=True)
class Run:
    """A work directory. Sets are given by their names under data/, and systems by theirs under exp/."""

    work: Path
    nj: int
    cmd: str

    @property
    def train(self) -> str:
        """The training set that stage 1 listed."""
        return WorkDir(self.work).read_sets().train

    @property
    def tests(self) -> list[str]:
        """The test sets that stage 1 listed."""
        return WorkDir(self.work).read_sets().test

    def utterances(self, name: str) -> list[Utterance]:
        return [
            Utterance(u.key, u.speaker, " ".join(u.words), Path(u.clip.source), u.clip.start, u.clip.end)
            for u in read_data_dir(self.work / "data" / name).utterances
        ]

    def copies(self, name: str) -> list[Utterance]:
        """Those of a set that stage 1 made, with the ids of their originals."""
        originals = read_table(self.work / "data" / name / "utt2uniq")
        return [replace(utterance, id=originals[utterance.id].rest) for utterance in self.utterances(name)]

    def hold_out(self, step: int) -> tuple[list[Utterance], list[Utterance]]:
        """The training set without one speaker in so many, and the utterances of those speakers."""
        utterances = self.utterances(self.train)
        speakers = sorted({utterance.speaker for utterance in utterances})[::step]
        return [u for u in utterances if u.speaker not in speakers], [u for u in utterances if u.speaker in speakers]

    def minutes(self, name: str) -> float:
        """Of a set's features."""
        return 60 * load_dataset(self.work / "data" / name).hours

    def language(self) -> dict[str, str]:
        """The settings that give another run the lexicon and the language model that this one was given."""
        work = WorkDir(self.work)
        of_corpus = work.data / "corpus" / "corpus.conf"
        settings = read_settings(of_corpus if of_corpus.exists() else work.run_config)
        return {key: settings[key] for key in ("data.lexicon", "data.lm", "data.synthetic")}

    def lexicon(self) -> list[str]:
        """As lines of 'word phone ...'."""
        return list(lexicon_lines(load_lexicon(WorkDir(self.work).lang).pronunciations))

    def words(self) -> list[str]:
        """Those that a hypothesis can hold."""
        return load_lexicon(WorkDir(self.work).lang).vocabulary

    def table(self, name: str) -> list[dict[str, str]]:
        """The rows of a .tsv file under exp/."""
        return read_tsv(self.work / "exp" / name)

    def gaussians(self, system: str) -> int:
        return load_model(self.work / "exp" / system).emissions.size

    def room(self, test: str) -> MadeRoom | None:
        """That in which stage 1 made the set."""
        if room := choose_room("", 0, [self.work / "data" / test]):
            response = read_response(room.clip, _RESPONSE_RATE)
            return MadeRoom(room.clip.source, reverberation_time(response, _RESPONSE_RATE))
        return None

    def result(self, name: str, system: str, test: str) -> Result:
        """The errors of the system's decode. `name` is what the table calls it."""
        return scored(name, self.work / "data" / test, self.work / "exp" / system / f"decode_{test}" / "hyp.txt")

    def transcribe(self, name: str, system: str, test: str, *flags: str) -> Result:
        """The errors of `kikitori transcribe` with these flags."""
        with tempfile.TemporaryDirectory() as scratch:
            data, hypotheses = self.work / "data" / test, Path(scratch, "hyp.txt")
            _kikitori("transcribe", self.work / "exp" / system, data, "-o", hypotheses, f"--nj={self.nj}", *flags)
            if not hypotheses.exists():
                raise KikitoriError(f"{data} could not be transcribed; see above.")
            return scored(name, data, hypotheses)

    def cut_into_words(self, system: str, data: Path) -> list[Utterance]:
        """An utterance for each word that `kikitori align` finds in the data directory."""
        with tempfile.TemporaryDirectory() as scratch:
            _kikitori("align", self.work / "exp" / system, data, scratch, "--format=json", f"--nj={self.nj}")
            files = [json.loads(path.read_bytes()) for path in Path(scratch).rglob("*.json")]
        aligned = {utterance["id"]: utterance["words"] for file in files for utterance in file["utterances"]}
        if not aligned:
            raise KikitoriError(f"{data} could not be aligned; see above.")
        return [
            Utterance(f"{u.key}-{number}", u.speaker, word["label"], Path(u.clip.source), word["start"], word["end"])
            for u in read_data_dir(data).utterances
            for number, word in enumerate(aligned.get(u.key, ()))
        ]


def run_recipe(work: Path, flags: Sequence[str], nj: int, cmd: str = "run.py") -> Run:
    """As ./run.sh with these flags."""
    if _kikitori("run", f"--work={work}", f"--nj={nj}", f"--cmd={cmd}", *flags):
        raise KikitoriError(f"The run in {work} failed; see above.")
    return Run(work, nj, cmd)


def _kikitori(*arguments: object) -> int:
    return subprocess.run([sys.executable, "-m", "kikitori", *map(str, arguments)], check=False).returncode
