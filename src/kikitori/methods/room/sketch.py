"""What a model folder keeps of its training speech, so that it can be adapted to a room with no audio.

That is a sample of alignments, and the mean and variance of the static features in each tied state, but no frame.
"""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kikitori.base.arrays import Array
from kikitori.base.errors import KikitoriError
from kikitori.features.frontend import FrontEnd, without_encoder
from kikitori.hmm.history import History
from kikitori.hmm.mixtures import Mixtures
from kikitori.hmm.model import Model
from kikitori.hmm.storage import load_model, save_model
from kikitori.hmm.tree import CONTEXT_COLUMNS, PDF_CLASS, POSITION, pdf_count
from kikitori.io.store import read_arrays, write_arrays
from kikitori.lang.lexicon import POSITIONS
from kikitori.train.alignment import AlignedFrames, collect_history
from kikitori.train.contexts import sum_groups
from kikitori.train.dataset import Dataset
from kikitori.train.statistics import mean_and_variance

_MINUTES = 20


@dataclass(frozen=True, eq=False)
class Sketch:
    model: Model  # one Gaussian of static features in each pdf, with the sample as its history
    contexts: Array  # of each stay in that history

    @property
    def history(self) -> History:
        assert self.model.history is not None
        return self.model.history

    def thinned(self, frames: int) -> "Sketch":
        """With at most about so many frames, in whole utterances."""
        kept = (np.cumsum(self.history.opens) - 1) % (1 + self.history.starts[-1] // frames) == 0
        history = History(*(column[kept] for column in self.history))
        return Sketch(dataclasses.replace(self.model, history=history), self.contexts[kept])


def draw_sketch(data: Dataset, aligned_by: Model) -> Sketch:
    data = data.subset(item for item in data.items if item.alignment).with_factors({}).spread_sample(_MINUTES)
    options, tree = dataclasses.replace(without_encoder(data.options), normalise_variance=False), aligned_by.tree
    statics = np.concatenate([static for batch in data.batches for static in batch.normalised(options)])
    contexts = np.concatenate([AlignedFrames.of(batch, aligned_by.topology).contexts for batch in data.batches])
    history = collect_history(data.batches, aligned_by)
    mixtures = gaussians_of(statics, np.repeat(history.pdfs, history.lengths), pdf_count(tree), 0.5)
    front_end = FrontEnd.spliced(options, statics.shape[1], 0)
    return Sketch(Model(aligned_by.phones, front_end, aligned_by.topology, tree, mixtures, history=history), contexts)


def gaussians_of(features: Array, groups: Array, count: int, prior: float) -> Mixtures:
    """One for each group of frames. It leans on all the frames, as on `prior` of them."""
    frames = np.column_stack([np.ones(len(features)), features, features**2])
    moments = sum_groups(frames, groups, count) + prior * frames.mean(axis=0)
    means, variances = mean_and_variance(moments)
    return Mixtures.single(means.astype(np.float32), np.maximum(variances, 1e-6).astype(np.float32), moments[:, 0])


def save_sketch(folder: Path, sketch: Sketch) -> None:
    write_arrays(folder / "contexts.npz", "contexts", {"contexts": sketch.contexts.astype(np.int16)})
    save_model(folder, sketch.model)


def load_sketch(folder: Path) -> Sketch:
    model = load_model(folder)
    contexts = read_arrays(folder / "contexts.npz", "contexts").get("contexts", np.zeros(0))
    history, limits = model.history, np.full(CONTEXT_COLUMNS, len(model.phones))
    limits[[POSITION, PDF_CLASS]] = POSITIONS, model.tree.roots.shape[1]
    if not (  # the kernels check no bounds
        history is not None
        and all(contexts.shape == (len(column), CONTEXT_COLUMNS) for column in history)
        and ((contexts >= 0) & (contexts < limits)).all()
        and history.opens[:1].any()
        and history.lengths.min() > 0
    ):
        raise KikitoriError(f"{folder}: contexts.npz belongs to another model. Copy the whole folder again.")
    return Sketch(model, contexts.astype(np.int32))
