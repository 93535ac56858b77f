"""Work directories of releases 1 and 2 have no ledgers. Their stamps tell which files the stages wrote."""

import glob
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from kikitori.config.declarations import STAGE_NAMES
from kikitori.driver.workdir import WorkDir
from kikitori.io.ledger import RECIPE_LEDGER, Purpose
from kikitori.jobs.stamps import Stamps

_SLACK_SECONDS = 2  # file systems round times
_COPYING_SECONDS = 600  # a copy that did not keep the times has them in any order

# The names that those releases wrote. They decide where times cannot: for an unfinished stage, and in such a copy.
_WRITTEN = re.compile(
    r".*\.(json|np[yz]|ark|scp|log|tsv|svg|fst|arpa|partial)|(utt|spk|span)2.*|(wer|per)(_.*)?|room_auto.*\.wav"
    r"|(lexicon|words|hyp.*|nbest.*|confusion_networks|oov|dropped|questions|tones)\.txt|(run|corpus)\.conf|report\.html"
    r"|RESULTS|final|ctm|cer|text|segments|skipped|failed|left_out|chosen_text|unseen_phones|attempt|notes"
)


def adopt_earlier_release(
    work: WorkDir, stamps: Stamps, of_stage: Callable[[int], list[str]], of_every_run: list[str]
) -> None:
    """Record as Kikitori's the files under a stage's names that are no newer than the end of that stage."""
    if (work.exp / RECIPE_LEDGER).exists() or not any(map(stamps.has_begun, STAGE_NAMES)):
        return
    ledgers = {top: work.ledger(top, stamps.digest) for top in ("data", "exp")}

    def files(patterns: list[str]) -> Iterator[tuple[str, Path]]:
        for top, _, rest in (pattern.partition("/") for pattern in patterns):
            yield from ((top, path) for path in ledgers[top].files([rest]))

    times_hold = stamps.times_were_kept(work.root)
    adopted = {(top, path) for top, path in files(of_every_run) if _looks_written(path)}
    for number, name in enumerate(STAGE_NAMES):
        if not stamps.has_begun(name):
            continue
        ended = stamps.time_of(name)
        for top, path in files(of_stage(number) + (_sets_written(work) if number <= 1 else [])):
            age = (ended or float("inf")) - path.lstat().st_mtime
            by_time = times_hold and ended and age > -_SLACK_SECONDS
            by_name = not (times_hold and ended) and age > -_COPYING_SECONDS and _looks_written(path)
            # Copies do not keep the times of links. One within exp/ holds no work.
            is_inner_link = path.is_symlink() and path.resolve().is_relative_to(work.exp.resolve())
            adopted |= {(top, path)} if by_time or by_name or is_inner_link else set()
    for top, ledger in ledgers.items():  # exp/ is last, so that a kill in between repeats all this
        ledger.folder.mkdir(exist_ok=True)
        ledger.record({path: Purpose() for where, path in adopted if where == top})


def _looks_written(path: Path) -> bool:
    made_audio = {"augmented", "made", "corpus"} & set(path.parts[-5:-1]) and path.suffix in (".wav", ".flac")
    return bool(_WRITTEN.fullmatch(path.name) or made_audio or path.is_symlink() or "work" in path.parts[-4:-1])


def _sets_written(work: WorkDir) -> list[str]:
    """A set from elsewhere was marked. One without the mark was checked in place, and its tables are the user's."""
    patterns = ["data/made", *["data/corpus"] * (work.data / "corpus" / "corpus.conf").exists()]
    for folder in (path.parent for path in work.data.glob("*/utt2sample_rate")):
        is_marked = (folder / ".kikitori").exists()
        names = ["*"] if is_marked else ["utt2dur", "utt2sample_rate", "skipped", "oov.txt", "problems.tsv", "log"]
        patterns += [f"data/{glob.escape(folder.name)}/{name}" for name in (*names, "readings.json")]
    return patterns
