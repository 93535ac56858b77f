"""What stage 8 leaves in exp/ensemble beside the members' own folders."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kikitori.base.arrays import Array
from kikitori.hmm.mixtures import Mixtures
from kikitori.io.store import read_arrays, read_json, write_arrays, write_json
from kikitori.io.text import write_table
from kikitori.io.tsv import write_tsv
from kikitori.methods.ensemble.partition import Cluster

ENSEMBLE_FILES = ("ensemble.json", "vectors.npz")


@dataclass(frozen=True, eq=False)
class Ensemble:
    base: str  # a folder under exp/
    members: list[str]  # folders under exp/ensemble, named after their clusters
    gaussians: Mixtures  # for utterance vectors
    means: Array  # (members, Gaussians): the mean vector of each cluster
    kind: str = ""  # ensemble.members, where it is known


def save_ensemble(folder: Path, ensemble: Ensemble) -> None:
    arrays = {"means": ensemble.gaussians.means, "variances": ensemble.gaussians.variances, "clusters": ensemble.means}
    write_arrays(folder / "vectors.npz", "ensemble vectors", arrays)
    write_json(
        folder / "ensemble.json",
        "ensemble",
        {"base": ensemble.base, "members": ensemble.members, "kind": ensemble.kind},
    )


def load_ensemble(folder: Path) -> Ensemble | None:
    if not (folder / "ensemble.json").exists():
        return None
    header, arrays = (
        read_json(folder / "ensemble.json", "ensemble"),
        read_arrays(folder / "vectors.npz", "ensemble vectors"),
    )
    gaussians = Mixtures.single(arrays["means"], arrays["variances"])
    return Ensemble(
        header["base"], header["members"], gaussians, np.asarray(arrays["clusters"]), header.get("kind", "")
    )


def write_partition(folder: Path, nodes: Sequence[Cluster], keys: Sequence[str]) -> None:
    """splits.tsv has every attribute's score at every node, and utt2cluster the leaves."""
    rows = [
        {"node": node.name, "utterances": len(node.rows), "question": node.question}
        | {f"score_{name}": f"{score:.5f}" for name, score in node.scores.items()}
        for node in nodes
    ]
    write_tsv(folder / "splits.tsv", rows)
    write_table(folder / "utt2cluster", {keys[row]: n.name for n in nodes if not n.question for row in n.rows})
