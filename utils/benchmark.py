#!/usr/bin/env python3
"""Time the baseline recipe against Kaldi's: utils/benchmark.py an4|librispeech [--corpora DIR] [--work DIR]

Times are also given in yardsticks, so that they compare across machines. The yardstick is the one-core time that
kaldi-native-fbank takes for default MFCCs, without dither, over AN4's training set in memory; the best of three.
Run it on a quiet machine, and twice if the kernels are not compiled yet.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from kikitori.base.errors import KikitoriError
from kikitori.base.paths import recipe_directory
from kikitori.driver.console import command
from kikitori.io.audio import read_clip
from kikitori.io.datadir import read_data_dir
from kikitori.io.text import read_rows

# Kaldi 5.5's standard scripts on the same data, with two jobs: total time in yardsticks, and wer_best.
KALDI = {"an4": (38.7, 6.08), "librispeech": (211.0, 23.73)}


def yardstick(scratch: Path) -> float:
    try:
        import kaldi_native_fbank
    except ImportError:
        raise KikitoriError("The yardstick needs a test package: pip install kaldi-native-fbank") from None
    if subprocess.run([sys.executable, recipe_directory() / "local" / "an4.py", scratch], check=False).returncode:
        raise KikitoriError("The yardstick needs AN4. Give --corpora, a folder that has an4/ in it.")
    audio = [read_clip(utterance.clip, 16000) for utterance in read_data_dir(scratch / "train").utterances]
    options = kaldi_native_fbank.MfccOptions()
    options.frame_opts.dither = 0

    def once() -> float:
        started = time.perf_counter()
        for samples in audio:
            mfcc = kaldi_native_fbank.OnlineMfcc(options)
            mfcc.accept_waveform(16000, samples)
            mfcc.input_finished()
            for frame in range(mfcc.num_frames_ready):
                mfcc.get_frame(frame)
        return time.perf_counter() - started

    return min(once() for _ in range(3))


def benchmark(corpus: str, work: Path) -> None:
    if (work / "exp").exists():
        raise KikitoriError(f"{work} has a run in it, so stages would be skipped. Give an empty --work.")
    flags = ["--corpus", corpus, "--config", "conf/baseline.conf", "--nj", "2", "--cmd", "run.py", "--work", str(work)]
    started = time.perf_counter()
    if subprocess.run([sys.executable, "-m", "kikitori", "run", *flags], stdout=sys.stderr, check=False).returncode:
        raise KikitoriError("The run failed; see above.")
    total = time.perf_counter() - started
    largest = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    with tempfile.TemporaryDirectory() as scratch:
        unit = yardstick(Path(scratch))

    stages = [row.fields for row in read_rows(work / "exp" / "times.tsv")][1:]
    print(f"\nYardstick: {unit:.2f} s\n\n{'stage':<14}{'seconds':>8}{'yardsticks':>12}")
    for name, seconds in [*((f"{number:>2} {name}", float(s)) for number, name, s in stages), ("whole run", total)]:
        print(f"{name:<14}{seconds:>8.1f}{seconds / unit:>12.2f}")
    kaldi_time, kaldi_wer = KALDI[corpus]
    best = next(read_rows(next((work / "exp" / "final").glob("decode_*/wer_best")))).fields[1]
    print(f"\nKaldi takes {kaldi_time:g} yardsticks: {kaldi_time * unit / total:.1f} times as long.")
    print(f"wer_best {best}% (Kaldi {kaldi_wer}%). Largest process {largest:.0f} MB.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("corpus", choices=KALDI)
    parser.add_argument("--corpora", help="the folder with an4/ and librispeech/ (default: $KIKITORI_CORPORA)")
    parser.add_argument("--work", type=Path, help="keep the run here (default: a temporary folder)")
    arguments = parser.parse_args()
    if arguments.corpora:
        os.environ["KIKITORI_CORPORA"] = arguments.corpora
    with command(), tempfile.TemporaryDirectory() as scratch:
        benchmark(arguments.corpus, arguments.work or Path(scratch))


if __name__ == "__main__":
    main()
