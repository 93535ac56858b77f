"""A model's folder: model.json and model.npz."""

import dataclasses
from pathlib import Path
from typing import Any

from kikitori.base.arrays import Array
from kikitori.base.errors import KikitoriError
from kikitori.base.options import FeatureOptions
from kikitori.features.frontend import FrontEnd
from kikitori.hmm.codebook import Codebook
from kikitori.hmm.consistency import is_consistent
from kikitori.hmm.factors import Factor, FactorInfo
from kikitori.hmm.history import History
from kikitori.hmm.mixtures import Mixtures
from kikitori.hmm.model import SIZE_UNITS, Emissions, Model
from kikitori.hmm.network import Layer, Network
from kikitori.hmm.streams import Streams
from kikitori.hmm.topology import Topology
from kikitori.hmm.tree import Tree, context_width
from kikitori.io.store import read_arrays, read_json, write_arrays, write_json


def save_model(folder: Path, model: Model) -> None:
    """model.json is written last, so a folder that has it is complete."""
    emissions, streams = model.emissions, None
    parts = {"topology": model.topology._asdict(), "tree": model.tree._asdict()}
    for name, mixtures in (("mixtures", emissions), ("unadapted", model.unadapted)):
        if isinstance(mixtures, Mixtures):
            parts[name] = {
                field.name: getattr(mixtures, field.name)
                for field in dataclasses.fields(mixtures)
                if field.name != "scale"
            }
    if isinstance(emissions, Streams):
        measures = [codebook.measure for codebook in emissions.codebooks]
        streams = {"measures": measures, "neighbours": emissions.neighbours, "fuzziness": emissions.fuzziness}
        parts["streams"] = {"weights": emissions.weights}
        for number, codebook in enumerate(emissions.codebooks):
            parts[f"codebook{number}"] = {"centres": codebook.centres}
            if codebook.variances is not None:
                parts[f"codebook{number}"]["variances"] = codebook.variances
    if isinstance(emissions, Network):
        parts["network"] = {"weights": emissions.weights, "biases": emissions.biases}
        for number, layer in enumerate(emissions.layers):
            parts[f"layer{number}"] = {"weights": layer.weights, "biases": layer.biases}
    if model.factors:
        parts["factors"] = {"allowed": model.factors.allowed, "combinations": model.factors.combinations}
        parts["factors"] |= {} if model.factors.counts is None else {"counts": model.factors.counts}
    if model.history:
        parts["history"] = model.history._asdict()
    arrays = {f"{part}.{name}": array for part, named in parts.items() for name, array in named.items()}
    if model.front_end.reduction is not None:
        arrays["reduction"] = model.front_end.reduction
    write_arrays(folder / "model.npz", "model arrays", {"projection": model.front_end.projection, **arrays})
    header = {
        "phones": model.phones,
        "features": dataclasses.asdict(model.front_end.options),
        "splice": model.front_end.reach,
        "scale": model.front_end.scale,
        "streams": streams,
        "factors": [factor._asdict() for factor in model.factors.factors] if model.factors else [],
        "separate_factors": model.factors.separate if model.factors else 0,
        "summary": {
            "dimension": model.front_end.dimension,
            "context": context_width(model.tree),
            "pdfs": emissions.pdf_count,
            SIZE_UNITS[type(emissions)].lower(): emissions.size,
            "speaker_adapted": model.unadapted is not None,
        },
    }
    if isinstance(emissions, Network):
        header["network"] = {"step": emissions.step, "dilations": [layer.dilation for layer in emissions.layers]}
    write_json(folder / "model.json", "model", header)


def load_model(folder: Path) -> Model:
    header = read_json(folder / "model.json", "model")
    arrays = read_arrays(folder / "model.npz", "model arrays")
    try:
        model = _assemble(header, arrays)
        if is_consistent(model):
            return model
    except (KeyError, TypeError, ValueError, IndexError, AttributeError):
        pass
    raise KikitoriError(f"{folder}: model.json and model.npz do not make a whole model. Copy or train it again.")


def _assemble(header: dict[str, Any], arrays: dict[str, Array]) -> Model:
    def part(name: str) -> dict[str, Array]:
        return {key.partition(".")[2]: array for key, array in arrays.items() if key.startswith(f"{name}.")}

    def streams(measures: list[Any], neighbours: int, fuzziness: float) -> Streams:
        codebooks = tuple(Codebook(measure, **part(f"codebook{n}")) for n, measure in enumerate(measures))
        return Streams(codebooks, arrays["streams.weights"], int(neighbours), float(fuzziness))

    def emissions() -> Emissions:
        if shape := header.get("network"):
            layers = (Layer(**part(f"layer{n}"), dilation=int(each)) for n, each in enumerate(shape["dilations"]))
            return Network(tuple(layers), **part("network"), step=int(shape["step"]))
        return streams(**header["streams"]) if header["streams"] else Mixtures(**part("mixtures"), scale=scale)

    scale = float(header.get("scale", 1))  # version 1 has none
    factors = [Factor(**fields) for fields in header["factors"]]
    return Model(
        tuple(header["phones"]),
        FrontEnd(
            FeatureOptions(**header["features"]),
            int(header["splice"]),
            arrays["projection"],
            arrays.get("reduction"),
            scale,
        ),
        Topology(**part("topology")),
        Tree(**part("tree")),
        emissions(),
        Mixtures(**part("unadapted"), scale=scale) if part("unadapted") else None,
        FactorInfo(factors, separate=header["separate_factors"], **part("factors")) if factors else None,
        History(**part("history")) if part("history") else None,
    )
