"""The attributes by which the training data may be split: the paper's ten, and the user's own."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kikitori.base.arrays import Array
from kikitori.base.errors import KikitoriError
from kikitori.decode.lattice import lattice_path, read_lattices
from kikitori.io.datadir import read_label_tables
from kikitori.io.text import parse_level
from kikitori.train.dataset import Dataset, Shard

UNSUPERVISED = "kl"
DENSITY = "lattice_density"
PAPER = (
    *("length", "silence_before", "silence_after", "speech_length", DENSITY),
    *("likelihood", "snr", "phone_rate", "utterances", "random"),
)


def attribute_names(wanted: Sequence[str], source: Path) -> list[str]:
    """With `paper` and `given` spelled out."""
    given = [name.partition("2")[2] for name in read_label_tables(source) if not name.startswith("span")]
    groups = {"paper": list(PAPER), "given": given}
    return list(dict.fromkeys(name for word in wanted for name in groups.get(word, [word])))


def read_attributes(
    names: Sequence[str], data: Dataset, folders: Sequence[Path], seed: int = 0
) -> dict[str, Array | None]:
    """A value for each of `data.items`: numbers, with NaN for unknown, or else strings. None stands for `kl`.

    Of two tables with one name, the one in the later folder counts.
    """
    tables = {
        name.partition("2")[2]: (name.startswith("spk"), table)
        for folder in folders
        for name, table in read_label_tables(folder).items()
        if not name.startswith("span")
    }
    items = data.items
    attributes: dict[str, Array | None] = {}
    for name in names:
        if name in tables:
            by_speaker, table = tables[name]
            texts = [table.get(item.speaker if by_speaker else item.key, "") for item in items]
            numbers = [parse_level(text) if text else math.nan for text in texts]
            attributes[name] = np.array(texts) if None in numbers else np.array(numbers)
        elif name in ("random", UNSUPERVISED):
            attributes[name] = np.random.default_rng(seed).random(len(items)) if name == "random" else None
        else:
            raise KikitoriError(
                f"ensemble.attributes needs {name}, but there is no table utt2{name} or spk2{name}. There are: "
                f"{', '.join(tables) or 'none'}.\nMeasured attributes need align.measure = true."
            )
    return attributes


def lattice_densities(shard: Shard, folder: Path) -> dict[str, str]:
    """The mean number of links that cross a frame."""
    densities = {}
    for batch in shard:
        for key, lattice in read_lattices(lattice_path(folder, batch.number)).items():
            densities[key] = f"{lattice.run_lengths.sum() / max(lattice.times[-1], 1):.3f}"
    return densities
