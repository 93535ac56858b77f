"""What each stage reads and writes. The driver knows no more about a stage than this."""

import glob
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from kikitori.cli.workdir import Sets, WorkDir
from kikitori.errors import KikitoriError


@dataclass(frozen=True)
class StageSpec:
    """Paths are relative to the work directory. {train}, {test} and {set} stand for sets.

    A path with * may match nothing. Any other must exist: an input before the stage, an output after it.
    """

    number: int
    name: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    options: tuple[str, ...]  # sections, or single keys


def _features(name: str) -> tuple[str, ...]:
    files = ("feats.scp", "cmvn.scp", "utt2num_frames", "features.json", "feats/*.ark")
    return tuple(f"data/{name}/{file}" for file in files)


def _model(name: str) -> tuple[str, ...]:
    return f"exp/{name}/model.json", f"exp/{name}/model.npz"


def _lexicon(folder: str) -> tuple[str, ...]:
    return f"{folder}/lexicon.txt", f"{folder}/lexicon.json"


_AUDIO = tuple(f"data/{{set}}/{name}" for name in ("wav.scp", "segments*", "utt2spk", "utt2dur", "utt2sample_rate"))
_TRAINING = ("data/{train}/text", "data/{train}/utt2spk", *_features("{train}"))
_QUESTIONS, _LM = "data/lang/questions.txt", "data/lang/lm.arpa"
_ALIGNMENTS = ("exp/ali/ali.scp", "exp/ali/ali.*.ark")
_ALI_LEXICON = _lexicon("exp/ali")

STAGES = (
    StageSpec(
        0,
        "prepare",
        (),
        ("data/sets.json", *_AUDIO, "data/{set}/text", *_lexicon("data/lang"), _LM, _QUESTIONS),
        ("data", "language", "train.states", "features.frame_length_ms", "features.frame_shift_ms"),
    ),
    StageSpec(2, "features", _AUDIO, _features("{set}"), ("features",)),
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
        (*_TRAINING, *_lexicon("data/lang"), *_model("tri")),
        (*_ALIGNMENTS, *_model("ali"), *_ALI_LEXICON),
        ("train", "align"),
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
        (*_TRAINING, *_ALI_LEXICON, *_model("merged"), _QUESTIONS),
        ("exp/sat/model.*", "exp/mmi/model.*"),
        ("train", "tree", "sat", "mmi"),
    ),
    StageSpec(
        10,
        "decode",
        (*_features("{test}"), "data/{test}/utt2spk", "data/{train}/text", *_ALI_LEXICON, _LM, "exp/*/model.*"),
        ("exp/final/decode_{test}/hyp.txt",),
        ("decode",),
    ),
    StageSpec(
        12,
        "score",
        (
            *("data/{test}/text", "data/{test}/utt2spk", "exp/final/decode_{test}/hyp.txt"),
            *("exp/*/decode_{test}/**/hyp.txt", "exp/*/decode_{test}/**/lat.*.npz"),
        ),
        ("exp/final/decode_{test}/wer", "exp/RESULTS", "exp/results.tsv"),
        ("score", "decode.mbr"),
    ),
)


def spec_of(number: int) -> StageSpec:
    return next(spec for spec in STAGES if spec.number == number)


def for_sets(patterns: Iterable[str], sets: Sets) -> list[tuple[str, bool]]:
    """Each pattern for each set that it names, and whether it is a glob."""
    groups = {"{train}": [sets.train], "{test}": sets.test, "{set}": [sets.train, *sets.test]}
    filled = []
    for pattern in patterns:
        mark = next((mark for mark in groups if mark in pattern), "{none}")
        is_glob = "*" in pattern
        filled += [(pattern.replace(mark, glob.escape(n) if is_glob else n), is_glob) for n in groups.get(mark, [""])]
    return filled


def find_files(work: WorkDir, patterns: Iterable[str], sets: Sets) -> list[Path]:
    """Globs do not look through the link exp/final, which would show one system twice."""
    paths: list[Path] = []
    for pattern, is_glob in for_sets(patterns, sets):
        matches = sorted(work.root.glob(pattern)) if is_glob else [work.root / pattern]
        paths += [path for path in matches if not (is_glob and path.is_relative_to(work.exp / "final"))]
    return paths


def require_inputs(work: WorkDir, spec: StageSpec) -> None:
    """Name the first missing input, and the stage that makes it."""
    if not spec.inputs:
        return
    if not (work.data / "sets.json").exists():
        raise _missing(work, spec, "data/sets.json", STAGES[0])
    sets = work.read_sets()
    for pattern, is_glob in for_sets(spec.inputs, sets):
        if not is_glob and not (work.root / pattern).exists():
            maker = next(other for other in STAGES if (pattern, False) in for_sets(other.outputs, sets))
            raise _missing(work, spec, pattern, maker)


def _missing(work: WorkDir, spec: StageSpec, name: str, maker: StageSpec) -> KikitoriError:
    return KikitoriError(
        f"Stage {spec.number} needs {work.root / name}, which stage {maker.number} ({maker.name}) makes.\n"
        f"Run with --stage {maker.number}, or without --stage."
    )
