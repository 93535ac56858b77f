"""The steps of stage 9: a model for a room, and one for a vocabulary."""

import dataclasses
import logging
from pathlib import Path

from kikitori.augment.signals import reverberation_time
from kikitori.declarations import expand
from kikitori.driver.context import StageContext
from kikitori.driver.files import find_files
from kikitori.driver.parts import Part
from kikitori.errors import counted
from kikitori.hmm.storage import load_model
from kikitori.io.files import remove
from kikitori.io.store import write_json
from kikitori.io.tsv import write_tsv
from kikitori.methods.room import plan
from kikitori.methods.room.convolution import adapt_by_splitting
from kikitori.methods.room.response import read_response
from kikitori.methods.room.retraining import Retraining, reverberant_copy
from kikitori.methods.vocabulary.assembly import assemble_model
from kikitori.methods.vocabulary.base_model import train_base_model
from kikitori.methods.vocabulary.positions import collect_positions, load_positions, save_positions
from kikitori.methods.vocabulary.units import in_units, unit_kind
from kikitori.methods.vocabulary.word_lists import read_vocabulary
from kikitori.stage.handles import Model, Speech

log = logging.getLogger(__name__)

_AUTOMATIC_WORDS = 6000
_ALIGNED = tuple(expand(["@training", "@alignments", "data/lang/questions.txt"]))


class Room:
    """Adapts to an impulse response, as [room] says."""

    def __init__(self, context: StageContext, room: plan.Room, part: Part) -> None:
        part.begin()
        self._context, self._room, self._part = context, room, part
        self._trainer = context.trainer(room.system, factors=False)
        self._method, self._start = plan.choose_method(context.config.room.method, context.exp, context.train_set)
        self._model = load_model(context.exp / self._start)
        rate = self._model.front_end.options.sample_rate
        self._response = read_response(room.clip, rate)
        self._t60 = reverberation_time(self._response, rate)
        log.info(
            "%s: T60 is %.2f s. Adapted %s by %s.", room.system, self._t60, self._start, plan.METHODS[self._method]
        )

    @property
    def method(self) -> str:
        """room.method, with auto settled: retrain, history or paper."""
        return self._method

    def reverberate(self, data: Speech) -> Speech:
        """Training data as it would sound in the room, with the alignments that it has."""
        return Speech(reverberant_copy(self._trainer, data._data, self._context.train_set, self._room.clip))

    def retrain(self, data: Speech) -> Model:
        """Stages 5 to 7 over again, on this data."""
        context, config = self._context, self._context.config
        lda = dataclasses.replace(config.lda, splice=config.room.splice)
        recipe = Retraining(lda, config.tree, config.merged, config.sat, config.mmi, context.phone_sets)
        model = recipe.train(self._trainer, load_model(context.exp / "ali"), data._data)
        remove(self._trainer.folder / "lattices")
        return Model(model)

    def split_states(self, use_history: bool) -> Model:
        """Convolve a model with the response; what precedes a state comes from the alignments, or from its phone."""
        return Model(adapt_by_splitting(self._model, self._response, self._context.config.room, use_history))

    def save(self, model: Model) -> None:
        """As exp/room_<name>."""
        facts = {"t60": round(self._t60, 3), "method": self._method, "from": self._start, "sets": self._room.sets}
        write_json(self._trainer.folder / "room.json", "room", facts)
        self._trainer.finish(model._model)
        self._part.finish()


def room_to_adapt_to(context: StageContext) -> Room | None:
    config = context.config
    made = context.test_sets if config.data.corpus and config.room.automatic else []
    if not (room := plan.choose_room(config.room.response, config.data.channel, made)):
        return None
    inputs = [Path(room.clip.source), *(context.exp / name / "model.npz" for name in ("tri", "merged", "sat", "mmi"))]
    options = ("train", "lda", "tree", "merged", "sat", "mmi", "room", "data.channel")
    part = context.part(room.system, "model.*", options, inputs + find_files(context, _ALIGNED), " ".join(room.sets))
    return None if part.is_current else Room(context, room, part)


class Vocabulary:
    """Builds units for a list of words, as [units] and [vocabulary] say."""

    def __init__(self, context: StageContext) -> None:
        config, lexicon = context.config, context.lexicon
        self._context, self._kind = context, unit_kind(config.units.kind, lexicon)
        listing = config.vocabulary.words
        self._words = read_vocabulary(Path(listing), lexicon, config.data.encoding) if listing else lexicon
        self._part = context.part("units", "*.npz", ("train", "units"), find_files(context, _ALIGNED))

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
        base, stats = load_model(context.exp / "units"), load_positions(context.exp / "units")
        words = in_units(self._words, kind)
        model, lexicon, samples = assemble_model(base, stats, words, kind, context.config.vocabulary)
        log.debug("%s in %s, from %s.", counted(len(lexicon.vocabulary), "word"), counted(len(samples), "unit"), kind)
        trainer = dataclasses.replace(
            context.trainer("vocabulary", factors=False), lexicon=dataclasses.replace(lexicon, writing=words.writing)
        )
        rows = [{"unit": unit, "samples": count} for unit, count in zip(model.phones[2:], samples, strict=True)]
        write_tsv(trainer.folder / "units.tsv", rows)
        trainer.finish(model)


def vocabulary_to_build(context: StageContext) -> Vocabulary | None:
    options = context.config.vocabulary
    automatic = context.config.data.corpus and options.automatic and len(context.lexicon.words) <= _AUTOMATIC_WORDS
    return Vocabulary(context) if options.words or automatic else None
