"""Aligning a dataset, and turning its alignments into state posteriors."""

import functools
import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import numpy as np

from kikitori.base.arrays import Array, offsets_of
from kikitori.base.errors import KikitoriError
from kikitori.base.options import TrainOptions
from kikitori.hmm.align import Posteriors, search_to_the_end, transcript_graph, uniform_labels
from kikitori.hmm.corrected import pinned_labels
from kikitori.hmm.expand import expand, hmm_set
from kikitori.hmm.factors import asked_factors, with_answers
from kikitori.hmm.graph import Graph
from kikitori.hmm.history import History, join_histories
from kikitori.hmm.labels import phone_spans, state_contexts
from kikitori.hmm.model import Model, scores_of
from kikitori.hmm.scores import Scores
from kikitori.hmm.search import Beams, Trellis
from kikitori.hmm.topology import Topology, phone_of_label
from kikitori.hmm.tree import find_pdfs
from kikitori.hmm.viterbi import viterbi
from kikitori.io.ark import Location, write_ark
from kikitori.io.corrections import Placed
from kikitori.jobs.runner import Jobs
from kikitori.lang.lexicon import POSITIONS, SILENCE_ID, LexiconArrays
from kikitori.train.dataset import Batch, Dataset, Item, Shard
from kikitori.train.keeping import digest_of, kept, versions

log = logging.getLogger(__name__)

Found = TypeVar("Found")

_POSTERIOR_BEAM = 20.0  # paths this far below the best, in log-likelihood, carry no weight worth counting


@dataclass(frozen=True)
class Aligner:
    lexicon: LexiconArrays
    options: TrainOptions
    corrected: Mapping[str, Mapping[int, Placed]] = field(default_factory=dict)  # by utterance and word, in frames

    def labels(self, model: Model, batch: Batch) -> Iterator[tuple[str, Array]]:
        """The best path of each utterance that aligns, with the boundaries that the user has set."""
        for item, _, labels in self._searched(model, batch, viterbi):
            corrected = self.corrected.get(item.key)
            yield item.key, pinned_labels(model.topology, labels, corrected) if corrected else labels

    def trellises(self, model: Model, batch: Batch) -> Iterator[tuple[Item, int, Trellis]]:
        """All the paths that carry weight, with the first of the utterance's frames in the batch."""
        return self._searched(model, batch, _likely_paths)

    def _searched(
        self, model: Model, batch: Batch, attempt: Callable[[Graph, Scores, float], Found | None]
    ) -> Iterator[tuple[Item, int, Found]]:
        """The tree may ask about factors that hold for a whole utterance."""
        hmms = hmm_set(model.topology, model.tree)
        codes = batch.factor_codes() if asked_factors(model.tree) else None
        graphs = []  # all of them first, which is quicker than taking turns with the search
        for item, start in zip(batch.items, batch.offsets, strict=False):
            answered = hmms if codes is None else hmms._replace(tree=with_answers(model.tree, codes[start]))
            graphs.append(expand(transcript_graph(self.lexicon, np.array(item.words, np.int32)), answered))
        for (item, start, features), graph in zip(batch.utterances(model.front_end), graphs, strict=True):
            scores = scores_of(model.emissions, features)
            for beam in (self.options.beam, self.options.retry_beam):
                if (found := attempt(graph, scores, beam)) is not None:
                    yield item, start, found
                    break
            else:
                log.info("%s does not align, even at beam %g.", item.key, beam)


def _likely_paths(graph: Graph, scores: Scores, beam: float) -> Trellis | None:
    return search_to_the_end(graph, scores, Beams(beam, _POSTERIOR_BEAM))


def align_dataset(data: Dataset, model: Model, aligner: Aligner, jobs: Jobs, log_name: Path, folder: Path) -> Dataset:
    """Write one archive for each batch into `folder`."""
    parts = data.map(jobs, log_name, _align, model=model, aligner=aligner, folder=folder.absolute())
    return _with_alignments(data, parts, log_name)


def align_uniformly(
    data: Dataset, topology: Topology, aligner: Aligner, jobs: Jobs, log_name: Path, folder: Path
) -> Dataset:
    parts = data.map(jobs, log_name, _divide, topology=topology, lexicon=aligner.lexicon, folder=folder.absolute())
    return _with_alignments(data, parts, log_name)


