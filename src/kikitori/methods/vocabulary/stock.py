"""All that a model for a new vocabulary is made from, as a model folder keeps it in units/."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

from kikitori.base.options import VocabularyOptions
from kikitori.hmm.model import Model
from kikitori.hmm.storage import load_model
from kikitori.io.files import link_files
from kikitori.io.store import read_json, read_options, write_json
from kikitori.lang.lexicon import Lexicon, load_lexicon, save_lexicon
from kikitori.methods.vocabulary.assembly import VocabularyModel, assemble_model
from kikitori.methods.vocabulary.positions import PositionStats, load_positions
from kikitori.methods.vocabulary.units import in_units


class Stock(NamedTuple):
    base: Model
    stats: PositionStats
    lexicon: Lexicon  # in phones
    kind: str
    options: VocabularyOptions

    def model_for(self, words: Lexicon) -> VocabularyModel:
        """`words` is in phones."""
        made = assemble_model(self.base, self.stats, in_units(words, self.kind), self.kind, self.options)
        return made._replace(lexicon=dataclasses.replace(made.lexicon, writing=words.writing))


def save_stock(folder: Path, units: Path, lexicon: Lexicon, kind: str, options: VocabularyOptions) -> None:
    """`units` has the base model and the statistics."""
    link_files({folder / name: units / name for name in ("model.json", "model.npz", "positions.npz")})
    save_lexicon(folder, lexicon)
    write_json(folder / "options.json", "vocabulary options", vars(dataclasses.replace(options, words="")))
    write_json(folder / "units.json", "units", {"kind": kind})


def load_stock(folder: Path) -> Stock:
    kind = str(read_json(folder / "units.json", "units").get("kind"))
    options = read_options(folder / "options.json", "vocabulary options", VocabularyOptions)
    return Stock(load_model(folder), load_positions(folder), load_lexicon(folder), kind, options)
