"""The steps of stage 9 that make a model for a vocabulary."""

import dataclasses
import logging
from pathlib import Path

from kikitori.base.errors import counted
from kikitori.driver.context import StageContext
from kikitori.hmm.storage import load_model
from kikitori.io.tsv import write_tsv
from kikitori.methods.vocabulary.base_model import train_base_model
from kikitori.methods.vocabulary.positions import collect_positions, save_positions
from kikitori.methods.vocabulary.stock import load_stock, save_stock
from kikitori.methods.vocabulary.units import in_units, unit_kind
from kikitori.methods.vocabulary.word_lists import read_vocabulary
from kikitori.stage.handles import Speech

log = logging.getLogger(__name__)

_AUTOMATIC_WORDS = 6000
_NOT_FOR_UNITS = "{lda,tree,merged,sat,mmi,room,vocabulary,codebooks}.* data.corpus exp/{tri,merged,sat,mmi}/*"


class Vocabulary:
    """Builds units for a list of words, as [units] and [vocabulary] say."""

    def __init__(self, context: StageContext) -> None:
        config, lexicon = context.config, context.lexicon
        self._context, self._kind = context, unit_kind(config.units.kind, lexicon)
        listing = config.vocabulary.words
        self._words = read_vocabulary(Path(listing), lexicon, config.data.encoding) if listing else lexicon
        self._part = context.part("units", "*.npz", ignoring=_NOT_FOR_UNITS)

    @property
    def has_statistics(self) -> bool:
        """Whether exp/units is up to date. It serves every vocabulary."""
        return self._part.is_current

    def collect_statistics(self, data: Speech) -> None:
        """Train a semi-continuous model, and keep its statistics for each place in each training word in exp/units."""
        context = self._context
        self._part.begin()
        trainer = dataclasses.replace(
            context.trainer("units", factors=False), lexicon=in_units(context.lexicon, self._kind)
        )
        plain = data._data.with_factors({}).in_lexicon(context.lexicon, trainer.lexicon)
        model, aligned = train_base_model(
            trainer, plain, load_model(context.exp / "ali").topology, context.config.units
        )
        save_positions(trainer.folder, collect_positions(trainer, model, aligned))
        trainer.finish(model)
        self._part.finish()

    def build_units(self) -> None:
        """Sum those statistics into the model exp/vocabulary."""
        context, kind = self._context, self._kind
        trainer = context.trainer("vocabulary", factors=False)
        save_stock(trainer.folder / "units", context.exp / "units", context.lexicon, kind, context.config.vocabulary)
        model, lexicon, samples = load_stock(trainer.folder / "units").model_for(self._words)
        log.debug("%s in %s, from %s.", counted(len(lexicon.vocabulary), "word"), counted(len(samples), "unit"), kind)
        rows = [{"unit": unit, "samples": count} for unit, count in zip(model.phones[2:], samples, strict=True)]
        write_tsv(trainer.folder / "units.tsv", rows)
        dataclasses.replace(trainer, lexicon=lexicon).finish(model)


def vocabulary_to_build(context: StageContext) -> Vocabulary | None:
    options = context.config.vocabulary
    automatic = context.config.data.corpus and options.automatic and len(context.lexicon.words) <= _AUTOMATIC_WORDS
    return Vocabulary(context) if options.words or automatic else None
