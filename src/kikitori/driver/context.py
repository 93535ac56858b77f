"""What a running stage works with: its folders, its options and a way to run jobs. kikitori.stage builds on it."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from kikitori import __version__
from kikitori.config.declarations import StageSpec, expand, standard_spec
from kikitori.config.settings import Config, chosen_settings
from kikitori.driver.files import find_files, named_files
from kikitori.driver.parts import Part
from kikitori.driver.workdir import WorkDir
from kikitori.io.ark import read_scp
from kikitori.io.files import remove, write_lines
from kikitori.io.text import read_table, read_transcripts
from kikitori.jobs.runner import Jobs
from kikitori.jobs.stamps import Stamps
from kikitori.lang.lexicon import Lexicon, load_lexicon
from kikitori.lang.phone_sets import load_phone_sets
from kikitori.methods.factors.labelling import UNLABELLED, Labelling, load_labelling
from kikitori.train.dataset import Dataset, load_dataset
from kikitori.train.trainer import Trainer

_ALIGNING_STAGE = 4


@dataclass(frozen=True)
class StageContext(WorkDir):
    config: Config
    jobs: Jobs
    attempt: str = ""  # from the driver: the same until the stage has finished, or its inputs or options change
    asked_for: bool = True  # by --stage, or by running the script alone
    spec: StageSpec | None = None
    _folders: list[Path] = field(default_factory=list)

    @property
    def train_set(self) -> Path:
        return self.data / self.read_sets().train

    @property
    def test_sets(self) -> list[Path]:
        return [self.data / name for name in self.read_sets().test]

    @property
    def aligned_files(self) -> list[Path]:
        """What `training_data` reads after stage 4, for a `part` to depend on."""
        return find_files(self, expand(["@training", "@alignments", "data/lang/questions.txt"]))

    @property
    def _aligned(self) -> bool:
        return self.spec is None or self.spec.number > _ALIGNING_STAGE

    def training_data(self, adapted: bool = False) -> Dataset:
        """After stage 4, with that stage's alignments and factors; if `adapted`, with SAT's transforms."""
        data, ali = load_dataset(self.train_set, self.lexicon), self.exp / "ali"
        if self._aligned and (ali / "chosen_text").exists():
            data = data.with_words(read_transcripts(ali / "chosen_text"), self.lexicon)
        if self._aligned and (ali / "left_out").exists():
            data = data.select({item.key for item in data.items} - read_table(ali / "left_out").keys())
        data = data.with_factors(self.labelling.locations)
        data = data.with_transforms(read_scp(self.exp / "sat" / "trans.scp")) if adapted else data
        return data.with_alignments(read_scp(ali / "ali.scp")) if self._aligned else data

    def trainer(self, name: str, factors: bool = True) -> Trainer:
        """For a model in exp/`name`."""
        return Trainer(
            self.lexicon,
            self.config.train,
            self.jobs,
            self.fresh_folder(name),
            self.labelling if factors else UNLABELLED,
        )

    @functools.cached_property
    def lexicon(self) -> Lexicon:
        """After stage 4, with the probabilities that it estimated."""
        return load_lexicon(self.exp / "ali" if self._aligned else self.lang)

    @functools.cached_property
    def labelling(self) -> Labelling:
        return load_labelling(self.exp / "ali") if self._aligned else UNLABELLED

    @functools.cached_property
    def phone_sets(self) -> list[frozenset[int]]:
        return load_phone_sets(self.lang, self.lexicon.phones)

    def fresh_folder(self, name: str) -> Path:
        """exp/`name`, emptied unless it holds the checkpoints of this very run of the stage."""
        folder = self.exp / name
        mark = folder / "work" / "attempt"
        if not (self.attempt and mark.exists() and mark.read_text().strip() == self.attempt):
            remove(folder)
            write_lines(mark, [self.attempt])
        self._folders.append(folder)
        return folder

    def part(
        self,
        name: str,
        outputs: str,
        options: Sequence[str],
        inputs: Sequence[Path],
        detail: str = "",
        folder: Path | None = None,
    ) -> Part:
        """Besides these options and inputs, it depends on the script, and on all that this declares of its own.

        Its `folder` is exp/`name` unless given.
        """
        stamps, files = self._stamps, list(inputs)
        fingerprint = {"the version of Kikitori": __version__, "detail": detail}
        if spec := self.spec:
            standard = standard_spec(spec.number)
            added = dataclasses.replace(spec, options=tuple(set(spec.options) - set(standard.options)))
            options = [*options, *added.options]
            files += [*find_files(self, set(spec.inputs) - set(standard.inputs)), *named_files(self.config, added)]
            fingerprint["its script"] = stamps.digest(spec.script)
        fingerprint |= chosen_settings(self.config, options) | {self.name_of(p): stamps.digest(p) for p in files}
        self._folders.append(self.exp / name)
        return Part(stamps, self.root, name, folder or self.exp / name, outputs, fingerprint)

    @functools.cached_property
    def _stamps(self) -> Stamps:
        return Stamps(self.exp / ".stamps")

    def has_made(self, folder: Path) -> bool:
        return folder in self._folders

    def clean_up(self) -> None:
        """The checkpoints have served."""
        for folder in self._folders:
            remove(folder / "work")
