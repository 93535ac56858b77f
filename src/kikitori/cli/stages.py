"""What each stage reads and writes. The driver knows no more about a stage than this."""

import glob
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from kikitori.cli.workdir import WorkDir
from kikitori.errors import KikitoriError

ASKED_VARIABLE = "KIKITORI_ASKED"  # not empty for the stage that --stage names
ATTEMPT_VARIABLE = "KIKITORI_ATTEMPT"  # tells a stage script which checkpoints are its own


@dataclass(frozen=True)
class StageSpec:
    """Paths are relative to the work directory. {train}, {test} and {set} stand for the sets of stage 1,
    and {source} for those of stage 0.

    A path with * may match nothing. Any other must exist: an input before the stage, an output after it.
    """

    number: int
    name: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    options: tuple[str, ...]  # sections, or single keys


def features_of(name: str) -> tuple[str, ...]:
    files = ("feats.scp", "cmvn.scp", "utt2num_frames", "features.json", "feats/*.ark")
    return tuple(f"data/{name}/{file}" for file in files)


def _labels(name: str) -> tuple[str, ...]:
    return tuple(f"data/{name}/{level}2*" for level in ("utt", "spk", "span"))


def _model(name: str) -> tuple[str, ...]:
    return f"exp/{name}/model.json", f"exp/{name}/model.npz"


def _lexicon(folder: str) -> tuple[str, ...]:
    return f"{folder}/lexicon.txt", f"{folder}/lexicon.json"


_AUDIO = tuple(f"data/{{set}}/{name}" for name in ("wav.scp", "segments*", "utt2spk", "utt2dur", "utt2sample_rate"))
_SOURCES = tuple(name.replace("{set}", "{source}") for name in (*_AUDIO, "data/{set}/text"))
_TRAINING = ("data/{train}/text", "data/{train}/utt2spk", *features_of("{train}"))
_QUESTIONS, _LM = "data/lang/questions.txt", "data/lang/lm.arpa"
_ALIGNMENTS = ("exp/ali/ali.scp", "exp/ali/ali.*.ark", "exp/ali/factors.*")
_ALI_LEXICON = _lexicon("exp/ali")
ALIGNED_TRAINING = (*_TRAINING, *_ALIGNMENTS, *_ALI_LEXICON, _QUESTIONS)
_REFINED = (*ALIGNED_TRAINING, *_model("merged"), "exp/sat/model.*", "exp/mmi/model.*")

STAGES = (
    StageSpec(
        0,
        "prepare",
        (),
        ("data/sources.json", *_SOURCES, *_lexicon("data/lang"), _LM, _QUESTIONS),
        ("data", "language", "train.states", "features.frame_length_ms", "features.frame_shift_ms"),
    ),
    StageSpec(
        1,
        "augment",
        ("data/sources.json", *_SOURCES, *_labels("{source}")),
        ("data/sets.json", *_AUDIO, "data/{set}/text"),
        ("augment", "data.corpus"),
    ),
    StageSpec(2, "features", _AUDIO, features_of("{set}"), ("features",)),
    StageSpec(
        3,
        "bootstrap",
        (*_TRAINING, *_lexicon("data/lang"), _QUESTIONS),
        (*_model("mono"), *_model("tri")),
        ("train", "mono", "tri"),
    ),
    StageSpec(
        4,
        "align",
        (*_TRAINING, *_labels("{train}"), "data/{train}/mixed.*", *_lexicon("data/lang"), *_model("tri")),
        (*_ALIGNMENTS, *_model("ali"), *_ALI_LEXICON, "exp/ali/utt2*", "exp/ali/spk2*"),
        ("train", "align", "factors"),
    ),
    StageSpec(
        5,
        "tree",
        (*_TRAINING, *_ALIGNMENTS, *_model("ali"), *_ALI_LEXICON, _QUESTIONS),
        _model("tree"),
        ("train", "lda", "tree"),
    ),
    StageSpec(
        6, "merge", (*_TRAINING, *_ALIGNMENTS, *_ALI_LEXICON, *_model("tree")), _model("merged"), ("train", "merged")
    ),
    StageSpec(
        7,
        "refine",
        (*_TRAINING, *_ALIGNMENTS, *_ALI_LEXICON, *_model("merged"), _QUESTIONS),
        ("exp/sat/model.*", "exp/mmi/model.*"),
        ("train", "tree", "sat", "mmi"),
    ),
    StageSpec(
        8,
        "ensemble",
        (*_REFINED, *_labels("{train}"), "exp/ali/utt2*", "exp/ali/spk2*", "exp/sat/trans.*"),
        ("exp/ensemble/*.json", "exp/ensemble/*.npz", "exp/ensemble/*/model.*"),
        ("train", "tree", "sat", "mmi", "ensemble"),
    ),
    StageSpec(
        9,
        "adapt",
        (*_REFINED, *_model("tri"), "data/{train}/wav.scp", "data/{test}/room.*"),
        ("exp/room_*/model.*", "exp/units/*.npz", "exp/vocabulary/model.*"),
        ("train", "lda", "tree", "merged", "sat", "mmi", "room", "units", "vocabulary", "data.corpus"),
    ),
    StageSpec(
        10,
        "decode",
        (
            *(*features_of("{test}"), "data/{test}/utt2spk", "data/{train}/text", *_ALI_LEXICON, _LM),
            *("exp/*/model.*", "exp/ensemble/*/model.*", "exp/room_*/room.json", "exp/vocabulary/lexicon.*"),
        ),
        ("exp/final/decode_{test}/hyp.txt", "exp/*/decode_{test}/words.txt", "exp/ensemble/*/decode_{test}/hyp.txt"),
        ("decode", "room.response"),
    ),
    StageSpec(
        11,
        "rover",
        (
            *("data/{test}/feats.scp", "exp/ensemble/*.json", "exp/ensemble/*.npz"),
            *(f"exp/{system}/decode_{{test}}/nbest*" for system in ("*", "ensemble/*")),
        ),
        ("exp/rover/decode_{test}/hyp.*", "exp/selected/decode_{test}/hyp.*"),
        ("rover", "score", "decode.final"),
    ),
    StageSpec(
        12,
        "score",
        (
            *("data/{test}/text", "data/{test}/utt2spk", *_labels("{test}"), "exp/final/decode_{test}/hyp.txt"),
            *(
                "exp/*/decode_{test}/**/hyp*.txt",
                "exp/*/decode_{test}/**/lat.*.npz",
                "exp/ensemble/*/decode_{test}/hyp.txt",
            ),
        ),
        ("exp/final/decode_{test}/wer", "exp/*/decode_{test}/wer", "exp/RESULTS", "exp/results.tsv", "exp/report.html"),
        ("score", "decode.mbr", "decode.min_confidence", "decode.final"),
    ),
)


