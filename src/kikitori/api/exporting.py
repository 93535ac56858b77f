"""A copy of a system that tells nothing of its speakers, their sentences, or the machine that it was trained on.

Every file is written anew from the fields that are needed, so nothing comes along unseen. Left out are the samples of
alignments for rooms, from which the phones of sentences can be read, and any language model for rescoring.
"""

import dataclasses
import shutil
from pathlib import Path

from kikitori.aligner.boundaries.corpus import SHAPES_FILE
from kikitori.api.system import System
from kikitori.base.options import DecodeOptions
from kikitori.decode.bundle import LM_FILE, OPTIONS_FILE, STEPS_FILE, read_decode_options, write_decode_options
from kikitori.decode.graph_store import GRAPH_FILES, Grammar, graphs_for
from kikitori.hmm.model import Model
from kikitori.hmm.storage import save_model
from kikitori.io.files import link_files
from kikitori.jobs.runner import Jobs
from kikitori.lang.arpa import NgramModel, write_arpa
from kikitori.lang.g2p import PRONOUNCER_FILE
from kikitori.lang.lexicon import save_lexicon
from kikitori.methods.ensemble.store import BASE, save_rule
from kikitori.methods.vocabulary.stock import load_stock, save_stock


def export_for_aligning(system: System, out: Path) -> None:
    """The base alone, which is all that aligning uses."""
    _write_part(system, out)
    _copy(system.folder, out, PRONOUNCER_FILE, SHAPES_FILE)


def export_for_transcribing(system: System, lm: NgramModel | None, out: Path, jobs: Jobs, scratch: Path) -> None:
    """`lm` takes the place of the system's own. It is None if the grammar is a list of words."""
    export_for_aligning(system, out)
    folders = {BASE: out}
    if rule := system.rule:
        members = {name: f"member{number}" for number, name in enumerate(rule.ensemble.members, 1)}
        folders |= {name: out / "systems" / members.get(name, name) for name in system.members}
        ensemble = dataclasses.replace(rule.ensemble, base=BASE, members=list(members.values()))
        save_rule(out, dataclasses.replace(rule, ensemble=ensemble, decode_options=_anonymous(rule.decode_options)))
    if lm:
        write_arpa(out / LM_FILE, lm)
    grammar = Grammar.of_words("lm" if lm else "word_list", system.lexicon, out / LM_FILE)
    graphs = graphs_for(system.searching_models(grammar), grammar, scratch, jobs)
    for name, part in system.parts.items():
        _write_part(part, folders[name])
        link_files({folders[name] / "graph" / file: graphs[name] / file for file in GRAPH_FILES if name in graphs})
        link_files({folders[name] / LM_FILE: out / LM_FILE} if lm and name not in graphs else {})
    if (units := system.folder / "units").is_dir():
        stock = load_stock(units)
        save_stock(out / "units", units, stock.lexicon, stock.kind, stock.options)
        save_model(out / "units", anonymous_model(stock.base))


def _write_part(part: System, folder: Path) -> None:
    save_model(folder, anonymous_model(part.model))
    save_lexicon(folder, part.lexicon)
    _copy(part.folder, folder, STEPS_FILE)
    if (part.folder / OPTIONS_FILE).exists():
        write_decode_options(folder, _anonymous(read_decode_options(part.folder)))


def anonymous_model(model: Model) -> Model:
    """The values of a factor may be people or places, and an encoder may be named by its path."""
    factors, features = model.factors, model.front_end.options
    if factors:
        numbered = [f._replace(values=[str(code) for code in range(1, len(f.values) + 1)]) for f in factors.factors]
        factors = dataclasses.replace(factors, factors=numbered)
    if Path(features.encoder).is_absolute():
        features = dataclasses.replace(features, encoder=f"encoder-{features.encoder_checksum[:12]}")
    front_end = dataclasses.replace(model.front_end, options=features)
    return dataclasses.replace(model, front_end=front_end, factors=factors, history=None)


def _anonymous(options: DecodeOptions) -> DecodeOptions:
    """A system may be named after a room."""
    return dataclasses.replace(options, systems=(), final="auto")


def _copy(source: Path, folder: Path, *names: str) -> None:
    for name in names:
        if (source / name).exists():
            shutil.copyfile(source / name, folder / name)
