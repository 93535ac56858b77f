"""What a model folder holds beside the model, so that a copy of it can transcribe: lexicon, graph and settings."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

from kikitori.base.errors import KikitoriError
from kikitori.base.options import DecodeOptions
from kikitori.decode.graph_store import Grammar, load_graph
from kikitori.hmm.consistency import graph_is_consistent
from kikitori.hmm.model import Model
from kikitori.io.files import link_files, remove
from kikitori.io.store import read_options, write_json
from kikitori.lang.g2p import PRONOUNCER_FILE
from kikitori.lang.lexicon import Lexicon, save_lexicon

_GRAPH_FILES = ("states.npy", "arcs.npy", "graph.json")
_LANGUAGE_MODELS = ("lm.arpa", "rescore_lm.arpa")


def write_bundle(folder: Path, grammar: Grammar, graph: Path, options: DecodeOptions) -> None:
    save_lexicon(folder, grammar.lexicon)
    link_files({folder / "graph" / name: graph / name for name in _GRAPH_FILES})
    sources = {PRONOUNCER_FILE: grammar.arpa.with_name(PRONOUNCER_FILE)}
    if grammar.kind == "lm":
        sources |= dict(zip(_LANGUAGE_MODELS, (grammar.arpa, Path(options.rescore_lm)), strict=True))
    for name in (*_LANGUAGE_MODELS, PRONOUNCER_FILE):
        remove(folder / name)
    link_files({folder / name: source for name, source in sources.items() if source.is_file()})
    write_json(
        folder / "decode.json", "decoding options", dataclasses.asdict(dataclasses.replace(options, rescore_lm=""))
    )


class Bundle(NamedTuple):
    grammar: Grammar
    graph: Path
    options: DecodeOptions


def read_bundle(folder: Path, model: Model, lexicon: Lexicon) -> Bundle:
    if not (folder / "decode.json").exists() or not (folder / "graph").exists():
        raise KikitoriError(
            f"{folder} has no graph to decode with. Give a language model with --lm, or add the system to "
            "decode.systems and run stage 10."
        )
    options = read_options(folder / "decode.json", "decoding options", DecodeOptions)
    old, new = (folder / name for name in _LANGUAGE_MODELS)
    options = dataclasses.replace(options, rescore_lm=str(new) if new.exists() else "")
    if not graph_is_consistent(load_graph(folder / "graph"), model, len(lexicon.words)):
        raise KikitoriError(
            f"{folder}: the graph is damaged, or belongs to another model. Copy the whole folder again."
        )
    return Bundle(Grammar(options.grammar, lexicon, old), folder / "graph", options)


def bundle_files(folder: Path) -> list[Path]:
    """All that a model's folder needs to transcribe and to align."""
    patterns = ["model.npz", "model.json", "lexicon.txt*", "lexicon.json", "decode.json", PRONOUNCER_FILE]
    return [path for pattern in (*patterns, *_LANGUAGE_MODELS, "graph/*", "sketch/*") for path in folder.glob(pattern)]


def link_bundle(source: Path, folder: Path) -> None:
    link_files({folder / path.relative_to(source): path for path in bundle_files(source)})


def link_folder(source: Path, folder: Path) -> None:
    """The files of `source`, if there are any, and no others."""
    remove(folder)
    link_files({folder / path.name: path for path in source.glob("*") if path.is_file()})
