"""The work directory: data/ and exp/, and the list of its sets."""

import os
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Literal

from kikitori.base.errors import KikitoriError
from kikitori.config.settings import RUN_CONFIG
from kikitori.io.ledger import RECIPE_LEDGER, Ledger
from kikitori.io.sets.files import stem_of
from kikitori.io.store import read_json, write_json

# Stage 0 lists the sets that came in as "sources". Stage 1 lists those to train and test on as "sets".
Listing = Literal["sources", "sets"]


@dataclass(frozen=True)
class Sets:
    train: str
    test: list[str]
    synthetic: bool


@dataclass(frozen=True)
class WorkDir:
    root: Path

    @property
    def data(self) -> Path:
        return self.root / "data"

    @property
    def lang(self) -> Path:
        return self.data / "lang"

    @property
    def exp(self) -> Path:
        return self.root / "exp"

    @property
    def run_config(self) -> Path:
        """Every option of the latest run, which is what the stage scripts read."""
        return self.exp / RUN_CONFIG

    @property
    def stamps(self) -> Path:
        return self.exp / ".stamps"

    @property
    def notes(self) -> Path:
        """What the stage that is running has to tell the user. The driver shows it under the stage's line."""
        return self.stamps / "notes"

    def ledger(self, top: str, digest: Callable[[Path], str]) -> Ledger:
        """Of data/ or exp/."""
        return Ledger(self.root / top / RECIPE_LEDGER, digest)

    def name_of(self, path: Path) -> str:
        """Relative to the root where it can be, so that it still holds when the work directory is moved."""
        return str(path.relative_to(self.root) if path.is_relative_to(self.root) else path)

    def read_sets(self, listing: Listing = "sets") -> Sets:
        return Sets(**read_json(self.data / f"{listing}.json", "sets"))

    def write_sets(self, sets: Sets, listing: Listing = "sets") -> None:
        write_json(self.data / f"{listing}.json", "sets", asdict(sets))


def name_sets(train: Sequence[Path], tests: Sequence[Path]) -> dict[str, list[Path]]:
    """The sources of each set by its name, the training set first. Several to train on make one, such as a+b."""
    names = [_set_name(source) for source in train]
    joint = "+".join(names) if len(names) <= 3 else f"{names[0]}+{len(names) - 1}"
    sets: dict[str, list[Path]] = {}
    for name, sources in [(joint, list(train)), *((_set_name(test), [test]) for test in tests)]:
        if name in sets or name in ("lang", "corpus", "made"):
            raise KikitoriError(
                f"{sources[0]}: the name data/{name} is taken. Rename this folder, or link to it by another name."
            )
        sets[name] = sources
    return sets


def _set_name(source: Path) -> str:
    """A set is named after its folder, or its file; but many a folder has its metadata.csv."""
    path = Path(os.path.normpath(source))
    return path.name if path.is_dir() else path.parent.name if path.stem == "metadata" else stem_of(path).name
