"""Adapting a model folder to the room of each recording, with no training audio."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

from kikitori.api.speech import Prepared
from kikitori.api.system import System
from kikitori.augment.signals import reverberation_time
from kikitori.augment.sources import response_clip
from kikitori.base.arrays import Array
from kikitori.base.errors import KikitoriError, examples
from kikitori.base.options import AUTO
from kikitori.io.datadir import Utterance
from kikitori.jobs.runner import Jobs
from kikitori.methods.room.estimation import DRY, group_by_room, listen
from kikitori.methods.room.prediction import Prediction, can_predict, retrain_on_prediction
from kikitori.methods.room.response import read_response
from kikitori.methods.room.sketch import load_sketch
from kikitori.train.dataset import Dataset

log = logging.getLogger(__name__)


class Rooms:
    """`room` is the path of an impulse response, or auto."""

    def __init__(self, system: System, room: str) -> None:
        if not all(can_predict(part.model) for part in system.parts.values()):
            raise KikitoriError("--room needs Gaussian mixtures on MFCCs alone. Adapt this model with ./run.sh --room.")
        if not (system.folder / "sketch").is_dir():
            raise KikitoriError(
                f"{system.folder} has no sketch/, which --room needs. Give a system that is for no room yet, such as "
                "exp/mmi; for one of an earlier release, first run the recipe with --stage 9. An export has none."
            )
        self._sketch, self._rate = load_sketch(system.folder / "sketch"), system.model.front_end.options.sample_rate
        if self._sketch.model.phones != system.model.phones:
            raise KikitoriError(f"{system.folder}: sketch/ belongs to another model. Copy the whole folder again.")
        self._response = None if room == AUTO else read_response(response_clip(Path(room)), self._rate)

    def __call__(
        self, system: System, speech: Sequence[Utterance], prepared: Prepared, jobs: Jobs, scratch: Path
    ) -> Iterator[tuple[System, Dataset]]:
        """The system for each group of speakers whose rooms sound alike, and their part of the data."""
        data, speakers = prepared.data, {utterance.key: utterance.speaker for utterance in speech}
        if self._response is not None:
            log.info("The room's T60 is %.2f s.", reverberation_time(self._response, self._rate))
            yield self._adapted(system, self._response), data
            return
        names = {item.speaker: speakers[prepared.origins[item.key].key] for item in data.items}
        for room, group, *_ in group_by_room(listen(self._sketch, data, jobs, scratch / "log" / "rooms")):
            log.info("The room of %s: %s.", examples([names[speaker] for speaker in group]), room.describe())
            chosen = set(group)
            part = data.subset(item for item in data.items if item.speaker in chosen)
            yield system if room == DRY else self._adapted(system, room.response(self._rate)), part

    def _adapted(self, system: System, response: Array) -> System:
        prediction = Prediction(self._sketch)
        heard = prediction.heard(response)
        return system.with_models(lambda model: retrain_on_prediction(model, prediction, heard))