def spec_of(number: int) -> StageSpec:
    return next(spec for spec in STAGES if spec.number == number)


def for_sets(work: WorkDir, patterns: Iterable[str]) -> list[tuple[str, bool]]:
    """Each pattern for each set that it names, and whether it is a glob. A missing list of sets stands in for them."""
    groups: dict[str, list[str]] = {}
    if (work.data / "sources.json").exists():
        sources = work.read_sets("sources")
        groups["{source}"] = [sources.train, *sources.test]
    if (work.data / "sets.json").exists():
        sets = work.read_sets()
        groups |= {"{train}": [sets.train], "{test}": sets.test, "{set}": [sets.train, *sets.test]}
    filled = []
    for pattern in patterns:
        mark, is_glob = next(iter(re.findall(r"\{\w+\}", pattern)), ""), "*" in pattern
        if not mark:
            filled.append((pattern, is_glob))
        elif mark in groups:
            filled += [
                (pattern.replace(mark, glob.escape(name) if is_glob else name), is_glob) for name in groups[mark]
            ]
        else:
            filled.append(("data/sets.json" if mark != "{source}" and groups else "data/sources.json", False))
    return filled


def find_files(work: WorkDir, patterns: Iterable[str]) -> list[Path]:
    """Globs do not look through the link exp/final, which would show one system twice.

    Nor do they match utt2num_frames, which stage 2 puts among the tables of the stages before it.
    """
    paths: list[Path] = []
    for pattern, is_glob in for_sets(work, patterns):
        if is_glob:
            matches = sorted(work.root.glob(pattern))
            paths += [p for p in matches if not p.is_relative_to(work.exp / "final") and p.name != "utt2num_frames"]
        else:
            paths.append(work.root / pattern)
    return paths


def require_inputs(work: WorkDir, spec: StageSpec) -> None:
    """Name the first missing input, and the stage that makes it."""
    for pattern, is_glob in for_sets(work, spec.inputs):
        if not is_glob and not (work.root / pattern).exists():
            maker = next(other for other in STAGES if (pattern, False) in for_sets(work, other.outputs))
            raise _missing(work, spec, pattern, maker)


def _missing(work: WorkDir, spec: StageSpec, name: str, maker: StageSpec) -> KikitoriError:
    return KikitoriError(
        f"Stage {spec.number} needs {work.root / name}, which stage {maker.number} ({maker.name}) makes.\n"
        f"Run with --stage {maker.number}, or without --stage."
    )
