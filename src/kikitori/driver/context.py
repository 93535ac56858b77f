"""What a running stage works with: its folders, its options and a way to run jobs. kikitori.stage builds on it."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path

from kikitori.base.options import DecodeOptions
from kikitori.config.declarations import StageSpec, expand
from kikitori.config.settings import Config, chosen_settings, load_config
from kikitori.driver.files import find_files
from kikitori.driver.fingerprints import Fingerprints
from kikitori.driver.launching import Launch
from kikitori.driver.parts import Part
from kikitori.driver.territory import Territory
from kikitori.driver.workdir import WorkDir
from kikitori.features.spectrum import first_edge, frame_seconds
from kikitori.io.ark import read_scp
from kikitori.io.corrections import Placed, corrected_words, read_corrections
from kikitori.io.files import remove, write_lines
from kikitori.io.store import read_json, write_json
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
class Variation:
    """How one run of stages 5 to 7 differs from the main one, besides its data and options. See chain.py."""

    seed: int | None = None  # given one, trees get a random part of the questions
    emphasised: Sequence[str] = ()  # utterances that count ensemble.emphasis times
    mmi_utterances: Sequence[str] = ()  # if any, MMI has only these
    mmi_lattices: str = ""  # a folder of those that MMI takes over, in place of a search
    keeps_features: bool = False  # no new LDA: the data's speaker transforms are for the aligning model's features

    def save(self, work: WorkDir) -> None:
        write_json(work.exp / "variation.json", "variation", dataclasses.asdict(self))


@dataclass(frozen=True)
class StageContext(WorkDir):
    config: Config
    jobs: Jobs
    launch: Launch = Launch(1, "run.py")  # noqa: RUF009
    spec: StageSpec | None = None
    _folders: list[Path] = field(default_factory=list)

    @property
    def asked_for(self) -> bool:
        return self.launch.asked_for

    @functools.cached_property
    def territory(self) -> Territory:
        return Territory(self, self.config, self._stamps, self.launch.overwrite)

    @functools.cached_property
    def variation(self) -> Variation:
        path = self.exp / "variation.json"
        return Variation(**read_json(path, "variation")) if path.exists() else Variation()

    @property
    def train_set(self) -> Path:
        return self.data / self.read_sets().train

    @property
    def test_sets(self) -> list[Path]:
        return [self.data / name for name in self.read_sets().test]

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
        if (transforms := (self.exp / "sat" if adapted else ali) / "trans.scp").exists() or adapted:
            data = data.with_transforms(read_scp(transforms))
        if self.variation.emphasised:
            data = data.emphasising(set(self.variation.emphasised), self.config.ensemble.emphasis)
        return data.with_alignments(read_scp(ali / "ali.scp")) if self._aligned else data

    def trainer(self, name: str, factors: bool = True) -> Trainer:
        """For a model in exp/`name`."""
        return Trainer(
            self.lexicon,
            self.config.train,
            self.jobs,
            self.fresh_folder(name),
            self.labelling if factors else UNLABELLED,
            self.variation.seed,
            self._corrected,
        )

    @functools.cached_property
    def _corrected(self) -> dict[str, dict[int, Placed]]:
        """The words of the training set whose boundaries the user has set, in frames."""
        if not (earlier := read_corrections(self.train_set)):
            return {}
        data, words = self.training_data(), self.lexicon.words
        clock = first_edge(data.options), frame_seconds(data.options)
        return {
            item.key: corrected_words(
                [old.on_clock(*clock) for old in earlier[item.key]], [words[n] for n in item.words]
            )
            for item in data.items
            if item.key in earlier
        }

    @functools.cached_property
    def lexicon(self) -> Lexicon:
        """After stage 4, with the probabilities that it estimated."""
        return load_lexicon(self.exp / "ali" if self._aligned else self.lang)

    @functools.cached_property
    def decode_options(self) -> DecodeOptions:
        """[decode], in which [decode_open] replaces each default if the vocabulary is open."""
        options, defaults = self.config.decode, load_config().decode
        replacing = vars(self.config.decode_open) if self.lexicon.open_vocabulary else {}
        unchanged = {key: value for key, value in replacing.items() if getattr(options, key) == getattr(defaults, key)}
        return dataclasses.replace(options, **unchanged)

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
        if self.spec:
            self.territory.claim(folder)
        attempt = self.launch.attempt
        if not (attempt and mark.exists() and mark.read_text().strip() == attempt):
            remove(folder)
            write_lines(mark, [attempt])
        self._folders.append(folder)
        return folder

    def part(
        self,
        name: str,
        outputs: str,
        inputs: Sequence[Path] = (),
        detail: str = "",
        *,
        ignoring: str = "",
        of_set: str = "",
        folder: Path | None = None,
    ) -> Part:
        """It depends on these inputs and the `detail`, and on the script and what it declares, with two exceptions.

        `ignoring` has patterns for declared inputs and options that the part is known not to use. And of the files of
        {test} and {set}, only those count that are `of_set`. Its `folder` is exp/`name` unless given.
        """
        assert self.spec is not None

        def count(declared: Iterable[str]) -> tuple[str, ...]:
            patterns = list(expand(ignoring.split()))
            return tuple(word for word in declared if not any(fnmatchcase(word, pattern) for pattern in patterns))

        spec = dataclasses.replace(self.spec, options=count(chosen_settings(self.config, self.spec.options)))
        files = list(inputs)
        for pattern in count(spec.inputs):
            found, is_by_set = find_files(self, [pattern]), "{test}" in pattern or "{set}" in pattern
            files += [path for path in found if not is_by_set or (of_set and path.is_relative_to(self.data / of_set))]
        fingerprint = self.fingerprints.of_script(spec, files) | {"detail": detail}
        self._folders.append(self.exp / name)
        return Part(self._stamps, self.root, name, folder or self.exp / name, outputs, fingerprint)

    @functools.cached_property
    def fingerprints(self) -> Fingerprints:
        return Fingerprints(self, self.config, self._stamps)

    @functools.cached_property
    def _stamps(self) -> Stamps:
        return Stamps(self.stamps)

    def has_made(self, folder: Path) -> bool:
        return folder in self._folders

    def clean_up(self) -> None:
        """The checkpoints have served."""
        for folder in self._folders:
            remove(folder / "work")
