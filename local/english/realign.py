"""Training alignments with exact edges, so that the model learns no drift and no delay from echoes."""

import shutil
from pathlib import Path

import numpy as np

from kikitori.aligner.boundaries.corpus import learn_shapes, phones_of_labels
from kikitori.aligner.boundaries.edges import Shapes, refine_edges
from kikitori.base.arrays import Array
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
    loops, looping = np.zeros(len(topology.pdf_classes), np.int64), np.flatnonzero(topology.sources == topology.targets)
    loops[topology.sources[looping]] = looping
    staying = loops[topology.targets[transitions[entries]]] * POSITIONS + labels[entries] % POSITIONS
    result = np.repeat(staying, np.diff(starts, append=len(labels))).astype(np.int32)
    result[starts] = labels[entries]
    return result


def realign(source: Path, folder: Path) -> Shapes:
    """Refine the originals in `folder`/ali.scp, and give each noisy copy the alignment of its original."""
    if not (folder / "unrefined.scp").exists():
        shutil.copy(folder / "ali.scp", folder / "unrefined.scp")
    originals = {key: row.rest for key, row in read_table(source / "utt2uniq").items()}
    places = {key: place for key, place in read_scp(folder / "unrefined.scp").items() if originals[key] == key}
    model, data = load_model(folder), load_dataset(source).select(places)
    options, items, shift = data.options, data.items, frame_seconds(data.options)
    with InlineJobs() as jobs:
        shapes, refined = learn_shapes(data.with_alignments(places), model, jobs, folder / "log"), {}
        statics, found = read_at(i.features for i in items), read_at((places[i.key] for i in items), "integers")
        for item, static, labels in zip(items, statics, found, strict=True):
            seconds = refine_edges(phones_of_labels(labels, model), static, shapes, options)
            refined[item.key] = warped(model.topology, labels, (seconds - first_edge(options)) / shift)
        places = write_ark(folder.absolute() / "refined.ark", refined.items())
        write_scp(folder / "ali.scp", {key: places[own] for key, own in originals.items() if own in places})
        return learn_shapes(data.with_alignments(places), model, jobs, folder / "log")
