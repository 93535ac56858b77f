"""The phone networks of one model, kept in a folder. Each search that has new audio adds a file."""

import logging
import uuid
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from kikitori.base.arrays import Array, offsets_of, ranges
from kikitori.base.errors import KikitoriError, describe_os_error
from kikitori.io.store import read_arrays, write_arrays
from kikitori.search.networks import PhoneNetwork

log = logging.getLogger(__name__)

_KIND = "search index"
_LEAST_POSTERIOR = 0.002


class Index(NamedTuple):
    """Networks end to end, each followed by a slot of zeros. An entry stands for some audio, and has a name."""

    entries: Array  # the names
    sizes: Array  # the slots of each
    posteriors: sparse.csr_array
    times: Array  # (slots, 2), in seconds of the recording

    def select(self, names: Collection[str]) -> "Index":
        chosen = np.isin(self.entries, list(names))
        slots = ranges(offsets_of(self.sizes)[:-1][chosen], self.sizes[chosen])
        return Index(self.entries[chosen], self.sizes[chosen], self.posteriors[slots], self.times[slots])


def index_of(entries: Mapping[str, Sequence[PhoneNetwork]], phone_count: int) -> Index:
    stop = PhoneNetwork(np.zeros((1, phone_count), np.float32), np.zeros((1, 2)))
    networks = [network for pieces in entries.values() for piece in pieces for network in (piece, stop)] or [stop]
    sizes = np.array([sum(len(piece.times) + 1 for piece in pieces) for pieces in entries.values()], np.int64)
    rows = sparse.vstack([sparse.csr_array(p * (p >= _LEAST_POSTERIOR)) for p, _ in networks], format="csr")
    times = np.concatenate([network.times for network in networks])
    return Index(np.array(list(entries), str), sizes, rows[: sizes.sum()], times[: sizes.sum()])


def joined(indexes: Sequence[Index]) -> Index:
    entries, sizes, posteriors, times = zip(*indexes, strict=True)
    return Index(
        np.concatenate(entries), np.concatenate(sizes), sparse.vstack(posteriors, format="csr"), np.concatenate(times)
    )


def load_indexes(folder: Path, names: Collection[str]) -> list[Index]:
    """As many of the entries as are there, each once. A damaged file only costs the time to make it again."""
    found, missing = [], set(names)
    for path in sorted(folder.glob("*.npz")):
        try:
            arrays = read_arrays(path, _KIND)
        except KikitoriError:
            continue
        rows = sparse.csr_array((arrays["values"], arrays["phones"], arrays["offsets"]), tuple(arrays["shape"]))
        found.append(Index(arrays["entries"], arrays["sizes"], rows, arrays["times"]).select(missing))
        missing -= set(found[-1].entries.tolist())
    return found


def save_index(folder: Path, index: Index) -> None:
    """It tells what was said, so only its owner may read it."""
    rows = index.posteriors
    arrays = {"values": rows.data, "phones": rows.indices, "offsets": rows.indptr, "shape": np.array(rows.shape)}
    arrays |= {"entries": index.entries, "sizes": index.sizes, "times": index.times}
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        write_arrays(folder / f"{uuid.uuid4().hex}.npz", _KIND, arrays)
    except OSError as error:
        log.warning("The index is not kept, so the next search will take as long. %s", describe_os_error(error))
