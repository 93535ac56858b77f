"""What a model folder holds beside the model, so that it can transcribe: lexicon, language model, graph and options."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

from kikitori.base.errors import KikitoriError
from kikitori.base.options import DecodeOptions
from kikitori.decode.graph_store import GRAPH_FILES, Grammar, check_graph
from kikitori.hmm.model import Model
from kikitori.io.files import link_files, remove
from kikitori.io.store import read_options, write_json
from kikitori.lang.g2p import PRONOUNCER_FILE
from kikitori.lang.lexicon import Lexicon, save_lexicon

OPTIONS_FILE = "decode.json"
STEPS_FILE = "steps.json"
LM_FILE = "lm.arpa"
RESCORING_LM_FILE = "rescore_lm.arpa"


class Bundle(NamedTuple):
    grammar: Grammar
    graph: Path | None  # stage 10 builds only those that it searches
    options: DecodeOptions


def write_bundle(folder: Path, bundle: Bundle) -> None:
    grammar, graph, options = bundle
    save_lexicon(folder, grammar.lexicon)
    if graph:
        link_files({folder / "graph" / name: graph / name for name in GRAPH_FILES})
    else:
        remove(folder / "graph")
    sources = {PRONOUNCER_FILE: grammar.arpa.with_name(PRONOUNCER_FILE)}
    if grammar.kind == "lm":
        sources |= {LM_FILE: grammar.arpa, RESCORING_LM_FILE: Path(options.rescore_lm)}
    for name in (LM_FILE, RESCORING_LM_FILE, PRONOUNCER_FILE):
        remove(folder / name)
    link_files({folder / name: source for name, source in sources.items() if source.is_file()})
    write_decode_options(folder, options)


def read_bundle(folder: Path, model: Model, lexicon: Lexicon) -> Bundle:
    graph = folder / "graph" if (folder / "graph").exists() else None
    options = read_decode_options(folder) if (folder / OPTIONS_FILE).exists() else None
    if not options or not (graph or (folder / LM_FILE).exists() or options.grammar == "word_list"):
        raise KikitoriError(
            f"{folder} has no graph, so by itself it can only align. To transcribe, give a language model or a text "
            "with --lm. For a system of your own run, you can instead add it to decode.systems and run stage 10."
        )
    if graph:
        check_graph(graph, model, len(lexicon.words))
    return Bundle(Grammar(options.grammar, lexicon, folder / LM_FILE), graph, options)


def write_decode_options(folder: Path, options: DecodeOptions) -> None:
    """Without the path of the rescoring model, which is the file beside them."""
    write_json(folder / OPTIONS_FILE, "decoding options", dataclasses.asdict(options) | {"rescore_lm": ""})


def read_decode_options(folder: Path) -> DecodeOptions:
    options = read_options(folder / OPTIONS_FILE, "decoding options", DecodeOptions)
    rescoring = folder / RESCORING_LM_FILE
    return dataclasses.replace(options, rescore_lm=str(rescoring) if rescoring.exists() else "")


def bundle_files(folder: Path) -> list[Path]:
    """All that a model's folder needs to transcribe and to align."""
    patterns = ["model.npz", "model.json", "lexicon.txt*", "lexicon.json", PRONOUNCER_FILE, "graph/*", "sketch/*"]
    patterns += [OPTIONS_FILE, STEPS_FILE, LM_FILE, RESCORING_LM_FILE]
    return [path for pattern in patterns for path in folder.glob(pattern)]


def link_bundle(source: Path, folder: Path) -> None:
    link_files({folder / path.relative_to(source): path for path in bundle_files(source)})


def link_folder(source: Path, folder: Path) -> None:
    """The files of `source`, if there are any, and no others."""
    remove(folder)
    link_files({folder / path.name: path for path in source.glob("*") if path.is_file()})
