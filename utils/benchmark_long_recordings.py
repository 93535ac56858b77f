#!/usr/bin/env python3
"""Train on whole chapters, and on the same speech as utterances: utils/benchmark_long_recordings.py ROOT OUT

ROOT holds LibriSpeech's train-clean-5/ and dev-clean/, and lm/ with lexicon.txt and trigram.arpa.gz. The utterances of
each chapter are joined into one recording, whose transcript is a bare stream of words. Runs use conf/baseline.conf.
"""

import argparse
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kikitori.base.errors import KikitoriError
from kikitori.driver.console import command
from kikitori.io.audio import Clip, read_clip, write_audio
from kikitori.io.datadir import Utterance, data_dir_of, write_data_dir
from kikitori.io.files import remove, write_lines
from kikitori.io.text import read_rows

RATE = 16000
BASELINE = Path(__file__).resolve().parents[1] / "conf" / "baseline.conf"


def read_chapters(folder: Path) -> list[list[Utterance]]:
    chapters: list[list[Utterance]] = []
    for listing in sorted(folder.glob("*/*/*.trans.txt")):
        chapters.append([])
        for key, *words in (row.fields for row in read_rows(listing)):
            opus = listing.with_name(f"{key}.opus")
            clip = Clip.of_file(opus if opus.exists() else opus.with_suffix(".flac"))
            chapters[-1].append(Utterance(key, key.partition("-")[0], tuple(words), clip))
    if not chapters:
        raise KikitoriError(f"{folder} has no SPEAKER/CHAPTER/*.trans.txt. Give the folder that holds {folder.name}/.")
    return chapters


def write_both_forms(chapters: Sequence[Sequence[Utterance]], out: Path) -> float:
    """Writes the folder of recordings `chapters`, and the data directory `utterances` over it. Returns the hours."""
    remove(out / "chapters")
    segments, total = [], 0.0
    for chapter in chapters:
        path = out / "chapters" / chapter[0].speaker / f"{chapter[0].key.rpartition('-')[0]}.wav"
        samples = [read_clip(utterance.clip, RATE) for utterance in chapter]
        write_audio(path, np.concatenate(samples), RATE)
        write_lines(path.with_suffix(".txt"), [" ".join(word for utterance in chapter for word in utterance.words)])
        times = (np.cumsum([0, *map(len, samples)]) / RATE).tolist()
        for u, start, end in zip(chapter, times, times[1:], strict=False):
            segments.append(Utterance(u.key, u.speaker, u.words, Clip.of_file(path)._replace(start=start, end=end)))
        total += times[-1]
    write_data_dir(out / "utterances", data_dir_of(segments))
    return total / 3600


def error_rate(train: Path, work: Path, flags: Sequence[str | Path]) -> float:
    words = ["run", "--train", train, "--work", work, "--config", BASELINE, *flags]
    if subprocess.run([sys.executable, "-m", "kikitori", *words], stdout=sys.stderr, check=False).returncode:
        raise KikitoriError(f"The run on {train} failed; see above.")
    return float((work / "exp" / "final" / "decode_test" / "wer").read_text(encoding="utf-8").split()[1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("root", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--every", type=int, default=1, metavar="N", help="take each Nth chapter; 5 gives an hour")
    parser.add_argument("--letters", action="store_true", help="use letters as phones, in place of the lexicon")
    arguments = parser.parse_args()
    root, out = arguments.root, arguments.out
    if arguments.every < 1:
        parser.error("--every must be at least 1")
    with command():
        test = [utterance for chapter in read_chapters(root / "dev-clean") for utterance in chapter]
        write_data_dir(out / "test", data_dir_of(test))
        hours = write_both_forms(read_chapters(root / "train-clean-5")[:: arguments.every], out)
        flags = ["--test", out / "test", "--lm", root / "lm" / "trigram.arpa.gz"]
        flags += [] if arguments.letters else ["--lexicon", root / "lm" / "lexicon.txt"]
        units = "letters" if arguments.letters else "lexicon"
        apart, whole = (error_rate(out / form, out / f"{form}_{units}", flags) for form in ("utterances", "chapters"))
        print(f"{hours:.1f} hours, {units}: WER {apart:.2f} from utterances, {whole:.2f} from chapters.")


if __name__ == "__main__":
    main()
