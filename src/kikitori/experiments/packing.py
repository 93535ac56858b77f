"""A run's exp/sat as a model that is small enough to lie in the package. It has no graph."""

import dataclasses
import gzip
import shutil
import tempfile
from pathlib import Path

import numpy as np

from kikitori.aligner.boundaries.corpus import save_shapes
from kikitori.aligner.boundaries.edges import Shapes
from kikitori.base.arrays import Array
from kikitori.config.settings import load_config
from kikitori.driver.workdir import WorkDir
from kikitori.experiments.runs import Run
from kikitori.hmm.storage import load_model, save_model
from kikitori.io.ownership import copy_into
from kikitori.io.store import write_json
from kikitori.lang.g2p import save_pronouncer, train_pronouncer
from kikitori.lang.lexicon import load_lexicon, save_lexicon

_MANTISSA_BITS = 10  # of the Gaussians' means and variances; the zeros after them compress away


def pack_model(run: Run, shapes: Shapes, out: Path, overwrite: bool = False) -> None:
    """`shapes` are those that `refine_alignments` gave."""
    with tempfile.TemporaryDirectory() as scratch:
        _write(WorkDir(run.work), shapes, Path(scratch))
        copy_into(out, Path(scratch), (), (), overwrite)


def _write(work: WorkDir, shapes: Shapes, folder: Path) -> None:
    save_model(folder, load_model(work.exp / "sat"))
    arrays = dict(np.load(folder / "model.npz"))
    arrays |= {name: _rounded(values) for name, values in arrays.items() if name.endswith((".means", ".variances"))}
    np.savez_compressed(folder / "model.npz", **arrays)

    lexicon = load_lexicon(work.exp / "sat")
    save_lexicon(folder, lexicon)
    (folder / "lexicon.txt.gz").write_bytes(gzip.compress((folder / "lexicon.txt").read_bytes(), mtime=0))
    (folder / "lexicon.txt").unlink()
    if pronouncer := train_pronouncer((entry.word, entry.phones) for entry in lexicon.pronunciations):
        save_pronouncer(folder, pronouncer)

    save_shapes(folder, shapes)
    shutil.copytree(work.exp / "rooms" / "sketch", folder / "sketch")
    write_json(folder / "decode.json", "decoding options", dataclasses.asdict(load_config([work.run_config]).decode))


def _rounded(values: Array) -> Array:
    mantissas, exponents = np.frexp(values)
    return np.asarray(np.ldexp(np.round(np.ldexp(mantissas, _MANTISSA_BITS)), exponents - _MANTISSA_BITS), values.dtype)
