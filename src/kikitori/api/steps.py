"""The steps of one decode. Stage 10's script takes them one by one; they are stored, and `transcribe` repeats them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from kikitori.base.errors import KikitoriError
from kikitori.decode.bundle import STEPS_FILE
from kikitori.decode.decoder import Base, Passes
from kikitori.decode.hypotheses import Hypotheses, write_hypotheses
from kikitori.io.store import read_json, write_json
from kikitori.methods.factors.holding import hold_factors
from kikitori.train.dataset import Dataset

STANDARD_STEPS = ("search", "adapt_mixtures", "hold_factors", "rescore_lm", "write_hypotheses")


@dataclass
class Decoding:
    """One dataset with one model. The lattices are in `folder`, where the jobs can reach them."""

    passes: Passes
    data: Dataset
    folder: Path
    base: Base | None = None
    taken: list[str] = field(default_factory=list)
    hypotheses: Hypotheses = field(default_factory=dict)

    def take(self, *steps: str) -> "Decoding":
        passes = self.passes
        for step in steps:
            match step:
                case "search":
                    self.data = passes.search(self.data, self.folder, self.base)
                case "adapt_mixtures":
                    passes.adapt_mixtures(self.data, self.folder)
                case "hold_factors":
                    hold_factors(passes, self.data, self.folder)
                case "rescore_lm":
                    passes.rescore_lm(self.data, self.folder, self.base)
                case "write_hypotheses":
                    words = passes.grammar.words
                    self.hypotheses = write_hypotheses(self.data, self.folder, words, passes.options, passes.jobs)
                case _:
                    raise ValueError(step)
            self.taken.append(step)
        return self


def write_steps(folder: Path, steps: Sequence[str]) -> None:
    write_json(folder / STEPS_FILE, "decoding steps", {"steps": list(steps)})


def read_steps(folder: Path) -> list[str]:
    """A model of an earlier release has no file, and takes the standard steps."""
    if not (path := folder / STEPS_FILE).exists():
        return list(STANDARD_STEPS)
    steps = read_json(path, "decoding steps").get("steps")
    if not isinstance(steps, list) or not all(step in STANDARD_STEPS for step in steps):
        raise KikitoriError(f"{path} is damaged, or of a later release. Copy the model again, or upgrade Kikitori.")
    if steps[:1] != ["search"] or "write_hypotheses" not in steps:
        raise KikitoriError(
            f"{path}: stage 10's script decoded without search() or write_hypotheses(), so that cannot be repeated. "
            "To transcribe by the standard steps, delete this file."
        )
    return steps
