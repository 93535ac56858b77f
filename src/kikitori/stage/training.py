"""The steps of training a model."""

import dataclasses
import logging
from pathlib import Path

from kikitori.base.errors import KikitoriError
from kikitori.base.options import Schedule
from kikitori.driver.context import StageContext
from kikitori.methods.factors.pictures import describe_trees
from kikitori.methods.mmi import borrow_lattices, make_lattices, train_mmi
from kikitori.stage.handles import ModelHandle, Projection, Speech
from kikitori.stage.starting import aligned_by_any
from kikitori.stage.trees import Contexts, note_standard_tree
from kikitori.train.trainer import Trainer

log = logging.getLogger(__name__)


class TrainingSteps:
    """Makes one system under exp/, with the options of [train]. Each step's work is shared out among the jobs."""

    def __init__(self, context: StageContext, inner: Trainer) -> None:
        self._context, self._trainer = context, inner
        self._calls: dict[str, int] = {}

    def start(self, data: Speech) -> tuple[ModelHandle, Speech]:
        """Monophones from an alignment by the model `any`, if there is little speech and it fits; else a flat start."""
        is_little = 60 * self._context.training_data().hours < self._context.config.mono.little_minutes
        if is_little and (aligned := aligned_by_any(self._context, self._trainer, data._data)):
            return ModelHandle(self._trainer.first_monophones(aligned)), Speech(aligned)
        return self.flat_start(data)

    def flat_start(self, data: Speech) -> tuple[ModelHandle, Speech]:
        """Monophones from a division of each utterance into equal parts."""
        model, aligned = self._trainer.flat_start(data._data)
        return ModelHandle(model), Speech(aligned)

    def align(self, data: Speech, model: ModelHandle) -> Speech:
        """With new alignments."""
        return Speech(self._trainer.align(data._data, model._model, self._name("align")))

    def estimate_lda(self, data: Speech, model: ModelHandle, dimension: int, splice: int) -> Projection:
        """Its classes are the pdfs of the model that aligned the data. `splice` counts frames on either side."""
        if not dimension or self._context.variation.keeps_features:
            return Projection(model._model.front_end)
        if self._context.config.features.encoder and not data._data.options.encoder:
            raise KikitoriError("features.encoder is set, but the features were made without it. Run from --stage 2.")
        options = dataclasses.replace(self._context.config.lda, dimension=dimension, splice=splice)
        return Projection(self._trainer.estimate_lda(data._data, model._model, options))

    def count_contexts(
        self, data: Speech, model: ModelHandle, width: int, word_position: bool, lda: Projection | None = None
    ) -> Contexts:
        """Of 1, 3 or 5 phones, on the model's features unless an `lda` replaces them."""
        front_end, topology = lda._front_end if lda else model._model.front_end, model._model.topology
        stats = self._trainer.context_stats(data._data, front_end, topology, width, word_position)
        options = self._context.config.tree
        is_standard = (width, word_position) == (options.context, options.word_position)
        return Contexts(self._context, self._trainer, stats, front_end, topology, is_standard)

    def merge(self, model: ModelHandle, data: Speech, passes_before: int = 0) -> tuple[ModelHandle, Speech]:
        """Unite the leaves of a new tree that differ only in factors, after so many passes with the factors known."""
        merged, aligned = self._trainer.merge(model._model, data._data, passes_before, self._name("before_merging"))
        return ModelHandle(merged), Speech(aligned)

    def train(
        self,
        model: ModelHandle,
        data: Speech,
        schedule: Schedule,
        stc_updates: int = 0,
        fmllr_updates: int = 0,
        gaussians_per_leaf: int = 0,
    ) -> tuple[ModelHandle, Speech]:
        """Embedded training with mixing up. The `schedule` is a section of the options, such as `config.merged`."""
        trained, aligned = self._trainer.train(
            model._model, data._data, schedule, stc_updates, fmllr_updates, gaussians_per_leaf, self._name("passes")
        )
        return ModelHandle(trained), Speech(aligned)

    def adapt_speakers(self, data: Speech, model: ModelHandle) -> Speech:
        """With an fMLLR transform for each speaker."""
        return Speech(self._trainer.adapt(data._data, model._model, self._name("fmllr")))

    def add_unadapted(self, model: ModelHandle, data: Speech) -> ModelHandle:
        """Finish a speaker-adapted model: it needs mixtures for a speaker who has no transform yet."""
        return ModelHandle(self._trainer.with_unadapted(model._model, data._data))

    def train_mmi(self, model: ModelHandle, data: Speech) -> ModelHandle:
        """Lattices, and boosted MMI on them, as [mmi] says."""
        options = self._context.config.mmi
        if chosen := self._context.variation.mmi_utterances:
            data = data.select(chosen)
        if source := self._context.variation.mmi_lattices:
            lattices = borrow_lattices(self._trainer, model._model, data._data, options, Path(source))
        else:
            lattices = make_lattices(self._trainer, model._model, data._data, options)
        return ModelHandle(train_mmi(self._trainer, model._model, data._data, lattices, options, self._name("passes")))

    def save(self, model: ModelHandle, data: Speech | None = None) -> None:
        """Give the `data` of a model from `train`: later stages need its transforms, and a sample of its alignments."""
        inner = self._trainer
        if inner.folder.name == "tree":
            describe_trees(inner.folder, model._model)
            inner.finish(model._model)
            if model._has_standard_tree:
                note_standard_tree(inner.folder)
        else:
            inner.finish(inner.labelling.merged(model._model), data._data if data else None)
        log.debug("Saved %s: %s.", inner.folder, model)

    def _name(self, step: str) -> str:
        """A step that is taken twice must not resume from the checkpoints of the first, nor overwrite its files."""
        self._calls[step] = self._calls.get(step, 0) + 1
        return step if self._calls[step] == 1 else f"{step}{self._calls[step]}"
