#!/usr/bin/env python3
"""AN4, the CMU Census database: spelled names, addresses and digits; 42 minutes to train on and 6 to test.

Recorded at Carnegie Mellon University, whose licence comes with it. Source: github.com/cmusphinx/an4.
"""

import hashlib
from collections.abc import Iterator
from pathlib import Path

from kikitori.cli.corpus import Corpus, run_corpus_script
from kikitori.errors import KikitoriError
from kikitori.io.audio import Clip, read_clip
from kikitori.io.datadir import Utterance, data_dir_of, write_data_dir
from kikitori.io.download import fetch_archive
from kikitori.io.text import read_rows, write_table

URL = "https://github.com/cmusphinx/an4/archive/b567d132f43304e70a2b2eca6077f22255311812.tar.gz"
CONTENT_DIGEST = "ecd44b8f5d783a3afb8b50fcff740f66961a03f33cfa5f483f6dc946257810c9"


def download_an4() -> Path:
    """GitHub does not promise the same bytes for an archive each time, so the check is on what is inside."""
    return fetch_archive(URL, "an4", None, lambda root: content_digest(root) == CONTENT_DIGEST)


def content_digest(root: Path) -> str:
    """Of the words and the samples, whatever the files' format."""
    digest = hashlib.sha256()
    try:
        for name in ("an4.dic", "an4.lm"):
            digest.update(" ".join(field for row in read_rows(root / "etc" / name) for field in row.fields).encode())
        for utterance in (*read_part(root, "train"), *read_part(root, "test")):
            digest.update(" ".join([utterance.key, *utterance.words]).encode())
            digest.update(read_clip(utterance.clip, 16000).astype("<i2").tobytes())
    except KikitoriError:
        return ""
    return digest.hexdigest()


def read_part(root: Path, part: str) -> Iterator[Utterance]:
    rows = read_rows(root / "etc" / f"an4_{part}.transcription")
    transcripts = {row.fields[-1].strip("()"): row.fields[:-1] for row in rows}
    for row in read_rows(root / "etc" / f"an4_{part}.fileids"):
        stem = Path(row.text).name
        if stem not in transcripts or stem.count("-") != 2:
            raise row.error(f"{stem} has no transcript. Get a whole copy of AN4.")
        name, speaker, _ = stem.split("-")
        files = [root / "wav" / f"{row.text}.{suffix}" for suffix in ("wav", "flac", "sph")]
        audio = next((path for path in files if path.exists()), files[0])
        words = tuple(word for word in transcripts[stem] if word not in ("<s>", "</s>"))
        yield Utterance(f"{speaker}-{name}", speaker, words, Clip(f"{speaker}-{name}", str(audio)))


def prepare_an4(root: Path | None, out: Path) -> Corpus:
    root = root or download_an4()
    if not (root / "etc" / "an4.dic").exists():
        raise KikitoriError(
            f"{root} has no etc/an4.dic. --corpus-root must be the folder that holds AN4's etc/ and wav/."
        )
    for part in ("train", "test"):
        data = data_dir_of(list(read_part(root, part)))
        write_data_dir(out / part, data)
        write_table(out / part / "spk2gender", {speaker: speaker[0] for speaker in data.speakers.values()})
    return Corpus(out / "train", (out / "test",), root / "etc" / "an4.dic", root / "etc" / "an4.lm")


if __name__ == "__main__":
    run_corpus_script("an4", prepare_an4)
