"""What a stage depends on: its script, its options, and the content of its inputs."""

import hashlib
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from kikitori.base.paths import recipe_directory
from kikitori.base.version import __version__
from kikitori.config.declarations import CHAIN_STAGES, RETRAINING_STAGES, StageSpec, stage_spec
from kikitori.config.settings import Config, chosen_settings, read_settings
from kikitori.driver.files import find_files, named_files, source_files
from kikitori.driver.workdir import WorkDir
from kikitori.io.annotations import plain_suffix
from kikitori.io.sets.files import TEXT_SUFFIXES
from kikitori.io.text import read_rows
from kikitori.io.wav_scp import files_of
from kikitori.jobs.stamps import Fingerprint, Stamps, status_digest

_SCORING_STAGE = 12
_AUDIO_OF_STAGE = {0: "data/{source}/wav.scp", 1: "data/{source}/wav.scp", 2: "data/{set}/wav.scp"}


@dataclass(frozen=True)
class Fingerprints:
    work: WorkDir
    config: Config
    stamps: Stamps

    def of_stage(self, spec: StageSpec) -> Fingerprint:
        """Take it before the stage runs, so that an edit made meanwhile is seen by the next run."""
        inputs = find_files(self.work, spec.inputs)
        if spec.number != _SCORING_STAGE:  # what is made for exp/final looks like a model and its decodes
            made = [self.work.exp / name for name in ("combined", "rover", "by_room")]
            inputs = [path for path in inputs if not any(map(path.is_relative_to, made))]
        fingerprint = self.of_script(spec, inputs)
        if spec.number in RETRAINING_STAGES:
            fingerprint |= self.of_chain()
        if spec.number == 0:
            files = source_files(self.config)
            fingerprint["the recordings"] = status_digest(files, with_names=True)
            fingerprint["the transcripts"] = self._joint_digest(f for f in files if plain_suffix(f) in TEXT_SUFFIXES)
        return fingerprint | self.of_listed_files(spec)

    def of_script(self, spec: StageSpec, inputs: Iterable[Path]) -> Fingerprint:
        """The script, its options, the files that those name, and these inputs."""
        files = [*inputs, *named_files(self.config, spec)]
        fingerprint = {"the version of Kikitori": __version__, "its script": self.stamps.digest(spec.script)}
        fingerprint |= chosen_settings(self.config, spec.options)
        return fingerprint | {self.work.name_of(path): self.stamps.digest(path) for path in files}

    def of_chain(self) -> Fingerprint:
        """For whatever runs the scripts of stages 5 to 7 over again."""
        fingerprint: Fingerprint = {}
        for spec in map(stage_spec, CHAIN_STAGES):
            fingerprint |= self.of_script(spec, ())
            fingerprint[f"the script of stage {spec.number}"] = fingerprint.pop("its script")
        return fingerprint

    def of_listed_files(self, spec: StageSpec) -> Fingerprint:
        """The audio that wav.scp lists, and a named corpus's files. Stage 0 finds these out only as it runs."""
        fingerprint = {}
        if spec.number in _AUDIO_OF_STAGE:
            tables = [path for path in find_files(self.work, [_AUDIO_OF_STAGE[spec.number]]) if path.name == "wav.scp"]
            rows = (row for table in tables if table.exists() for row in read_rows(table))
            fingerprint["the audio"] = status_digest(path for row in rows for path in files_of(row.rest))
        if spec.number == 0 and self.config.data.corpus:
            listing = self.work.data / "corpus" / "corpus.conf"
            files = named_files(self.config, spec, read_settings(listing) if listing.exists() else {})
            fingerprint["the corpus"] = self._joint_digest([*sorted(recipe_directory().glob("local/*.py")), *files])
            fingerprint["KIKITORI_CORPORA"] = os.environ.get("KIKITORI_CORPORA", "")
        return fingerprint

    def _joint_digest(self, files: Iterable[Path]) -> str:
        return hashlib.sha256(" ".join(map(self.stamps.digest, files)).encode()).hexdigest()
