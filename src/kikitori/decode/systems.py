"""The systems under exp/: which to decode, and which to recommend."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from kikitori.base.errors import KikitoriError
from kikitori.base.options import DecodeOptions
from kikitori.io.files import remove

CHAIN = ("mono", "tri", "tree", "merged", "sat", "mmi")  # each is trained from the one before it
_TABLE = ("tri", "merged", "sat", "mmi")
ROVER, SELECTED, COMBINED = COMBINATIONS = ("rover", "selected", "combined")  # which stage 11 makes
BY_ROOM = "by_room"  # links to the decode of each set by the system for its room
CODEBOOK_SYSTEMS = ("semicontinuous", "discrete", "fuzzy")


def trained_systems(exp: Path) -> list[str]:
    folders = (path.parent for path in exp.glob("*/model.json"))
    return _in_order(
        folder.name for folder in folders if not folder.is_symlink() and folder.name not in (*COMBINATIONS, BY_ROOM)
    )


def last_of_chain(exp: Path, before: str = "") -> str:
    chain = [name for name in trained_systems(exp) if name in CHAIN[: CHAIN.index(before) if before else None]]
    if not chain:
        raise KikitoriError(f"There is no model in {exp}. Run with --stage 3, or without --stage.")
    return chain[-1]


def choose_systems(exp: Path, options: DecodeOptions, room: str = "") -> tuple[list[str], str]:
    """The systems to decode, and the best single one. `room` is the system for the room of the test sets, if any.

    A system of the chain that was switched off is passed over, and those of stage 9 are always decoded.
    """
    trained = trained_systems(exp)
    final = (room or last_of_chain(exp)) if options.final in ("auto", ROVER, COMBINED) else options.final
    for name in (final, *(name for name in options.systems if name not in (*CHAIN, "auto"))):
        if name not in trained:
            raise KikitoriError(f"[decode] names {name}, but the models in {exp} are: {', '.join(trained)}. Use those.")
    adapted = [name for name in trained if name in ("vocabulary", *CODEBOOK_SYSTEMS) or name.startswith("room_")]
    return [name for name in trained if name in (*options.systems, final, *adapted)], final


def table_systems(exp: Path, options: DecodeOptions) -> list[str]:
    """What decode.systems = auto may add, to show what each stage gains."""
    return [name for name in _TABLE if name in trained_systems(exp) and "auto" in options.systems]


def link_final(exp: Path, system: str, rooms: Mapping[str, str] | None = None) -> None:
    """`rooms` has the system for each test set, or "" where that is `system`."""
    chosen = {name: room_system or system for name, room_system in (rooms or {}).items()}
    for name in ("final", BY_ROOM):
        remove(exp / name)
    if len(set(chosen.values())) > 1:
        (exp / BY_ROOM).mkdir()
        links = {
            path.name: system for path in (exp / system).iterdir() if not path.name.startswith(("decode_", "work"))
        }
        for name, source in (links | {f"decode_{name}": decoder for name, decoder in chosen.items()}).items():
            (exp / BY_ROOM / name).symlink_to(Path("..", source, name))
    (exp / "final").symlink_to(BY_ROOM if (exp / BY_ROOM).exists() else next(iter(chosen.values()), system))


def decoded_systems(exp: Path, test_set: str) -> list[str]:
    """The members of the ensemble are among them, as ensemble/NAME."""
    folders = [path for path in (*exp.iterdir(), *exp.glob("ensemble/*")) if path != exp / "final"]
    return _in_order(str(f.relative_to(exp)) for f in folders if (f / f"decode_{test_set}" / "hyp.txt").exists())


def _in_order(names: Iterable[str]) -> list[str]:
    return sorted(names, key=lambda name: (CHAIN.index(name) if name in CHAIN else len(CHAIN), name))
