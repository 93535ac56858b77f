#!/usr/bin/env python3
"""Plant faults in transcripts, and measure what the aligner makes of them: utils/benchmark_faults.py WORK

WORK is a finished run. The utterances of its first test set serve as sentences. Its speakers are split into two halves,
of which the first served to choose the aligner's constants. Joined sentences are aligned as a bare stream of words.
"""

import argparse
import dataclasses
import itertools
import resource
import tempfile
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from kikitori.aligner.passes import align_dataset
from kikitori.aligner.results import AlignedUtterance
from kikitori.api.speech import prepare
from kikitori.api.system import System
from kikitori.augment.signals import coloured_noise
from kikitori.base.arrays import Array
from kikitori.driver.console import command
from kikitori.driver.workdir import WorkDir
from kikitori.features.spectrum import frame_seconds
from kikitori.io.audio import Clip, read_clip
from kikitori.io.datadir import Utterance, read_data_dir
from kikitori.io.problems import Problem
from kikitori.jobs.runner import InlineJobs
from kikitori.lang.lexicon import UNKNOWN_WORD_ID
from kikitori.lang.normaliser import usual_words
from kikitori.train.dataset import Dataset
from kikitori.train.keeping import kept

FAULTY = 0.1  # of the sentences are missing from the transcript, and as many were never spoken
NOISY = 0.2  # of the joints between sentences
NOISE_SECONDS = (1, 20)
NOISE_DECIBELS = (-20, -5)  # against the speech
WRONG_WORDS = 0.02  # are substituted, as many inserted, and as many dropped
CLOSE_SECONDS = 0.05  # for a boundary
REPORT_SECONDS, REPORT_WORDS = 1.0, 2  # by which the edges of a report may be off
VERSIONS = 3  # of each speaker's file, with other faults
PARTS = ("hour", "minutes", "long", "clean", "wrong", "words", "cost")


class Sentence(NamedTuple):
    speaker: str
    words: tuple[int, ...]
    samples: Array  # a whole number of frames


class Part(NamedTuple):
    sentence: Sentence
    fault: str = ""  # "untranscribed" or "unspoken"
    noise: Array = np.zeros(0, np.int16)  # before it


Script = list[Part]


