"""The systems under exp/: which to decode, and which to recommend."""

from pathlib import Path

from kikitori.errors import KikitoriError
from kikitori.options import DecodeOptions

_CHAIN = ("mono", "tri", "tree", "merged", "sat", "mmi")  # each is trained from the one before it


def choose_systems(exp: Path, options: DecodeOptions) -> tuple[list[str], str]:
    """The systems to decode, and the final one. A system of the chain that was switched off is passed over."""
    trained = _in_order([path.parent.name for path in exp.glob("*/model.json") if not path.parent.is_symlink()])
    chain = [name for name in trained if name in _CHAIN]
    if not chain:
        raise KikitoriError(f"There is no model in {exp}. Run with --stage 3, or without --stage.")
    final = chain[-1] if options.final == "last" else options.final
    for name in (final, *(name for name in options.systems if name not in _CHAIN)):
        if name not in trained:
            raise KikitoriError(f"[decode] names {name}, but the models in {exp} are: {', '.join(trained)}. Use those.")
    return [name for name in trained if name in (*options.systems, final)], final


def decoded_systems(exp: Path, test_set: str) -> list[str]:
    folders = [
        path for path in exp.iterdir() if path.name != "final" and (path / f"decode_{test_set}/hyp.txt").exists()
    ]
    return _in_order([path.name for path in folders])


def _in_order(names: list[str]) -> list[str]:
    return [name for name in _CHAIN if name in names] + sorted(set(names) - set(_CHAIN))
