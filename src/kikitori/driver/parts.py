"""The parts of a stage that are kept for as long as what they were made from stays the same."""

from dataclasses import dataclass
from pathlib import Path

from kikitori.jobs.stamps import Fingerprint, Stamps


@dataclass(frozen=True)
class Part:
    """The files in its `folder` that match one of the patterns in `outputs` must also be as they were left."""

    stamps: Stamps
    root: Path
    name: str
    folder: Path
    outputs: str
    fingerprint: Fingerprint

    @property
    def is_current(self) -> bool:
        return not self.stamps.reason_to_run(f"parts/{self.name}", self._with_outputs(), self.root)

    def begin(self) -> None:
        self.stamps.begin(f"parts/{self.name}", self.fingerprint)

    def finish(self) -> None:
        self.stamps.record(f"parts/{self.name}", self._with_outputs(), [])

    def _with_outputs(self) -> Fingerprint:
        made = (path for pattern in self.outputs.split() for path in self.folder.glob(pattern))
        return self.fingerprint | {f"output {path.name}": self.stamps.digest(path) for path in made}
