"""A run's exp/sat as a model that is small enough to lie in the package. It has no graph."""

import argparse
import dataclasses
import gzip
import tempfile
from pathlib import Path

import numpy as np

from kikitori.aligner.boundaries.corpus import save_shapes
from kikitori.aligner.boundaries.edges import Shapes
from kikitori.base.arrays import Array
from kikitori.config.settings import load_config
from kikitori.driver.console import command
from kikitori.driver.flags import add_job_count
from kikitori.driver.workdir import WorkDir
from kikitori.experiments.realigning import refine_alignments
from kikitori.experiments.runs import Run, run_recipe
from kikitori.hmm.model import with_phones
from kikitori.hmm.storage import load_model, save_model
from kikitori.io.ownership import copy_into
from kikitori.io.store import write_json
from kikitori.lang.g2p import save_pronouncer, train_pronouncer
from kikitori.lang.lexicon import load_lexicon, save_lexicon
from kikitori.methods.room.sketch import load_sketch, save_sketch

_MOSTLY_UNSTRESSED = ("AH", "ER", "IH")
_MANTISSA_BITS = 10  # of the Gaussians' means and variances; the zeros after them compress away


def build_model(usage: str | None, corpus: str, config: Path) -> None:
    """The whole of a script that rebuilds a model of the package. The model is named as its `config` is."""
    shipped = Path(__file__).parents[1] / "models" / config.stem
    parser = argparse.ArgumentParser(description=usage, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("work", type=Path)
    parser.add_argument("--corpus-root", type=Path, metavar="DIR")
    parser.add_argument("--out", type=Path, metavar="DIR", default=shipped)
    add_job_count(parser)
    arguments = parser.parse_args()
    flags = [f"--corpus={corpus}", f"--config={config}"]
    if arguments.corpus_root:
        flags.append(f"--corpus-root={arguments.corpus_root}")
    with command():
        run = run_recipe(arguments.work, [*flags, "--stop-stage=4"], arguments.nj)
        shapes = refine_alignments(run)
        run_recipe(arguments.work, [*flags, "--stage=5", "--stop-stage=9"], arguments.nj)
        pack_model(run, shapes, arguments.out, overwrite=arguments.out == shipped)
        print(f"Wrote {arguments.out}. Renew the figures in its README.md.")


def pack_model(run: Run, shapes: Shapes, out: Path, overwrite: bool = False) -> None:
    """`shapes` are those that `refine_alignments` gave."""
    with tempfile.TemporaryDirectory() as scratch:
        _write(WorkDir(run.work), shapes, Path(scratch))
        copy_into(out, Path(scratch), (), (), overwrite)


def _write(work: WorkDir, shapes: Shapes, folder: Path) -> None:
    config = load_config([work.run_config])
    model, lexicon = load_model(work.exp / "sat"), load_lexicon(work.exp / "sat")
    sketch = load_sketch(work.exp / "rooms" / "sketch")
    phones, sources = _with_unmarked_vowels(model.phones)
    lexicon = dataclasses.replace(lexicon, phones=phones)
    save_model(folder, with_phones(model, phones, sources))
    arrays = dict(np.load(folder / "model.npz"))
    arrays |= {name: _rounded(values) for name, values in arrays.items() if name.endswith((".means", ".variances"))}
    np.savez_compressed(folder / "model.npz", **arrays)
    save_shapes(folder, shapes._replace(means=np.pad(shapes.means, ((0, 2 * len(phones) - len(shapes.means)), (0, 0)))))
    save_sketch(folder / "sketch", dataclasses.replace(sketch, model=with_phones(sketch.model, phones, sources)))
    if config.tree.by_features:  # it serves any language, and its training words none
        save_lexicon(folder, dataclasses.replace(lexicon, pronunciations=lexicon.pronunciations[:1], any_language=True))
        return

    save_lexicon(folder, lexicon)
    (folder / "lexicon.txt.gz").write_bytes(gzip.compress((folder / "lexicon.txt").read_bytes(), mtime=0))
    (folder / "lexicon.txt").unlink()
    if pronouncer := train_pronouncer((entry.word, entry.phones) for entry in lexicon.pronunciations):
        save_pronouncer(folder, pronouncer)
    write_json(folder / "decode.json", "decoding options", dataclasses.asdict(config.decode))


def _with_unmarked_vowels(phones: tuple[str, ...]) -> tuple[tuple[str, ...], Array]:
    """With each phone's source. A user's lexicon may lack marks of stress, so each vowel gets a copy without."""
    unmarked = [phone[:-1] for phone in phones if phone.endswith("1")]
    sources = [phones.index(vowel + ("0" if vowel in _MOSTLY_UNSTRESSED else "1")) for vowel in unmarked]
    return (*phones, *unmarked), np.array([*range(len(phones)), *sources])


def _rounded(values: Array) -> Array:
    mantissas, exponents = np.frexp(values)
    return np.asarray(np.ldexp(np.round(np.ldexp(mantissas, _MANTISSA_BITS)), exponents - _MANTISSA_BITS), values.dtype)
