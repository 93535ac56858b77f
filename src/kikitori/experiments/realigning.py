"""Training alignments with exact edges, so that the model learns no drift and no delay from echoes."""

import shutil

import numpy as np

from kikitori.aligner.boundaries.corpus import learn_shapes, phones_of_labels
from kikitori.aligner.boundaries.edges import Shapes, refine_edges
from kikitori.base.arrays import Array
from kikitori.experiments.runs import Run
from kikitori.features.spectrum import first_edge, frame_seconds
from kikitori.hmm.labels import phone_spans
from kikitori.hmm.storage import load_model
from kikitori.hmm.topology import Topology
from kikitori.io.ark import read_at, read_scp, write_ark, write_scp
from kikitori.io.text import read_table
from kikitori.jobs.runner import InlineJobs
from kikitori.lang.lexicon import POSITIONS, SILENCE_ID
from kikitori.train.dataset import load_dataset


def warped(topology: Topology, labels: Array, edges: Array) -> Array:
    """The same states, stretched so that the phones lie at `edges`, (phones, 2) in frames. Pauses may vanish."""
    spans = phone_spans(topology, labels)
    spoken = np.flatnonzero(spans.phones != SILENCE_ID)
    bounds = np.append(spans.starts, len(labels)).astype(np.float64)
    bounds[spoken], bounds[spoken + 1] = edges.T
    transitions = labels // POSITIONS
    entries = np.flatnonzero(topology.sources[transitions] != topology.targets[transitions])
    entries = entries[np.repeat(np.diff(bounds) > 0, spans.lengths)[entries]]
    starts = np.round(np.interp(entries, np.append(spans.starts, len(labels)), bounds)).astype(np.int64)
    order = np.arange(len(entries))  # each stay in a state needs a frame
    starts = order + np.minimum(np.maximum.accumulate(starts - order), len(labels) - len(entries))
    loops = np.zeros(len(topology.pdf_classes), np.int64)
    looping = np.flatnonzero(topology.sources == topology.targets)
    loops[topology.sources[looping]] = looping
    staying = loops[topology.targets[transitions[entries]]] * POSITIONS + labels[entries] % POSITIONS
    result = np.repeat(staying, np.diff(starts, append=len(labels))).astype(np.int32)
    result[starts] = labels[entries]
    return result


def refine_alignments(run: Run) -> Shapes:
    """After stage 4: refine the originals in exp/ali/ali.scp, and give each noisy copy the alignment of its original.

    Returns the shapes of the edges, for `pack_model`.
    """
    source, folder = run.work / "data" / run.train, run.work / "exp" / "ali"
    if not (folder / "unrefined.scp").exists():
        shutil.copy(folder / "ali.scp", folder / "unrefined.scp")
    originals = {key: row.rest for key, row in read_table(source / "utt2uniq").items()}
    places = {key: place for key, place in read_scp(folder / "unrefined.scp").items() if originals[key] == key}
    model, data = load_model(folder), load_dataset(source).select(places)
    shapes = learn_shapes(data.with_alignments(places), model, InlineJobs(), folder / "log")
    features = read_at(item.features for item in data.items)
    alignments = read_at((places[item.key] for item in data.items), "integers")
    refined = {}
    for item, static, labels in zip(data.items, features, alignments, strict=True):
        seconds = refine_edges(phones_of_labels(labels, model), static, shapes, data.options)
        edges = (seconds - first_edge(data.options)) / frame_seconds(data.options)
        refined[item.key] = warped(model.topology, labels, edges)
    places = write_ark(folder.absolute() / "refined.ark", refined.items())
    write_scp(folder / "ali.scp", {key: places[original] for key, original in originals.items() if original in places})
    return learn_shapes(data.with_alignments(places), model, InlineJobs(), folder / "log")
