#!/usr/bin/env python3
"""How well `kikitori align any` does in languages that it has never heard.

    utils/benchmark_languages.py words VOXANGELES
    utils/benchmark_languages.py sentences DATA [--reference MODEL]

VOXANGELES has a folder for each language, with recordings and their transcripts, and two tables of phones with the
columns recording, phone, start and end: phones.tsv, the audited times, and mfa.tsv, those of the Montreal Forced
Aligner. DATA is a Kaldi data directory with correct transcripts, and MODEL one that was trained on its language.
"""

import argparse
import dataclasses
import json
import os
import random
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import kikitori
from kikitori.base.arrays import Array
from kikitori.driver.console import command
from kikitori.io.audio import probe
from kikitori.io.datadir import Utterance, data_dir_of, read_data_dir, write_data_dir
from kikitori.io.tsv import read_tsv

FAR = 50  # ms
Results = Mapping[str, Mapping[str, Any]]  # by utterance, as in the JSON that `align` writes


def align(model: str, data: Path, by: str = "id") -> Results:
    with tempfile.TemporaryDirectory() as out:
        line = [sys.executable, "-m", "kikitori", "align", model, str(data), out, "--format=json", "--nj=1"]
        subprocess.run(line, stderr=subprocess.DEVNULL, check=False)
        files = [json.loads(path.read_bytes()) for path in Path(out).rglob("*.json")]
    return {utterance[by]: utterance for file in files for utterance in file["utterances"]}


def times(spans: Sequence[Mapping[str, Any]]) -> Array:
    return 1000 * np.array([(float(span["start"]), float(span["end"])) for span in spans]).reshape(-1, 2)


def phone_table(path: Path) -> dict[str, list[dict[str, str]]]:
    table = defaultdict(list)
    for row in read_tsv(path):
        table[row["recording"]].append(row)
    return table


def print_words(name: str, found: Results, root: Path) -> None:
    """A word counts toward the errors only if it has as many phones as the reference."""
    true, theirs = phone_table(root / "phones.tsv"), phone_table(root / "mfa.tsv")
    paired = [key for key, result in found.items() if len(result["phones"]) == len(true[key])]
    errors = {key: np.abs(times(found[key]["phones"]) - times(true[key])) for key in paired}
    mfa = {key: np.abs(times(theirs[key]) - times(true[key])) for key in paired if len(theirs[key]) == len(true[key])}

    def mean(of: Mapping[str, Array], language: str = "") -> float:
        return float(np.concatenate([values for key, values in of.items() if key.startswith(language)]).mean())

    languages = {key.partition("/")[0] for key in found}
    wins = sum(mean(errors, language) < mean(mfa, language) for language in languages)
    starts, ends = np.mean([(values[0, 0], values[-1, 1]) for values in errors.values()], axis=0)
    is_far = np.concatenate(list(errors.values())).max(axis=1) > FAR
    doubted = np.argsort([phone["confidence"] for key in paired for phone in found[key]["phones"]])[: len(is_far) // 10]
    timed, reported = (sum(bool(result[part]) for result in found.values()) for part in ("words", "problems"))
    print(f"{name}: {len(found)} words, {timed} with times, {len(paired)} with the same phones, {reported} reported.")
    print(f"  Mean error {mean(errors):.1f} ms; of word starts {starts:.1f}, and of word ends {ends:.1f}.")
    print(f"  MFA has {mean(mfa):.1f} ms, and is beaten in {wins} of {len(languages)} languages.")
    caught = 100 * is_far[doubted].sum() / is_far.sum()
    print(f"  {100 * is_far.mean():.1f}% of phones are over {FAR} ms off; the least sure tenth has {caught:.0f}%.")


def words(root: Path, model: str) -> None:
    """The constants were chosen on the first half of the languages."""
    languages = sorted(path for path in root.iterdir() if path.is_dir())
    recogniser = kikitori.load(model)
    both: dict[str, Mapping[str, Any]] = {}
    alone = {}
    for name, half in (("First half", languages[0::2]), ("Second half", languages[1::2])):
        found = {
            f"{folder.name}/{Path(recording).stem}": result
            for folder in half
            for recording, result in align(model, folder, "recording").items()
        }
        print_words(name, found, root)
        both |= found
    print_words("All", both, root)
    for key in sorted(both)[::2]:
        text = (root / f"{key}.txt").read_text("utf-8")
        alone[key] = dataclasses.asdict(recogniser.align(root / f"{key}.flac", text))
    print_words("Every second word, alone in its call", alone, root)


def print_sentences(name: str, model: str, utterances: Sequence[Utterance], reference: Results) -> None:
    with tempfile.TemporaryDirectory() as data:
        write_data_dir(Path(data), data_dir_of(utterances))
        started = sum(os.times()[2:4])
        found = align(model, Path(data))
    speed = sum(result["duration"] for result in found.values()) / (sum(os.times()[2:4]) - started)
    timed, reported = (sum(bool(result[part]) for result in found.values()) for part in ("words", "problems"))
    print(f"{name}: {len(utterances)} sentences, {timed} with times, {reported} reported; {speed:.0f} times real time.")
    if reference:
        pairs = [(times(result["words"]), times(reference[key]["words"])) for key, result in found.items()]
        near = sum((np.abs(ours - true) <= FAR).sum() for ours, true in pairs if len(ours) == len(true))
        print(f"  {100 * near / sum(true.size for _, true in pairs):.1f}% of word boundaries are within {FAR} ms.")


def sentences(data: Path, model: str, reference_model: str | None) -> None:
    utterances = read_data_dir(data).utterances
    reference = align(reference_model, data) if reference_model else {}
    print_sentences("All", model, utterances, reference)
    seconds = sum((u.clip.end or probe(u.clip).seconds) - u.clip.start for u in utterances)
    print_sentences("Two minutes", model, utterances[:: max(1, int(seconds / 120))], reference)
    texts = random.Random(0).sample([utterance.words for utterance in utterances], len(utterances))
    wrong = [dataclasses.replace(u, words=text) for u, text in zip(utterances, texts, strict=True) if text != u.words]
    print_sentences("Transcripts shuffled", model, wrong, {})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("kind", choices=("words", "sentences"))
    parser.add_argument("data", type=Path)
    parser.add_argument("--model", default="any")
    parser.add_argument("--reference", metavar="MODEL")
    arguments = parser.parse_args()
    with command():
        if arguments.kind == "words":
            words(arguments.data, arguments.model)
        else:
            sentences(arguments.data, arguments.model, arguments.reference)


if __name__ == "__main__":
    main()
