"""A data directory as a folder of M4A recordings with a transcript beside each: python tests/as_m4a.py DATA OUT"""

import sys
from pathlib import Path

from helpers import write_m4a

from kikitori.io.audio import FULL_SCALE, read_clip
from kikitori.io.datadir import read_data_dir

if __name__ == "__main__":
    source, out = map(Path, sys.argv[1:])
    for utterance in read_data_dir(source).utterances:
        folder = out / utterance.speaker
        folder.mkdir(parents=True, exist_ok=True)
        write_m4a(folder / f"{utterance.key}.m4a", read_clip(utterance.clip, 16000) / FULL_SCALE)
        (folder / f"{utterance.key}.txt").write_text(" ".join(utterance.words))
