"""A whole decode, with the steps that stage 10 takes."""

from pathlib import Path

from kikitori.decode.decoder import Base, Passes
from kikitori.methods.factors.holding import hold_factors
from kikitori.train.dataset import Dataset


class Decoder(Passes):
    def decode(self, data: Dataset, folder: Path, base: Base | None = None) -> None:
        data = self.search(data, folder, base)
        self.adapt_mixtures(data, folder)
        hold_factors(self, data, folder)
        self.rescore_lm(data, folder, base)
