#!/usr/bin/env python3
"""Aligning with `english` from times that are only hints, against a plain transcript of the same speech.

timit: each speaker's sentences are joined, and their cues are shifted, jittered or stretched.
whisper: each speaker's utterances of a Kaldi data directory are joined, and Whisper's own JSON is aligned.
"""

import argparse
import json
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import soundfile
from rapidfuzz.distance import Levenshtein

import kikitori
from kikitori.base.arrays import Array
from kikitori.io.alignments import read_alignments
from kikitori.io.annotations import Interval, Tier, annotation_bytes
from kikitori.io.audio import FULL_SCALE, Clip, read_clip
from kikitori.io.datadir import read_data_dir

RATE = 16000
RANDOM = np.random.default_rng(0)
CHANGES: dict[str, Callable[[float], float]] = {
    "exact": lambda time: time,
    "0.25 s late": lambda time: time + 0.25,
    "1 s early": lambda time: time - 1,
    "3 s late": lambda time: time + 3,
    "3 s early": lambda time: time - 3,
    "jittered by 0.5 s": lambda time: time + RANDOM.uniform(-0.5, 0.5),
    "stretched by 25/23.976": lambda time: time * 25 / 23.976,
}


def aligned(folder: Path, suffix: str, texts: dict[str, bytes]) -> dict[str, list[Interval]]:
    for name, text in texts.items():
        (folder / f"{name}.{suffix}").write_bytes(text)
    words = defaultdict(set)
    for row in kikitori.load("english").align_files(folder):
        if row["phone"]:
            words[str(row["recording"])].add(
                Interval(float(row["word_start"] or 0), float(row["word_end"] or 0), str(row["word"]))
            )
    for name in texts:
        (folder / f"{name}.{suffix}").unlink()
    return {name: sorted(words[name]) for name in texts}


def pairs(truth: Sequence[Interval], found: Sequence[Interval]) -> list[tuple[int, int]]:
    """The indices of the words that are the same."""
    said, heard = ([word.text.strip('.,;:!?"').lower() for word in side] for side in (truth, found))
    blocks = Levenshtein.opcodes(said, heard).as_matching_blocks()
    return [(block.a + n, block.b + n) for block in blocks for n in range(block.size)]


def errors(truth: dict[str, list[Interval]], found: dict[str, list[Interval]]) -> np.typing.NDArray[np.float64]:
    """(words, 2), in milliseconds."""
    both = [(truth[name][a][:2], found[name][b][:2]) for name in truth for a, b in pairs(truth[name], found[name])]
    return np.asarray(1000 * np.abs(np.diff(both, axis=1)[:, 0]))


def timit(corpus: Path, out: Path) -> None:
    sentences: dict[str, list[list[Interval]]] = defaultdict(list)
    clips: dict[str, list[Array]] = defaultdict(list)
    for name, words in read_alignments(corpus).items():
        speaker = name.partition("/")[0]
        offset = sum(map(len, clips[speaker])) / RATE
        sentences[speaker].append([Interval(offset + word.start, offset + word.end, word.text) for word in words])
        audio = next(path for path in corpus.glob(f"{name}.*") if path.suffix in (".wav", ".flac"))
        clips[speaker].append(read_clip(Clip.of_file(audio), RATE) / FULL_SCALE)
    for speaker, parts in clips.items():
        soundfile.write(out / f"{speaker}.wav", np.concatenate(parts), RATE)
    truth = {speaker: [word for words in lines for word in words] for speaker, lines in sentences.items()}
    said = {speaker: [" ".join(word.text for word in words) for words in lines] for speaker, lines in sentences.items()}
    results = {
        "plain transcript": aligned(out, "txt", {name: "\n".join(lines).encode() for name, lines in said.items()})
    }
    for label, change in CHANGES.items():
        files = {}
        for speaker, lines in sentences.items():
            spans = np.sort(np.maximum([(change(words[0].start), change(words[-1].end)) for words in lines], 0))
            cues = [
                Interval(start, end, text) for (start, end), text in zip(spans.tolist(), said[speaker], strict=True)
            ]
            files[speaker] = annotation_bytes("srt", [Tier("", cues)], 0)
        results[label] = aligned(out, "srt", files)
    for label, found in results.items():
        missed = errors(truth, found)
        print(f"{label}: mean error {missed.mean():.1f} ms, {len(missed)} of {sum(map(len, truth.values()))} words")


def whisper(data: Path, out: Path) -> None:
    from transformers import pipeline

    by_speaker = defaultdict(list)
    for utterance in read_data_dir(data).utterances:
        by_speaker[utterance.speaker].append(utterance)
    recognise, files = pipeline("automatic-speech-recognition", "openai/whisper-base"), {}
    for speaker, utterances in by_speaker.items():
        samples = np.concatenate([read_clip(utterance.clip, RATE) for utterance in utterances]) / FULL_SCALE
        soundfile.write(out / f"{speaker}.wav", samples, RATE)
        if not (kept := out / f".{speaker}.json").exists():
            settings = {"language": "en", "num_beams": 1}
            chunks = recognise(samples, return_timestamps=True, generate_kwargs=settings)["chunks"]
            segments = [
                {"start": c["timestamp"][0], "end": c["timestamp"][1] or len(samples) / RATE, "text": c["text"]}
                for c in chunks
            ]
            kept.write_text(json.dumps({"segments": segments}))
        files[speaker] = kept.read_bytes()
    said = {name: "\n".join(" ".join(u.words) for u in utterances).encode() for name, utterances in by_speaker.items()}
    truth, found = aligned(out, "txt", said), aligned(out, "json", files)
    written = {
        name: [Interval(0, 0, word) for segment in json.loads(text)["segments"] for word in segment["text"].split()]
        for name, text in files.items()
    }
    right = sum(len(pairs(truth[name], written[name])) for name in truth)
    near = (errors(truth, found).max(axis=1) <= 50).sum()
    print(f"Of {right} words that Whisper got right, {100 * near / right:.1f}% have both ends within 50 ms.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=("timit", "whisper"))
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path, help="a folder for the joined recordings")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    (timit if arguments.kind == "timit" else whisper)(arguments.data, arguments.out)
