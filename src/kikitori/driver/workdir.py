"""The work directory: data/ and exp/, and the list of its sets."""

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Literal

from kikitori.base.errors import KikitoriError
from kikitori.config.settings import RUN_CONFIG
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
    def notes(self) -> Path:
        """What the stage that is running has to tell the user. The driver shows it under the stage's line."""
        return self.exp / ".stamps" / "notes"

    def name_of(self, path: Path) -> str:
        """Relative to the root where it can be, so that it still holds when the work directory is moved."""
        return str(path.relative_to(self.root) if path.is_relative_to(self.root) else path)

    def read_sets(self, listing: Listing = "sets") -> Sets:
        return Sets(**read_json(self.data / f"{listing}.json", "sets"))

    def write_sets(self, sets: Sets, listing: Listing = "sets") -> None:
        write_json(self.data / f"{listing}.json", "sets", asdict(sets))


def set_names(sources: Sequence[Path]) -> list[str]:
    """A set is named after its folder, or its file; but many a folder has its metadata.csv."""
    paths = [Path(os.path.normpath(source)) for source in sources]
    names = [p.name if p.is_dir() else p.parent.name if p.stem == "metadata" else stem_of(p).name for p in paths]
    for source, name in zip(sources, names, strict=True):
        if names.count(name) > 1 or name in ("lang", "corpus", "made"):
            raise KikitoriError(
                f"{source}: the name data/{name} is taken. Rename this folder, or link to it by another name."
            )
    return names