def _with_alignments(data: Dataset, parts: list[dict[str, Location]], log_name: Path) -> Dataset:
    locations = {key: location for part in parts for key, location in part.items()}
    if 2 * len(locations) < len(data.items):
        raise KikitoriError(
            f"Only {len(locations)} of {len(data.items)} utterances align; see {log_name}.*.log.\n"
            "Check that the transcripts belong to the audio, or raise train.retry_beam."
        )
    return data.with_alignments(locations)


def _align(shard: Shard, model: Model, aligner: Aligner, folder: Path) -> dict[str, Location]:
    locations: dict[str, Location] = {}
    for batch in shard:
        locations |= write_ark(folder / f"ali.{batch.number}.ark", list(aligner.labels(model, batch)))
    return locations


def _divide(shard: Shard, topology: Topology, lexicon: LexiconArrays, folder: Path) -> dict[str, Location]:
    locations: dict[str, Location] = {}
    for batch in shard:
        labels = [(i.key, uniform_labels(topology, lexicon, np.array(i.words, int), i.frames)) for i in batch.items]
        locations |= write_ark(folder / f"ali.{batch.number}.ark", ((k, v) for k, v in labels if v is not None))
    return locations


@dataclass(frozen=True)
class AlignedFrames:
    """The frames of a batch that have an alignment."""

    frames: Array  # their places in the batch
    labels: Array
    contexts: Array  # of each stay in a state
    lengths: Array
    weights: Array  # of each frame

    @staticmethod
    def of(batch: Batch, topology: Topology) -> "AlignedFrames":
        labels = batch.labels()
        frames = np.flatnonzero(labels >= 0).astype(np.int32)
        labels = labels[frames]
        if labels.max(initial=0) >= len(phone_of_label(topology)):
            raise KikitoriError("The alignments were made with other phones or states. Run again from stage 3.")
        offsets = offsets_of([item.frames for item in batch.items if item.alignment])
        contexts, lengths = state_contexts(topology, labels, offsets)
        if (codes := batch.factor_codes()).size:  # a phone takes the codes of its middle frame
            spans = phone_spans(topology, labels)
            phones = np.searchsorted(spans.starts, offsets_of(lengths)[:-1], "right") - 1
            contexts = np.hstack([contexts, codes[frames[(spans.starts + spans.lengths // 2)[phones]]]])
        return AlignedFrames(frames, labels, contexts, lengths, batch.frame_weights()[frames])

    def posteriors(self, model: Model) -> Posteriors:
        pdfs = np.repeat(find_pdfs(model.tree, self.contexts), self.lengths)
        return Posteriors(self.frames, pdfs, self.weights)

    def speech_posteriors(self, model: Model) -> Posteriors:
        """Without the pauses, which tell a transform about the recording and not about the speech."""
        return self.posteriors(model).select(phone_of_label(model.topology)[self.labels] != SILENCE_ID)


def labels_and_pdfs(shard: Shard, model: Model) -> Iterator[tuple[Batch, Array, Posteriors]]:
    """Of each batch's aligned frames. Most passes have the alignments and the tree of the one before."""
    topology = model.topology
    structure = digest_of([*model.tree, topology.sources, topology.targets, topology.pdf_classes])

    def make(batch: Batch) -> Array:
        aligned = AlignedFrames.of(batch, topology)
        return np.stack([aligned.frames, aligned.labels, aligned.posteriors(model).pdfs])

    for batch in shard:
        places = tuple(place for item in batch.items for place in (item.alignment, item.factors))
        name = tuple(item.features for item in batch.items)
        recipe = versions(place.path for place in places if place)
        frames, labels, pdfs = kept.get(name, (structure, places, recipe), functools.partial(make, batch))
        yield batch, labels, Posteriors(frames, pdfs, batch.frame_weights()[frames])


def collect_history(shard: Shard, model: Model) -> History:
    parts = []
    for batch in shard:
        aligned = AlignedFrames.of(batch, model.topology)
        starts = offsets_of(aligned.lengths)[:-1]
        states = model.topology.targets[aligned.labels[starts] // POSITIONS].astype(np.int32)
        pdfs = find_pdfs(model.tree, aligned.contexts)
        opens = np.isin(aligned.frames[starts], batch.offsets)
        parts.append(History(states, pdfs, aligned.lengths.astype(np.int32), opens))
    return join_histories(parts)
