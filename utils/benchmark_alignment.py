#!/usr/bin/env python3
"""Check `kikitori align` on English: utils/benchmark_alignment.py WORK

WORK is a finished run. The word boundaries of its first test set are compared with pocketsphinx's forced alignment,
which is another model's opinion and no ground truth. The utterances are also joined into one file of an hour, and its
boundaries are compared with those found one utterance at a time. Needs the test packages.
"""

import argparse
import itertools
import json
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pocketsphinx
import soundfile

from kikitori.arrays import Array
from kikitori.console import command
from kikitori.driver.workdir import WorkDir
from kikitori.errors import KikitoriError
from kikitori.io.audio import read_clip
from kikitori.io.datadir import Utterance, read_data_dir

RATE = 16000
WINDOW_CENTRE = 0.0078  # from the start of a pocketsphinx frame to the start of the 10 ms that it stands for


def align(model: Path, data: Path, out: Path) -> tuple[dict[str, Array], float]:
    """Each utterance's (words, 2) boundaries, and the megabytes of the largest process."""
    words = [sys.executable, "-m", "kikitori", "align", str(model), str(data), str(out), "--format", "json"]
    _, status, usage = os.wait4(os.posix_spawn(sys.executable, words, os.environ), 0)
    if status:
        raise KikitoriError("kikitori align failed; see above.")
    found = [own for path in out.rglob("*.json") for own in json.loads(path.read_bytes())["utterances"]]
    return {
        own["id"]: np.array([(w["start"], w["end"]) for w in own["words"]]) for own in found
    }, usage.ru_maxrss * 1024 / 1e6


def samples_of(utterance: Utterance) -> Array:
    return np.clip(read_clip(utterance.clip, RATE), -32768, 32767).astype(np.int16)


def sphinx_boundaries(decoder: pocketsphinx.Decoder, utterance: Utterance) -> Array | None:
    """None if its dictionary lacks a word, or it finds no path."""
    words = [word.lower() for word in utterance.words]
    if any(decoder.lookup_word(word) is None for word in words):
        return None
    decoder.set_align_text(" ".join(words))
    decoder.start_utt()
    decoder.process_raw(samples_of(utterance).tobytes(), full_utt=True)
    decoder.end_utt()
    spans = [(s.start_frame, s.end_frame + 1) for s in decoder.seg() or () if s.word[0] not in "<[("]
    return np.array(spans) / 100 + WINDOW_CENTRE if len(spans) == len(words) else None


def shares(differences: Array) -> str:
    within = (
        f"{100 * np.mean(np.abs(differences) <= limit / 1000 + 1e-3):.1f}% within {limit} ms" for limit in (20, 50)
    )
    return f"{', '.join(within)}, of {differences.size:,} boundaries"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("work", type=Path)
    work = WorkDir(parser.parse_args().work)
    with command(), tempfile.TemporaryDirectory() as name:
        scratch, test, model = Path(name), work.data / work.read_sets().test[0], work.exp / "final"
        utterances, (ours, _) = read_data_dir(test).utterances, align(model, test, scratch / "apart")

        words: list[str] = []
        expected, elapsed = [], 0
        with soundfile.SoundFile(scratch / "hour.wav", "w", RATE, 1) as file:
            for utterance in itertools.cycle(utterances):
                if elapsed >= 3600 * RATE:
                    break
                expected.append(ours[utterance.key] + elapsed / RATE)
                words += utterance.words
                file.write(samples := samples_of(utterance))
                elapsed += len(samples)
        (scratch / "hour.txt").write_text(" ".join(words), encoding="utf-8")
        started = time.perf_counter()
        joined, megabytes = align(model, scratch / "hour.wav", scratch / "joined")
        print(f"An hour in one file: {time.perf_counter() - started:.0f} s, largest process {megabytes:.0f} MB.")
        print(f"  Against one utterance at a time: {shares(joined['hour'] - np.concatenate(expected))}.")

        decoder = pocketsphinx.Decoder(lm=None, bestpath=False, loglevel="FATAL")
        theirs = {u.key: found for u in utterances if (found := sphinx_boundaries(decoder, u)) is not None}
        differences = np.concatenate([ours[key] - found for key, found in theirs.items()])
        print(f"Against pocketsphinx, on {len(theirs)} of {len(utterances)} utterances: {shares(differences)}.")


if __name__ == "__main__":
    main()
