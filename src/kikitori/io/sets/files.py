"""The files of a set that is no Kaldi data directory, and how their names find each other."""

import os
import unicodedata
from pathlib import Path

from kikitori.io.annotations import ANNOTATION_SUFFIXES, plain_suffix
from kikitori.io.audio import may_be_audio
from kikitori.io.datadir import has_table
from kikitori.io.ledger import RECIPE_LEDGER, RESULTS_LEDGER, Ledger

PLAIN_SUFFIXES = (".lab", ".txt", ".docx")
TABLE_SUFFIXES = (".csv", ".tsv", ".jsonl")
TEXT_SUFFIXES = (*PLAIN_SUFFIXES, *ANNOTATION_SUFFIXES, *TABLE_SUFFIXES)


def is_data_dir(source: Path) -> bool:
    return has_table(source, "wav.scp") or (has_table(source, "text") and not (source / "text").is_dir())


def files_below(source: Path) -> list[Path]:
    """The recordings and texts of a folder, also behind links. Of a lone file: itself, and those that have its name.

    Hidden files are left out, and so is what Kikitori made from this very set.
    """
    if source.is_dir():
        found = _walk(source)
    else:
        name = loose_name(stem_of(source).name)
        beside = [path for path in sorted(source.parent.iterdir()) if loose_name(path.name).startswith(f"{name}.")]
        found = _without_results([path for path in beside if path != source], source.parent, source.parent)
    return [source] * (not source.is_dir()) + [p for p in found if plain_suffix(p) in TEXT_SUFFIXES or may_be_audio(p)]


def _walk(top: Path) -> list[Path]:
    found: list[Path] = []
    visited, with_ledger = set(), []
    for folder, subfolders, names in os.walk(top, followlinks=True):
        here = Path(folder)
        visited.add(here.resolve())
        subfolders[:] = sorted(
            name
            for name in subfolders
            if name[0] != "." and name != "__MACOSX" and (here / name).resolve() not in visited
            if not _is_of_earlier_release(here / name) and not _is_link_of_recipe(here / name)
        )
        found += [here / name for name in sorted(names) if name[0] != "."]
        with_ledger += [here] if RESULTS_LEDGER in names or RECIPE_LEDGER in names else []
    for ledger_folder in with_ledger:
        found = _without_results(found, ledger_folder, top)
    return found


def _without_results(paths: list[Path], folder: Path, top: Path) -> list[Path]:
    """Leave out the recipe's files below `folder`, the lists of `align`, and its untouched results for this set."""

    def is_result(ledger: Ledger, path: Path) -> bool:
        if not path.is_relative_to(folder) or (purpose := ledger.purpose_of(path)) is None:
            return False
        from_here = bool(purpose.source) and (folder.resolve() / purpose.source).resolve().is_relative_to(top.resolve())
        return not purpose.origin or (from_here and (path.suffix == ".txt" or ledger.is_unchanged(path)))

    ledgers = [Ledger(folder / name) for name in (RESULTS_LEDGER, RECIPE_LEDGER)]
    return [path for path in paths if not any(is_result(ledger, path) for ledger in ledgers)]


def _is_link_of_recipe(folder: Path) -> bool:
    """As exp/final is. The ledger knows the files behind it by other names."""
    homes = [parent for parent in folder.parents if (parent / RECIPE_LEDGER).exists()] if folder.is_symlink() else []
    return any(Ledger(home / RECIPE_LEDGER).purpose_of(folder) is not None for home in homes)


def _is_of_earlier_release(folder: Path) -> bool:
    """A folder of a work directory that has no ledger yet. Such a release marked the sets that it wrote."""
    if folder.name == "exp":
        return (folder / "run.conf").exists() and not (folder / RECIPE_LEDGER).exists()
    is_marked = any((folder / name).exists() for name in (".kikitori", "corpus.conf"))
    return is_marked and folder.parent.name == "data" and not (folder.parent / RECIPE_LEDGER).exists()


def stem_of(path: Path) -> Path:
    """The path without its suffix, and any .gz after that."""
    return (path.with_suffix("") if path.suffix.lower() == ".gz" else path).with_suffix("")


def as_id(name: str) -> str:
    return "_".join(unicodedata.normalize("NFC", name.encode(errors="replace").decode()).split()) or "_"


def loose_name(name: object) -> str:
    """Systems differ in case and in Unicode form, and spreadsheets in white space."""
    return " ".join(unicodedata.normalize("NFC", str(name)).casefold().split())
