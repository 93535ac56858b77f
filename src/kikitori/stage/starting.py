"""Stage 3's start from the model `any`."""

import logging
from collections.abc import Mapping

import numpy as np

from kikitori.api.first_alignment import align_by_sounds
from kikitori.api.results import Span
from kikitori.base.arrays import Array
from kikitori.driver.context import StageContext
from kikitori.features.spectrum import first_edge, frame_seconds
from kikitori.hmm.align import divide_evenly
from kikitori.hmm.labels import warped
from kikitori.hmm.topology import Topology
from kikitori.io.ark import write_ark
from kikitori.io.datadir import read_data_dir
from kikitori.io.files import remove
from kikitori.lang.lexicon import POSITIONS, SILENCE_TOKEN
from kikitori.train.dataset import Dataset
from kikitori.train.trainer import Trainer

log = logging.getLogger(__name__)

_SHORTEST_PAUSE = 0.06  # seconds


def aligned_by_any(context: StageContext, trainer: Trainer, data: Dataset) -> Dataset | None:
    """The data, with an alignment for each utterance that fits. None if too few do."""
    frames = {item.key: item.frames for item in data.items}
    speech = [u for u in read_data_dir(context.train_set).utterances if u.key in frames and u.words]
    found = align_by_sounds(speech, trainer.lexicon, trainer.jobs, scratch := trainer.work / "any")
    remove(scratch)
    numbers = {phone: number for number, phone in enumerate(trainer.lexicon.phones)}
    starts = {utterance.key: utterance.clip.start for utterance in speech}
    labels = {
        key: _labels(result.transcript.phones, starts[key], numbers, trainer.topology, frames[key], data)
        for key, (result, _) in found.items()
        if result.found and not result.problems
    }
    if not (usable := [(key, path) for key, path in labels.items() if path is not None]):
        log.debug("The model any does not fit this speech and these phones, so training starts flat.")
        return None
    log.info("There is little speech, so training starts from an alignment by the model any.")
    return data.with_alignments(write_ark(trainer.work / "start" / "ali.ark", usable))


def _labels(
    phones: tuple[Span, ...], start: float, numbers: Mapping[str, int], topology: Topology, frames: int, data: Dataset
) -> Array | None:
    """Each phone's time is shared evenly among its states. None if there are too few frames for those."""
    shift = frame_seconds(data.options)
    edges = np.clip(
        (np.array([(phone.start, phone.end) for phone in phones]) - start - first_edge(data.options)) / shift, 0, frames
    )
    has_pause = (np.append(edges[:, 0], frames) - np.append(0, edges[:, 1])) * shift >= _SHORTEST_PAUSE
    spoken = np.array([numbers[phone.label] * POSITIONS for phone in phones])
    labels = divide_evenly(topology, np.insert(spoken, np.flatnonzero(has_pause), SILENCE_TOKEN), frames)
    edges[0, 0] *= has_pause[0]
    edges[:, 1] = np.where(has_pause[1:], edges[:, 1], np.append(edges[1:, 0], frames))
    return None if labels is None else warped(topology, labels, edges)
