"""What a script passes from one step to the next. None of these is ever changed; a step returns new ones."""

from collections.abc import Iterable
from dataclasses import dataclass

from kikitori.base.errors import KikitoriError
from kikitori.features.frontend import FrontEnd
from kikitori.hmm.model import Model
from kikitori.train.dataset import Dataset


@dataclass(frozen=True)
class ModelHandle:
    """An acoustic model. It prints as its size."""

    _model: Model
    _has_standard_tree: bool = False  # just grown, as [tree] says

    def __str__(self) -> str:
        return self._model.describe()


@dataclass(frozen=True)
class Projection:
    """From spliced frames to what a model scores."""

    _front_end: FrontEnd


@dataclass(frozen=True)
class Speech:
    """Utterances with their features, and any alignments and speaker transforms."""

    _data: Dataset

    @property
    def ids(self) -> list[str]:
        """By speaker."""
        return [item.key for item in self._data.items]

    def select(self, ids: Iterable[str]) -> "Speech":
        """Only these utterances."""
        if not (data := self._data.select(set(ids))).batches:
            raise KikitoriError("None of the selected ids is in the set. Choose from its `ids`.")
        return Speech(data)

    def shortest(self, minutes: float) -> "Speech":
        """About so many minutes of the shortest utterances."""
        return Speech(self._data.shortest(minutes))

    def sample(self, minutes: float) -> "Speech":
        """About so many minutes, taken evenly across the speakers."""
        return Speech(self._data.spread_sample(minutes))
