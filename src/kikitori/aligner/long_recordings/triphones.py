"""The small models that align long recordings, trained on the pieces that have been found so far."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from kikitori.aligner.long_recordings.pieces import Piece
from kikitori.aligner.long_recordings.thresholds import CUTTING
from kikitori.base.options import TreeOptions
from kikitori.features.extract import piece_key
from kikitori.hmm.model import Model
from kikitori.io.ark import ark_writer, read_at
from kikitori.jobs.runner import Jobs
from kikitori.train.dataset import Dataset, Item, Shard
from kikitori.train.trainer import Trainer


def train_triphones(trainer: Trainer, data: Dataset, earlier: Model | None) -> Model:
    """From the alignments of an `earlier` model, or else from a flat start."""
    data = data.spread_sample(CUTTING.triphone_minutes)
    # What the trainer says of these models, such as the phones that their sample lacks, would mislead.
    logger = logging.getLogger(Trainer.__module__)
    was_disabled = logger.disabled
    logger.disabled = True
    try:
        if earlier is None:
            flat, aligned = trainer.flat_start(data.spread_sample(CUTTING.monophone_minutes))
            earlier, _ = trainer.train(flat, aligned, CUTTING.monophones, name="mono")
        data = trainer.align(data, earlier)
        tree = TreeOptions(3, False, 0, 2.0, 5 * trainer.options.min_occupancy, by_features=False)
        model = trainer.build_tree(data, earlier.front_end, earlier.topology, tree, [])
        return trainer.train(model, data, CUTTING.triphones, name="tri")[0]
    finally:
        logger.disabled = was_disabled


def items_of_pieces(data: Dataset, pieces: Mapping[str, Sequence[Piece]], jobs: Jobs, folder: Path) -> list[Item]:
    """As many of the pieces as a model needs, taken evenly. Their features are copied into `folder`."""
    listed = [(key, piece) for key in sorted(pieces) for piece in pieces[key]]
    minutes = sum(piece.end - piece.start for _, piece in listed) / 60
    chosen = defaultdict(list)
    for key, piece in listed[:: max(1, int(minutes / CUTTING.triphone_minutes))]:
        chosen[key].append(piece)
    parts = data.select(chosen).map(jobs, folder / "log" / "pieces", _copy_pieces, pieces=chosen, folder=folder)
    return [item for part in parts for item in part]


def _copy_pieces(shard: Shard, pieces: Mapping[str, Sequence[Piece]], folder: Path) -> list[Item]:
    items = []
    for batch in shard:
        with ark_writer(folder / f"feats.{batch.number}.ark") as archive:
            for whole, static in zip(batch.items, read_at(item.features for item in batch.items), strict=True):
                for piece in pieces[whole.key]:
                    key = piece_key(whole.key, piece.first_word)
                    part = static[piece.frames]
                    words = whole.words[piece.first_word : piece.end_word]
                    items.append(Item(key, whole.speaker, len(part), words, archive.add(key, part), whole.cmvn))
    return items
