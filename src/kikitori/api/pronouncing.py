"""The pronunciations of the words of one call to `align`."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from kikitori.aligner.boundaries.corpus import PhoneKinds
from kikitori.api.system import System
from kikitori.base.arrays import Array
from kikitori.base.errors import counted
from kikitori.hmm.model import Model, with_phones
from kikitori.lang.compounds import Compounds
from kikitori.lang.lexicon import UNKNOWN_WORD, LexiconArrays
from kikitori.lang.slots import Slot
from kikitori.lang.sounding import Sounding

log = logging.getLogger(__name__)


class Pronouncing:
    """From the model's lexicon and its guesses; or, for the model `any`, from the words' letters."""

    def __init__(self, system: System, slots: Sequence[Slot]) -> None:
        self._system = system
        self._slots = slots
        self._words = {word for slot in slots for reading in slot.readings for word in reading}
        self._sounding = None
        if system.lexicon.any_language:
            self._sounding = Sounding(system.lexicon, self._words, system.given)
            self._lexicon = self._sounding.lexicon
        else:
            self._lexicon = system.lexicon.with_entries(system.guesser.entries(self._words))
        self.compounds = Compounds(self._lexicon, (slot.readings for slot in slots))

    @property
    def labels(self) -> Sequence[str]:
        """For each phone of the lexicon, what a tier shows; empty if it goes on with the interval before it."""
        return self._sounding.labels if self._sounding else self._lexicon.phones

    @property
    def kinds(self) -> PhoneKinds:
        kinds = PhoneKinds.of(self._system.model.phones)
        return PhoneKinds(*(values[self._sounding.sources] for values in kinds)) if self._sounding else kinds

    @property
    def spelling(self) -> dict[str, list[str]]:
        """The values that the letters have been given; none if the model has a lexicon."""
        return self._sounding.table if self._sounding else {}

    def fitted(self, model: Model, counts: Array | None = None) -> tuple[Model, LexiconArrays]:
        """The model and the lexicon to align with. `counts` says how often the last pass found each phone."""
        if self._sounding:
            if counts is not None:
                self._sounding.choose(counts)
                self.compounds = Compounds(self._sounding.lexicon, (slot.readings for slot in self._slots))
            model = with_phones(model, self._sounding.lexicon.phones, np.array(self._sounding.sources))
        return model, self.compounds.lexicon.arrays

    def report_unknown(self, list_unknown: Callable[[Sequence[str]], str]) -> None:
        """`list_unknown` gets the words that cannot be pronounced, commonest first, and returns the text to show."""
        lacking = self._words - self._lexicon.word_ids.keys() - {UNKNOWN_WORD}
        unknown = Counter(
            part.written for slot in self._slots for part in slot.choices[0] if lacking.intersection(part.words)
        )
        if not unknown:
            return
        reason, remedy = "being not in the lexicon", "Give their phones with --lexicon."
        if self._sounding:
            reason, remedy = "since nothing says how they sound", "Give their sounds with --spelling or --lexicon."
        elif 4 * unknown.total() > len(self._slots):
            remedy += " For another language than the model's, use: kikitori align any"
        shown = list_unknown([word for word, _ in unknown.most_common()])
        log.warning("Aligned %s as unknown sound, %s: %s. %s", counted(unknown.total(), "word"), reason, shown, remedy)
