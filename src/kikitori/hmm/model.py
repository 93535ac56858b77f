"""An acoustic model, and its folder of JSON and plain arrays."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kikitori.arrays import Array
from kikitori.errors import KikitoriError
from kikitori.features.frontend import FrontEnd
from kikitori.hmm.factors import Factor, FactorInfo
from kikitori.hmm.mixtures import Mixtures
from kikitori.hmm.topology import Topology
from kikitori.hmm.tree import Tree, context_width
from kikitori.io.store import read_arrays, read_json, write_arrays, write_json
from kikitori.options import FeatureOptions


@dataclass(frozen=True, eq=False)
class Model:
    phones: tuple[str, ...]
    front_end: FrontEnd
    topology: Topology
    tree: Tree
    mixtures: Mixtures
    # Only in a speaker-adapted model: the same pdfs for features that have no fMLLR transform yet.
    unadapted: Mixtures | None = None
    factors: FactorInfo | None = None

    def describe(self) -> str:
        return f"{self.mixtures.pdf_count:,} pdfs, {len(self.mixtures.means):,} Gaussians"


def save_model(folder: Path, model: Model) -> None:
    """model.json is written last, so a folder that has it is complete."""
    parts = {"topology": model.topology._asdict(), "tree": model.tree._asdict()}
    for name, mixtures in (("mixtures", model.mixtures), ("unadapted", model.unadapted)):
        if mixtures is not None:
            parts[name] = {field.name: getattr(mixtures, field.name) for field in dataclasses.fields(mixtures)}
    if model.factors:
        parts["factors"] = {"allowed": model.factors.allowed, "combinations": model.factors.combinations}
    arrays = {f"{part}.{name}": array for part, named in parts.items() for name, array in named.items()}
    write_arrays(folder / "model.npz", "model arrays", {"projection": model.front_end.projection, **arrays})
    header = {
        "phones": model.phones,
        "features": dataclasses.asdict(model.front_end.options),
        "splice": model.front_end.reach,
        "factors": [factor._asdict() for factor in model.factors.factors] if model.factors else [],
        "separate_factors": model.factors.separate if model.factors else 0,
        "summary": {
            "dimension": model.front_end.dimension,
            "context": context_width(model.tree),
            "pdfs": model.mixtures.pdf_count,
            "gaussians": len(model.mixtures.means),
            "speaker_adapted": model.unadapted is not None,
        },
    }
    write_json(folder / "model.json", "model", header)


def load_model(folder: Path) -> Model:
    header = read_json(folder / "model.json", "model")
    arrays = read_arrays(folder / "model.npz", "model arrays")

    def part(name: str) -> dict[str, Array]:
        return {key.partition(".")[2]: array for key, array in arrays.items() if key.startswith(f"{name}.")}

    try:
        factors = [Factor(**fields) for fields in header["factors"]]
        model = Model(
            tuple(header["phones"]),
            FrontEnd(FeatureOptions(**header["features"]), int(header["splice"]), arrays["projection"]),
            Topology(**part("topology")),
            Tree(**part("tree")),
            Mixtures(**part("mixtures")),
            Mixtures(**part("unadapted")) if part("unadapted") else None,
            FactorInfo(factors, separate=header["separate_factors"], **part("factors")) if factors else None,
        )
        consistent = _is_consistent(model)
    except (KeyError, TypeError, ValueError, IndexError):
        consistent = False
    if not consistent:
        raise KikitoriError(f"{folder}: model.json and model.npz do not make a whole model. Copy or train it again.")
    return model


def _is_consistent(model: Model) -> bool:
    """The kernels check no bounds, so the sizes that they rely on are checked here."""
    leaves = model.tree.yes[model.tree.columns < 0]
    return len(model.phones) == len(model.tree.roots) == len(model.topology.state_offsets) - 1 and all(
        mixtures.means.shape == mixtures.variances.shape
        and mixtures.dimension == model.front_end.dimension
        and mixtures.offsets[-1] == len(mixtures.members) == len(mixtures.weights)
        and 0 <= mixtures.members.min() <= mixtures.members.max() < len(mixtures.means)
        and 0 <= leaves.min() <= leaves.max() < mixtures.pdf_count
        and np.isfinite(mixtures.means).all()
        and (mixtures.variances > 0).all()
        for mixtures in (model.mixtures, model.unadapted or model.mixtures)
    )
