"""Limits that a late stage would meet only after hours of training, checked at the start.

They are not stage 0's own options, since a change of them would then prepare the data again.
"""

from pathlib import Path

from kikitori.base.errors import KikitoriError
from kikitori.base.options import AUTO
from kikitori.config.settings import Config
from kikitori.driver.workdir import WorkDir
from kikitori.io.store import read_json

_FEW_PHONES = 1000  # within every limit, so the compiler need not be loaded to ask


def check_responses(config: Config) -> None:
    if config.room.response == AUTO and config.features.kind != "mfcc":
        raise KikitoriError("--room auto needs features.kind = mfcc. Use that, or give the room's impulse response.")
    if config.room.response or config.augment.rooms:
        from kikitori.augment.sources import find_rooms, response_clip

        if config.room.response not in ("", AUTO):
            response_clip(Path(config.room.response), config.data.channel)
        if config.augment.rooms:
            find_rooms(Path(config.augment.rooms))


def check_phones(work: WorkDir, config: Config) -> None:
    path = work.lang / "lexicon.json"
    if path.exists() and (count := len(read_json(path, "lexicon").get("phones", ()))) > _FEW_PHONES:
        from kikitori.hmm.expand import check_phone_count

        check_phone_count(count, config.tree.context)