class Bench:
    def __init__(self, model: Path, folder: Path, half: slice, noise: Path | None, scratch: Path) -> None:
        self.system = System(model)
        self.scratch = scratch
        self.random = np.random.default_rng(0)
        self.options = self.system.model.front_end.options
        self.rate = self.options.sample_rate
        self.shift = frame_seconds(self.options)
        self.hop = round(self.rate * self.shift)
        utterances = read_data_dir(folder).utterances
        speakers = sorted({u.speaker for u in utterances})[half]
        lexicon = self.system.lexicon
        texts = {u: usual_words(self.system.normaliser.tokens(u.words)) for u in utterances if u.speaker in speakers}
        if lexicon.from_letters:  # else words outside the lexicon stay unknown sound, which is the harder case
            lexicon = lexicon.with_entries(self.system.guesser.entries({w for words in texts.values() for w in words}))
        self.lexicon = lexicon.arrays
        self.sentences = [
            Sentence(u.speaker, tuple(lexicon.encode(words).tolist()), self._whole_frames(read_clip(u.clip, self.rate)))
            for u, words in texts.items()
        ]
        paths = sorted(path for path in noise.iterdir() if path.is_file()) if noise else []
        self.noises = [read_clip(Clip.of_file(path), self.rate) for path in paths]
        self.noises += [coloured_noise(20 * self.rate, self.rate, 1, self.random), self._music()]

    def _whole_frames(self, samples: Array) -> Array:
        return np.asarray(np.clip(samples[: len(samples) // self.hop * self.hop], -32768, 32767), np.int16)

    def _music(self) -> Array:
        seconds = np.arange(self.rate // 3) / self.rate
        pitches = 110 * 2 ** (self.random.integers(24, size=(60, 1, 1)) / 12) * np.arange(2, 9)[:, None]
        return np.asarray((np.sin(np.pi * pitches * seconds).sum(axis=1) * np.exp(-3 * seconds)).ravel())

    def with_faults(self, sentences: Iterable[Sentence]) -> Script:
        sentences, script = list(sentences), []
        faults = ["untranscribed", "unspoken"] * int(FAULTY * len(sentences) + self.random.random())
        for sentence, fault in zip(
            sentences, self.random.permutation(faults + [""] * (len(sentences) - len(faults))), strict=True
        ):
            script.append(Part(sentence, str(fault)))
            if self.random.random() < NOISY:
                noise = self.noises[self.random.integers(len(self.noises))]
                noise = np.resize(
                    np.roll(noise, self.random.integers(len(noise))),
                    int(self.rate * self.random.uniform(*NOISE_SECONDS)),
                )
                gain = 10 ** (self.random.uniform(*NOISE_DECIBELS) / 20) * sentence.samples.std() / noise.std()
                script[-1] = script[-1]._replace(noise=self._whole_frames(gain * noise))
        return script

    def lasting(self, minutes: float) -> list[Sentence]:
        """The sentences are used again, in another order for each speaker, if they do not last so long."""
        chosen: list[Sentence] = []
        while True:
            for _, group in itertools.groupby(self.sentences, lambda sentence: sentence.speaker):
                sentences = list(group)
                chosen += [sentences[i] for i in self.random.permutation(len(sentences))]
                if sum(len(sentence.samples) for sentence in chosen) >= 60 * minutes * self.rate:
                    return chosen

    def prepared(self, scripts: Sequence[Script], by_speaker: bool = False) -> Dataset:
        folder, speech = Path(tempfile.mkdtemp(dir=self.scratch)), []
        for number, script in enumerate(scripts):
            with soundfile.SoundFile(path := folder / f"{number}.wav", "w", self.rate, 1) as file:
                for part in script:
                    file.write(part.noise)
                    file.write(part.sentence.samples[: 0 if part.fault == "unspoken" else None])
            key = f"{number:08d}"  # `prepare` numbers the items as their ids sort
            speech.append(Utterance(key, script[0].sentence.speaker if by_speaker else key, (), Clip.of_file(path)))
        data = prepare(speech, self.options, InlineJobs(), folder, decoding=False).data
        for path in folder.glob("*.wav"):
            path.unlink()
        return with_words(data, [transcript_of(script) for script in scripts])

    def align(self, data: Dataset) -> list[AlignedUtterance]:
        with tempfile.TemporaryDirectory(dir=self.scratch) as folder:
            found = align_dataset(data, self.system.model, self.lexicon, InlineJobs(), Path(folder))
        kept.forget()
        return [found[key] for key in sorted(found)]


def transcript_of(script: Script) -> list[int]:
    return [word for part in script if part.fault != "untranscribed" for word in part.sentence.words]


def with_words(data: Dataset, words: Sequence[Sequence[int]]) -> Dataset:
    return data.subset(item._replace(words=tuple(words[int(item.key)])) for item in data.items)


def without_faults(script: Script) -> Script:
    return [Part(part.sentence) for part in script]


def boundaries(alignment: AlignedUtterance) -> Array:
    return np.array([(w.first, w.end) if w else (np.nan, np.nan) for w in alignment.words]).reshape(-1, 2)


def compare(bench: Bench, script: Script, faulty: AlignedUtterance, clean: AlignedUtterance) -> Counter[str]:
    """A run of sentences with the same fault is one fault."""
    counts: Counter[str] = Counter()
    found, expected = boundaries(faulty), boundaries(clean)
    faults: list[Problem] = []
    frame = word = clean_frame = clean_word = 0
    for before, part in zip([None, *script], script, strict=False):
        frame += len(part.noise) // bench.hop
        frames = len(part.sentence.samples) // bench.hop
        words = len(part.sentence.words)
        due = expected[clean_word : clean_word + words] + frame - clean_frame
        given = found[word : word + words]
        if not part.fault:
            counts["boundaries"] += due.size
            counts["close"] += int(np.sum(np.abs(given - due) * bench.shift <= CLOSE_SECONDS + 1e-6))
            counts["dropped"] += int(np.isnan(given[:, 0]).sum())
        elif part.fault == "unspoken":
            counts["unspoken words"] += words
            counts["given times"] += int(np.isfinite(given[:, 0]).sum())
            faults.append(Problem("unspoken", frame * bench.shift, frame * bench.shift, "", word, word + words))
        elif np.isfinite(due).any():
            start, end = bench.shift * np.nanmin(due), bench.shift * np.nanmax(due)
            faults.append(Problem("untranscribed", start, end, "", word, word))
        if before and before.fault == part.fault != "" and len(faults) > 1:
            last = faults.pop()
            faults[-1] = dataclasses.replace(faults[-1], end=last.end, end_word=last.end_word)
        frame, word = frame + frames * (part.fault != "unspoken"), word + words * (part.fault != "untranscribed")
        clean_frame, clean_word = clean_frame + frames, clean_word + words
    for fault in faults:
        counts[fault.kind] += 1
        counts[f"{fault.kind} reported"] += is_reported(fault, faulty.problems)
    counts["false"] += sum(not any(overlap(problem, fault) for fault in faults) for problem in faulty.problems)
    return counts


def overlap(a: Problem, b: Problem) -> bool:
    if "untranscribed" in (a.kind, b.kind) and "unspoken" not in (a.kind, b.kind):
        return a.start < b.end and b.start < a.end
    return "untranscribed" not in (a.kind, b.kind) and a.first_word < b.end_word and b.first_word < a.end_word


def is_reported(fault: Problem, problems: Sequence[Problem]) -> bool:
    reports = [problem for problem in problems if problem.kind == fault.kind and overlap(problem, fault)]
    if not reports:
        return False
    late, early = reports[0].start - fault.start, fault.end - reports[-1].end
    if fault.kind == "untranscribed":
        return max(abs(late), abs(early)) <= REPORT_SECONDS + 1e-6
    words = max(abs(reports[0].first_word - fault.first_word), abs(reports[-1].end_word - fault.end_word))
    return words <= REPORT_WORDS and max(late, early) <= REPORT_SECONDS + 1e-6


def fault_figures(
    bench: Bench, scripts: Sequence[Script], faulty: list[AlignedUtterance], clean: list[AlignedUtterance]
) -> str:
    n = sum((compare(bench, *case) for case in zip(scripts, faulty, clean, strict=True)), Counter[str]())
    return (
        f"{n['close'] / n['boundaries']:.1%} of {n['boundaries']:,} boundaries within 50 ms; "
        f"{n['dropped']} spoken words dropped, "
        f"{n['given times']} of {n['unspoken words']:,} unspoken ones given times.\n  Reported: "
        f"{n['untranscribed reported']} of {n['untranscribed']} untranscribed, "
        f"{n['unspoken reported']} of {n['unspoken']} unspoken; "
        f"{n['false']} other reports, and {sum(len(alignment.problems) for alignment in clean)} without the faults."
    )


def scripts_of(bench: Bench, part: str) -> list[Script]:
    if part == "hour":
        return [bench.with_faults(bench.lasting(60))]
    if part == "minutes":
        speakers = [list(group) for _, group in itertools.groupby(bench.sentences, lambda sentence: sentence.speaker)]
        return [bench.with_faults(sentences) for sentences in speakers for _ in range(VERSIONS)]
    sentences = bench.lasting(12)  # a sixth of them is two minutes, or a page
    orders = [
        ("untranscribed", "", "unspoken", "", "", "untranscribed"),
        ("unspoken", "", "", "untranscribed", "", "unspoken"),
    ]
    return [
        [Part(sentence, order[6 * i // len(sentences)]) for i, sentence in enumerate(sentences)] for order in orders
    ]


def report_figures(found: Sequence[AlignedUtterance]) -> str:
    words = [word for alignment in found for word in alignment.words]
    kinds = Counter(kind for alignment in found for kind in {problem.kind for problem in alignment.problems})
    return (
        f"{sum(bool(alignment.problems) for alignment in found)} of {len(found)} utterances get a report "
        f"({', '.join(f'{count} {kind}' for kind, count in sorted(kinds.items())) or 'of no kind'}), "
        f"{sum(not any(alignment.words) for alignment in found)} get no times; "
        f"{words.count(None)} of {len(words):,} words are dropped."
    )


def planted(transcripts: Sequence[Sequence[int]], random: np.random.Generator) -> Iterator[list[tuple[int, int, str]]]:
    """For each word of the new transcripts: its id, the index of the true word or -1, and what is wrong with it."""
    pool = [word for words in transcripts for word in words if word != UNKNOWN_WORD_ID]
    for words in transcripts:
        rows, after = [], ""
        for index, word in enumerate(words):
            draw, other = int(random.random() / WRONG_WORDS), int(random.choice(pool))
            if draw == 0 and other != word:
                rows.append((other, -1, "substituted"))
            elif draw == 1 and other != word:
                rows += [(other, -1, "inserted"), (word, index, after)]
            elif draw == 2 and rows and index + 1 < len(words):
                after = "dropped"  # the mark goes on the next word
                continue
            else:
                rows.append((word, index, after))
            after = ""
        yield rows


def judged(rows: list[tuple[int, int, str]], found: AlignedUtterance, clean: AlignedUtterance, shift: float) -> Array:
    """Is each word right, with both its ends within 100 ms of where the true transcript puts them?"""
    true = np.array([index for _, index, _ in rows])
    return np.asarray((true >= 0) & (np.abs(boundaries(found) - boundaries(clean)[true]).max(axis=1) * shift <= 0.1001))


def print_word_figures(bench: Bench, data: Dataset, clean: list[AlignedUtterance]) -> None:
    rights, values, errors = [], [], []
    for _ in range(3):
        transcripts = list(planted([sentence.words for sentence in bench.sentences], bench.random))
        found = bench.align(with_words(data, [[row[0] for row in rows] for rows in transcripts]))
        for rows, alignment, plain in zip(transcripts, found, clean, strict=True):
            timed = np.array([word is not None for word in alignment.words])
            confidence = np.array([word.confidence if word else 0 for word in alignment.words])
            rights += judged(rows, alignment, plain, bench.shift)[timed].tolist()
            values += confidence[timed].tolist()
            for i, (_, _, kind) in enumerate(rows):
                reported = any(p.kind == "untranscribed" and p.first_word == i for p in alignment.problems)
                if kind:
                    errors.append(
                        (kind, confidence[i] if kind != "dropped" else confidence[i - 1 : i + 1].min() * (not reported))
                    )
    alarms = [word.confidence if word else 0 for alignment in clean for word in alignment.words]
    print("Wrong words found by a confidence below a threshold; a dropped word by its neighbours', or by a report:")
    for threshold in (0.2, 0.5, 0.8, 0.9):
        shares = (
            f"{np.mean([value < threshold for error, value in errors if error == kind]):.0%} of {count} {kind}"
            for kind, count in sorted(Counter(kind for kind, _ in errors).items())
        )
        print(f"  {threshold}: {', '.join(shares)}; {np.mean(np.less(alarms, threshold)):.1%} of true transcripts")
    print("Confidence, words, their mean confidence, and the share that is right and in its place:")
    edges = (0, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97, 1)
    bins = np.digitize(values, edges[1:-1])
    for i in np.unique(bins):
        bin_values, bin_rights = np.array(values)[bins == i], np.array(rights)[bins == i]
        print(
            f"  {edges[i]:.2f}-{edges[i + 1]:.2f} {len(bin_values):6} {bin_values.mean():.3f} {bin_rights.mean():.3f}"
        )


def wrong_transcripts(words: list[int]) -> dict[str, list[int]]:
    """Backwards, a text has the same words and is nowhere in the audio."""
    wrong = words[::-1]
    half = len(words) // 2
    tenth = len(words) // 10
    return {
        "right": words,
        "wrong": wrong,
        "wrong in its first half": wrong[:half] + words[half:],
        "wrong in its second half": words[:half] + wrong[half:],
        "five times too long": 2 * wrong + words + 2 * wrong,
        "only a tenth": words[half : half + tenth],
    }


def print_costs(bench: Bench, minutes: float) -> None:
    bench.random = np.random.default_rng(0)
    script = [Part(sentence) for sentence in bench.lasting(minutes)]
    started = time.process_time()
    data = bench.prepared([script])
    print(f"One file of {60 * data.hours:.0f} minutes; its features take {time.process_time() - started:.0f} s of CPU.")
    for name, words in wrong_transcripts(transcript_of(script)).items():
        started = time.process_time()
        (alignment,) = bench.align(with_words(data, [words]))
        seconds = time.process_time() - started
        timed = len(words) - alignment.words.count(None)
        print(f"  {name}: {seconds:.1f} s; {timed:,} of {len(words):,} words timed; {len(alignment.problems)} reports.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("work", type=Path)
    parser.add_argument("--model", default="final", help="a folder in WORK/exp, or english")
    parser.add_argument("--data", type=Path, help="a data directory in place of the test set")
    parser.add_argument("--half", choices=("first", "second", "both"), default="second", help="of the speakers")
    parser.add_argument("--noise", type=Path, help="a folder of recordings, used besides made noise and music")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--minutes", type=float, default=60, help="of the recording in the part `cost`")
    arguments = parser.parse_args()
    work = WorkDir(arguments.work)
    half = {"first": slice(0, None, 2), "second": slice(1, None, 2), "both": slice(None)}[arguments.half]
    with command(), tempfile.TemporaryDirectory() as scratch:
        folder = arguments.data or work.data / work.read_sets().test[0]
        model = Path("english") if arguments.model == "english" else work.exp / arguments.model
        bench = Bench(model, folder, half, arguments.noise, Path(scratch))
        names = {"hour": "An hour in one file", "minutes": "A file for each speaker", "long": "Faults of two minutes"}
        for part in (part for part in PARTS[:3] if part in arguments.parts):
            bench.random = np.random.default_rng(PARTS.index(part))
            scripts, started = scripts_of(bench, part), time.process_time()
            faulty = bench.align(data := bench.prepared(scripts))
            seconds, peak = time.process_time() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            step = VERSIONS if part == "minutes" else 1
            clean = bench.align(bench.prepared([without_faults(script) for script in scripts[::step]]))
            clean = [alignment for alignment in clean for _ in range(step)]
            print(f"{names[part]}: {fault_figures(bench, scripts, faulty, clean)}")
            print(f"  {60 * data.hours:.0f} minutes in {seconds:.0f} s of CPU; the peak so far is {peak:.0f} MiB.")
        if set(arguments.parts) & {"clean", "wrong", "words"}:
            bench.random, started = np.random.default_rng(0), time.process_time()
            clean = bench.align(
                data := bench.prepared([[Part(sentence)] for sentence in bench.sentences], by_speaker=True)
            )
            print(f"True transcripts: {report_figures(clean)}")
            print(f"  {60 * data.hours:.0f} minutes in {time.process_time() - started:.0f} s of CPU.")
        if "wrong" in arguments.parts:
            words = [sentence.words for sentence in bench.sentences]
            others = words[len(words) // 2 :] + words[: len(words) // 2]
            print(f"Another utterance's transcript, for all: {report_figures(bench.align(with_words(data, others)))}")
            some = [others[i] if i % 4 == 0 else true for i, true in enumerate(words)]
            print(f"  For every fourth: {report_figures(bench.align(with_words(data, some))[::4])}")
        if "words" in arguments.parts:
            print_word_figures(bench, data, clean)
        if "cost" in arguments.parts:
            print_costs(bench, arguments.minutes)


if __name__ == "__main__":
    main()
