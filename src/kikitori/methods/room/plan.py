"""Which room to adapt to, by which method, and for which test sets."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from kikitori.augment.sources import recording_name, response_clip
from kikitori.base.errors import KikitoriError
from kikitori.base.options import AUTO, DecodeOptions
from kikitori.decode.systems import CHAIN, last_of_chain, trained_systems
from kikitori.hmm.storage import load_model
from kikitori.io.audio import Clip, is_command
from kikitori.io.datadir import read_data_dir
from kikitori.io.store import read_json

METHODS = {
    "retrain": "re-estimation on the training audio convolved with it",
    "history": "state splitting, with history from the training alignments",
    "paper": "state splitting, with history from within each phone",
}
PREDICTING = {
    "history": "training on features predicted for it, with history from the training alignments",
    "paper": "training on features predicted for it, with history from within each phone",
}


class Room(NamedTuple):
    system: str  # its folder under exp/
    clip: Clip
    sets: list[str]  # empty for all
    t60: float = 0.0  # if it was estimated


def room_system(response: str) -> str:
    """Empty unless a response is named."""
    return f"room_{recording_name(Path(response))}" if response not in ("", AUTO) else ""


def choose_room(response: str, channel: int, made_sets: Sequence[Path]) -> Room | None:
    """The room that was named, or else that of the first of `made_sets` which stage 1 made in a room."""
    if response:
        return Room(room_system(response), response_clip(Path(response), channel), [])
    rooms = {f.name: read_json(f / "room.json", "room")["response"] for f in made_sets if (f / "room.json").exists()}
    for path in rooms.values():
        return Room(room_system(path), response_clip(Path(path)), [name for name in rooms if rooms[name] == path])
    return None


def can_retrain(wanted: str, train: Path) -> bool:
    sources = {utterance.clip.source for utterance in read_data_dir(train).utterances}
    lost = sorted(source for source in sources if not is_command(source) and not Path(source).exists())
    if wanted == "retrain" and lost:
        raise KikitoriError(f"room.method is retrain, but {lost[0]} is gone. Restore the audio, or set it to auto.")
    return wanted in ("auto", "retrain") and not lost


def choose_method(wanted: str, exp: Path, train: Path) -> tuple[str, str]:
    """Retraining or state splitting, and the system that it starts from."""
    if can_retrain(wanted, train):
        return "retrain", last_of_chain(exp)
    for name in reversed(trained_systems(exp)):
        model = load_model(exp / name) if name in CHAIN and name != "tree" else None
        if model and model.front_end.returns_to_mel and not model.unadapted and (model.history or wanted != "history"):
            return "history" if model.history and wanted != "paper" else "paper", name
    raise KikitoriError(
        "State splitting needs a model of plain MFCCs: with c0, and without pitch, suppress_noise or "
        "normalise_variance.\n"
        "Train one, or use room.method = retrain, which needs the training audio."
    )


def suits_set(system: Path, name: str) -> bool:
    """Should the system decode this test set? One that stage 9 made for one set's room serves only that."""
    sets = read_json(system / "room.json", "room")["sets"] if (system / "room.json").exists() else []
    return not sets or name in sets


def rooms_of_sets(exp: Path, options: DecodeOptions) -> dict[str, str]:
    """After --room auto, the system for each test set, or "" for a dry one. Empty if a final system is named."""
    path = exp / "rooms" / "rooms.json"
    return dict(read_json(path, "rooms")["sets"]) if path.exists() and options.final == "auto" else {}
