#!/usr/bin/env python3
"""AN4, the CMU Census database: spelled names, addresses and digits; 42 minutes to train on and 6 to test.

Recorded at Carnegie Mellon University, whose licence comes with it. Source: github.com/cmusphinx/an4.
"""

import hashlib
from collections.abc import Iterator
from pathlib import Path

from kikitori.stage import Corpus, KikitoriError, Utterance, run_corpus

URL = "https://github.com/cmusphinx/an4/archive/b567d132f43304e70a2b2eca6077f22255311812.tar.gz"
CONTENT_DIGEST = "ecd44b8f5d783a3afb8b50fcff740f66961a03f33cfa5f483f6dc946257810c9"


def download_an4(corpus: Corpus) -> Path:
    """GitHub does not promise the same bytes for an archive each time, so the check is on what is inside."""
    return corpus.download(URL, "an4", lambda root: content_digest(corpus, root) == CONTENT_DIGEST)


def content_digest(corpus: Corpus, root: Path) -> str:
    """Of the words and the samples, whatever the files' format."""
    digest = hashlib.sha256()
    try:
        for name in ("an4.dic", "an4.lm"):
            digest.update(" ".join(" ".join(corpus.read_lines(root / "etc" / name)).split()).encode())
        for utterance in (*read_part(corpus, root, "train"), *read_part(corpus, root, "test")):
            digest.update(" ".join([utterance.id, *utterance.text.split()]).encode())
            digest.update(corpus.read_audio(utterance.audio, 16000).astype("<i2").tobytes())
    except KikitoriError:
        return ""
    return digest.hexdigest()


def read_part(corpus: Corpus, root: Path, part: str) -> Iterator[Utterance]:
    rows = map(str.split, corpus.read_lines(root / "etc" / f"an4_{part}.transcription"))
    transcripts = {fields[-1].strip("()"): fields[:-1] for fields in rows}
    for line in corpus.read_lines(listing := root / "etc" / f"an4_{part}.fileids"):
        stem = Path(line).name
        if stem not in transcripts or stem.count("-") != 2:
            raise KikitoriError(f"{listing}: {stem} has no transcript. Get a whole copy of AN4.")
        name, speaker, _ = stem.split("-")
        files = [root / "wav" / f"{line}.{suffix}" for suffix in ("wav", "flac", "sph")]
        text = " ".join(word for word in transcripts[stem] if word not in ("<s>", "</s>"))
        yield Utterance(f"{speaker}-{name}", speaker, text, next((path for path in files if path.exists()), files[0]))


def prepare_an4(corpus: Corpus) -> None:
    root = corpus.root or download_an4(corpus)
    if not (root / "etc" / "an4.dic").exists():
        raise KikitoriError(
            f"{root} has no etc/an4.dic. --corpus-root must be the folder that holds AN4's etc/ and wav/."
        )
    for part in ("train", "test"):
        utterances = list(read_part(corpus, root, part))
        corpus.add_set(part, utterances, gender={utterance.speaker: utterance.speaker[0] for utterance in utterances})
    corpus.use_lexicon(root / "etc" / "an4.dic")
    corpus.use_lm(root / "etc" / "an4.lm")


if __name__ == "__main__":
    run_corpus("an4", prepare_an4)
