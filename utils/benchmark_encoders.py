#!/usr/bin/env python3
"""Compare front ends on one corpus: utils/benchmark_encoders.py OUT [--encoders NAME ...] -- FLAGS OF run.sh

Each front end gets a work directory under OUT, and all share the alignments of the cepstral run. With --whisper, that
model's own greedy decoding of the test sets is scored beside them. Rows that OUT/results.tsv has are not made again.
"""

import argparse
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from kikitori.base.errors import KikitoriError
from kikitori.config.settings import read_settings, write_settings
from kikitori.driver.console import command
from kikitori.driver.workdir import WorkDir
from kikitori.io.audio import FULL_SCALE, read_clip
from kikitori.io.datadir import read_data_dir
from kikitori.io.text import write_table
from kikitori.io.tsv import read_tsv, write_tsv
from kikitori.lang.lexicon import load_lexicon
from kikitori.lang.normaliser import Normaliser
from kikitori.score.errors import sum_counts
from kikitori.score.scoring import total_character_errors, utterance_errors
from kikitori.score.timed import closest_reference

CEPSTRA = "mfcc"
Row = dict[str, str]


def run(work: Path, flags: list[str], first: int, last: int) -> float:
    """Returns the processor time of the run and all its jobs, in minutes."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    stages = ["--work", str(work), "--stage", str(first), "--stop-stage", str(last)]
    if subprocess.run([sys.executable, "-m", "kikitori", "run", *flags, *stages], stdout=sys.stderr).returncode:
        raise KikitoriError("The run failed; see above.")
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return (after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime) / 60


def front_end(out: Path, encoder: str, flags: list[str]) -> Iterator[Row]:
    work, is_first = out / Path(encoder).name, encoder == CEPSTRA
    write_settings(work / "encoder.conf", {"features.encoder": "" if is_first else encoder}, "This row's front end.")
    flags = [*flags, "--config", str(work / "encoder.conf")]
    features = run(work, flags, 0, 2)
    if is_first:
        run(work, flags, 3, 4)
    for name in () if is_first else ("mono", "tri", "ali"):
        shutil.copytree(out / CEPSTRA / "exp" / name, work / "exp" / name, dirs_exist_ok=True)
    times = {"stages 0-2": f"{features:.1f}", "stages 5-12": f"{run(work, flags, 5, 12):.1f}"}
    for row in read_tsv(work / "exp" / "results.tsv"):
        if row["final"] == "yes":
            yield {
                "system": encoder,
                **{key: row[key] for key in ("set", "wer", "wer_low", "wer_high", "cer")},
                **times,
            }


def whisper_alone(work: WorkDir, name: str, flags: list[str]) -> Iterator[Row]:
    """Its text is read as a transcript is. A number counts as whichever way to say it is nearest to the reference."""
    import torch
    import transformers

    transformers.logging.set_verbosity_error()
    run(work.root, flags, 0, 1)
    if not (language := read_settings(work.run_config)["data.language"]):
        raise KikitoriError("Whisper must be told the language. Give --language among the flags of run.sh.")
    half = torch.cpu.get_capabilities().get("avx512_bf16")
    processor = transformers.WhisperProcessor.from_pretrained(name)
    model = transformers.WhisperForConditionalGeneration.from_pretrained(
        name, dtype=torch.bfloat16 if half else torch.float32, attn_implementation="eager" if half else None
    )
    normaliser = Normaliser.of(load_lexicon(work.lang))
    for test in work.read_sets().test:
        data = read_data_dir(work.data / test)
        heard = {}
        started = time.process_time()
        for utterance in data.utterances:
            samples = read_clip(utterance.clip, 16000) / FULL_SCALE
            spectra = processor(samples, sampling_rate=16000, return_tensors="pt").input_features.to(model.dtype)
            longest = min(20 + len(samples) // 1600, 400)  # it may repeat itself without end
            tokens = model.generate(spectra, language=language, task="transcribe", max_new_tokens=longest)
            text = processor.batch_decode(tokens, skip_special_tokens=True)[0]
            slots = [token.readings for token in normaliser.tokens(text.split()) if token.readings]
            heard[utterance.key] = closest_reference(slots, utterance.words)
        write_table(
            work.root.parent / f"{Path(name).name}_alone_{test}.txt", {k: " ".join(v) for k, v in heard.items()}
        )
        yield {
            "system": f"{name} alone",
            "set": test,
            "wer": f"{sum_counts(utterance_errors(data.transcripts, heard).values()).rate:.2f}",
            "cer": f"{total_character_errors(data.transcripts, heard).rate:.2f}",
            "stages 5-12": f"{(time.process_time() - started) / 60:.1f}",
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=Path, metavar="OUT")
    sizes = [f"openai/whisper-{size}" for size in ("tiny", "base", "small")]
    parser.add_argument("--encoders", nargs="*", default=sizes, metavar="NAME", help="default: three sizes of Whisper")
    parser.add_argument("--whisper", nargs="*", default=[], metavar="NAME")
    cut = sys.argv.index("--") if "--" in sys.argv else len(sys.argv)
    arguments, flags = parser.parse_args(sys.argv[1:cut]), sys.argv[cut + 1 :]
    with command():
        out, table = arguments.out.absolute(), arguments.out / "results.tsv"
        rows = read_tsv(table) if table.exists() else []
        # Whisper comes first, so that a missing language is refused before the trainings.
        wanted = {f"{name} alone": whisper_alone(WorkDir(out / "alone"), name, flags) for name in arguments.whisper}
        wanted |= {name: front_end(out, name, flags) for name in (CEPSTRA, *arguments.encoders)}
        for system, made in wanted.items():
            if system not in {row["system"] for row in rows}:
                write_tsv(table, rows := [*rows, *made])
        print(table.read_text(encoding="utf-8") + "Times are minutes of one core.")


if __name__ == "__main__":
    main()
