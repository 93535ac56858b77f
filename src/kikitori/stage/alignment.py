"""The steps of stage 4."""

import logging

from kikitori.driver.context import StageContext
from kikitori.errors import counted, examples
from kikitori.hmm.storage import save_model
from kikitori.io.ark import write_scp
from kikitori.io.files import write_lines
from kikitori.lang.lexicon import save_lexicon
from kikitori.methods.factors.coding import write_factors
from kikitori.methods.factors.measure import measure_attributes
from kikitori.stage.handles import Model
from kikitori.train.pronunciations import count_pronunciations, estimate_probabilities

log = logging.getLogger(__name__)


class Alignment:
    """Of the whole training set."""

    def __init__(self, context: StageContext, model: Model) -> None:
        trainer = context.trainer("ali")
        self._context, self._model, self._lexicon, self._folder = context, model._model, context.lexicon, trainer.folder
        self._data = trainer.align(context.training_data(), self._model, folder=self._folder)
        failed, listing = [item.key for item in self._data.items if item.alignment is None], self._folder / "failed"
        write_lines(listing, failed)
        if failed:
            total = counted(len(self._data.items), "utterance")
            log.warning("No alignment for %d of %s: %s; see %s.", len(failed), total, examples(failed), listing)

    def count_pronunciations(self) -> None:
        """Give the lexicon the probabilities of each pronunciation, and of a pause after it."""
        shared = {"topology": self._model.topology, "lexicon": self._lexicon.arrays}
        counts = self._data.total(
            self._context.jobs, self._folder / "log/pronunciations", count_pronunciations, **shared
        )
        self._lexicon = estimate_probabilities(self._lexicon, counts)

    def measure_attributes(self) -> None:
        """Write SNR, pitch, speaking rate and the rest as tables exp/ali/utt2* and spk2*."""
        measure_attributes(self._data, self._context.train_set, self._model, self._folder, self._context.jobs)

    def code_factors(self) -> None:
        """Give every frame its labels, for the factors that [factors] picks from those tables and the set's own."""
        context = self._context
        factors = write_factors(self._data, context.train_set, self._folder, context.config.factors, context.jobs)
        if factors:
            named = (factor.name + " (model-labelled)" * factor.measured for factor in factors)
            log.info("The trees may ask about %s.", ", ".join(named))

    def save(self) -> None:
        """The alignments, the model and the lexicon."""
        save_lexicon(self._folder, self._lexicon)
        save_model(self._folder, self._model)
        write_scp(self._folder / "ali.scp", self._data.alignments)
