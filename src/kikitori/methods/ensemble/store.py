"""What stages 8 and 11 store of an ensemble beside its models."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from kikitori.base.arrays import Array
from kikitori.base.options import DecodeOptions, RoverOptions
from kikitori.decode.bundle import OPTIONS_FILE, read_decode_options, write_decode_options
from kikitori.decode.systems import COMBINED, ROVER
from kikitori.hmm.mixtures import Mixtures
from kikitori.io.store import read_arrays, read_json, read_options, write_arrays, write_json
from kikitori.io.text import write_table
from kikitori.io.tsv import write_tsv
from kikitori.methods.ensemble.partition import Cluster

BASE = "base"  # among the systems of a combination
NETWORKS = "networks"  # a kind of members
RULE_FILES = ("ensemble.json", "vectors.npz", f"{COMBINED}.json", f"{ROVER}.json")


@dataclass(frozen=True, eq=False)
class Ensemble:
    base: str  # a folder under exp/
    members: list[str]  # folders under exp/ensemble, named after their clusters
    gaussians: Mixtures  # for utterance vectors
    means: Array  # (members, Gaussians): the mean vector of each cluster
    kind: str = ""  # ensemble.members or NETWORKS, where it is known
    by_letters: bool = False  # is a vote on characters, as for an open vocabulary?


@dataclass(frozen=True)
class CombinationRule:
    """What stage 11 decided, as exp/combined or exp/rover stores it. Each system is in systems/ there."""

    method: str  # COMBINED unites the lattices, and ROVER votes on the n-best lists
    ensemble: Ensemble
    options: RoverOptions
    decode_options: DecodeOptions  # for reading the words from a union

    @property
    def systems(self) -> list[str]:
        return [BASE, *self.ensemble.members, *(self.options.systems if self.method == COMBINED else ())]

    def reading(self, **changes: Any) -> "CombinationRule":
        """With other `decode_options`."""
        return replace(self, decode_options=replace(self.decode_options, **changes))


def save_ensemble(folder: Path, ensemble: Ensemble) -> None:
    arrays = {"means": ensemble.gaussians.means, "variances": ensemble.gaussians.variances, "clusters": ensemble.means}
    write_arrays(folder / "vectors.npz", "ensemble vectors", arrays)
    header = {"base": ensemble.base, "members": ensemble.members, "kind": ensemble.kind}
    write_json(folder / "ensemble.json", "ensemble", header | {"by_letters": ensemble.by_letters})


def load_ensemble(folder: Path) -> Ensemble | None:
    if not (folder / "ensemble.json").exists():
        return None
    header = read_json(folder / "ensemble.json", "ensemble")
    arrays = read_arrays(folder / "vectors.npz", "ensemble vectors")
    gaussians = Mixtures.single(arrays["means"], arrays["variances"])
    kind, by_letters = header.get("kind", ""), bool(header.get("by_letters"))
    return Ensemble(header["base"], header["members"], gaussians, arrays["clusters"], kind, by_letters)


def save_rule(folder: Path, rule: CombinationRule) -> None:
    save_ensemble(folder, rule.ensemble)
    write_decode_options(folder, rule.decode_options)
    write_json(folder / f"{rule.method}.json", "rover options", asdict(rule.options))


def load_rule(folder: Path) -> CombinationRule | None:
    """None for a single model."""
    for method in (COMBINED, ROVER):
        if (path := folder / f"{method}.json").exists() and (ensemble := load_ensemble(folder)):
            options = read_options(path, "rover options", RoverOptions)
            decoding = folder if (folder / OPTIONS_FILE).exists() else folder / "systems" / BASE  # an earlier release's
            return CombinationRule(method, ensemble, options, read_decode_options(decoding))
    return None


def write_partition(folder: Path, nodes: Sequence[Cluster], keys: Sequence[str]) -> None:
    """splits.tsv has every attribute's score at every node, and utt2cluster the leaves."""
    rows = [
        {"node": node.name, "utterances": len(node.rows), "question": node.question}
        | {f"score_{name}": f"{score:.5f}" for name, score in node.scores.items()}
        for node in nodes
    ]
    write_tsv(folder / "splits.tsv", rows)
    write_table(folder / "utt2cluster", {keys[row]: n.name for n in nodes if not n.question for row in n.rows})
