"""The steps of stage 9 that make models for rooms."""

import logging
from collections.abc import Iterator
from pathlib import Path

from kikitori.augment.signals import reverberation_time
from kikitori.base.options import AUTO
from kikitori.decode.systems import last_of_chain
from kikitori.driver.chain import run_chain
from kikitori.driver.context import StageContext, Variation
from kikitori.driver.parts import Part
from kikitori.hmm.storage import load_model
from kikitori.io.store import write_json
from kikitori.methods.room import plan
from kikitori.methods.room.convolution import adapt_by_splitting
from kikitori.methods.room.prediction import Prediction, can_predict, retrain_on_prediction
from kikitori.methods.room.response import read_response
from kikitori.methods.room.reverberation import dry_originals, reverberant_copy
from kikitori.methods.room.sketch import Sketch, draw_sketch, save_sketch
from kikitori.methods.room.survey import survey_sets
from kikitori.stage.handles import ModelHandle, Speech

log = logging.getLogger(__name__)


class RoomSteps:
    """Adapts to an impulse response, as [room] says."""

    def __init__(self, context: StageContext, room: plan.Room, part: Part, sketch: Sketch | None) -> None:
        part.begin()
        self._context, self._room, self._part = context, room, part
        self._trainer = context.trainer(room.system, factors=False)
        self._start = last_of_chain(context.exp)
        wanted, best = context.config.room.method, load_model(context.exp / self._start)
        self._sketch = sketch if can_predict(best) and not (best.front_end.returns_to_mel and best.history) else None
        if self._sketch and not plan.can_retrain(wanted, context.train_set):
            self._method = "paper" if wanted == "paper" else "history"
            how = plan.PREDICTING[self._method]
        else:
            self._method, self._start = plan.choose_method(wanted, context.exp, context.train_set)
            how = plan.METHODS[self._method]
        self._model = load_model(context.exp / self._start)
        rate = self._model.front_end.options.sample_rate
        self._response = read_response(room.clip, rate)
        self._t60 = room.t60 or reverberation_time(self._response, rate)
        log.info("%s: T60 is %.2f s. Adapted %s by %s.", room.system, self._t60, self._start, how)
        if self._start != last_of_chain(context.exp):
            log.warning("exp/%s has neither LDA nor SAT, so in a small room it may be the worse system.", room.system)

    @property
    def method(self) -> str:
        """room.method, with auto settled: retrain, history or paper."""
        return self._method

    def reverberate(self, data: Speech) -> Speech:
        """Training data as it would sound in the room, with the alignments that it has."""
        return Speech(reverberant_copy(self._trainer, data._data, self._context.train_set, self._room.clip))

    def retrain(self, data: Speech) -> ModelHandle:
        """The scripts of stages 5 to 7 over again, on this data."""
        context, aligned_by = self._context, load_model(self._context.exp / "ali")
        options = {"lda.splice": context.config.room.splice}
        return ModelHandle(run_chain(context, self._trainer.folder, data._data, aligned_by, options, Variation()))

    def convolve(self, use_history: bool) -> ModelHandle:
        """Adapt with no audio; what precedes a state comes from the alignments, or from within its phone.

        A model of plain cepstra has its states split. Any other is trained on the features that are predicted.
        """
        if not self._sketch:
            return ModelHandle(adapt_by_splitting(self._model, self._response, self._context.config.room, use_history))
        prediction = Prediction(self._sketch)
        return ModelHandle(
            retrain_on_prediction(self._model, prediction, prediction.heard(self._response, use_history))
        )

    def save(self, model: ModelHandle) -> None:
        """As exp/room_<name>."""
        facts = {"t60": round(self._t60, 3), "method": self._method, "from": self._start, "sets": self._room.sets}
        write_json(self._trainer.folder / "room.json", "room", facts)
        self._trainer.finish(model._model)
        self._part.finish()


def rooms_to_adapt_to(context: StageContext) -> Iterator[RoomSteps]:
    config = context.config
    folder = context.fresh_folder("rooms")
    sketch = None
    if (data := context.training_data()).options.kind == "mfcc":
        sketch = draw_sketch(data.select(dry_originals(context.train_set)), load_model(context.exp / "ali"))
        save_sketch(folder / "sketch", sketch)
    if config.room.response == AUTO and sketch:
        rooms = survey_sets(sketch, context.test_sets, folder, context.jobs)
    else:
        made = context.test_sets if config.data.corpus and config.room.automatic else []
        rooms = list(filter(None, [plan.choose_room(config.room.response, config.data.channel, made)]))
    chain = str(sorted(context.fingerprints.of_chain().items()))
    for room in rooms:
        detail = f"{room.sets} {config.data.channel} {chain}"
        ignored = "{units,vocabulary,codebooks}.* data.corpus"
        part = context.part(room.system, "model.*", [Path(room.clip.source)], detail, ignoring=ignored)
        if not part.is_current:
            yield RoomSteps(context, room, part, sketch)
