"""Training alignments with exact edges, so that the model learns no drift and no delay from echoes."""

import shutil

from kikitori.aligner.boundaries.corpus import PhoneKinds, learn_shapes, phones_of_labels, speaker_lags
from kikitori.aligner.boundaries.edges import Shapes, refine_edges
from kikitori.config.settings import load_config
from kikitori.driver.workdir import WorkDir
from kikitori.experiments.runs import Run
from kikitori.features.spectrum import first_edge, frame_seconds
from kikitori.hmm.labels import warped
from kikitori.hmm.storage import load_model
from kikitori.io.ark import read_at, read_scp, write_ark, write_scp
from kikitori.io.text import read_table
from kikitori.jobs.runner import InlineJobs
from kikitori.lang.ipa import natural_classes
from kikitori.train.dataset import load_dataset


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
    kinds = PhoneKinds.of(model.phones)
    lags = speaker_lags(data, InlineJobs(), folder / "log")
    refined = {}
    for item, static, labels in zip(data.items, features, alignments, strict=True):
        phones = phones_of_labels(labels, model.topology, kinds)
        seconds = refine_edges(phones, static, shapes, lags[item.speaker], data.options).times
        edges = (seconds - first_edge(data.options)) / frame_seconds(data.options)
        refined[item.key] = warped(model.topology, labels, edges)
    places = write_ark(folder.absolute() / "refined.ark", refined.items())
    write_scp(folder / "ali.scp", {key: places[original] for key, original in originals.items() if original in places})
    classes = natural_classes(model.phones) if load_config([WorkDir(run.work).run_config]).tree.by_features else []
    return learn_shapes(data.with_alignments(places), model, InlineJobs(), folder / "log", classes)
