"""Stage 0's cutting of long recordings, which is kept for as long as what it was made from stays the same."""

import dataclasses
import hashlib
import logging
from collections.abc import Sequence
from pathlib import Path

from kikitori.aligner.long_recordings.cutting import Cut, Piece, Problem, cut_recordings, is_long, judge_cut
from kikitori.base.errors import counted
from kikitori.driver.context import StageContext
from kikitori.features.settling import settle_options
from kikitori.io.datadir import DataDir, Utterance
from kikitori.io.problems import ProblemRow, describe_problems, write_problems
from kikitori.io.store import read_json, write_json
from kikitori.jobs.stamps import status_digest
from kikitori.lang.lexicon import Lexicon
from kikitori.prepare.audio_checks import CheckedSet
from kikitori.prepare.pieces import covering, in_pieces
from kikitori.prepare.sets import read_checked_set, write_checked_set, write_labels

log = logging.getLogger(__name__)


def cut_training_set(context: StageContext, name: str, data: DataDir, lexicon: Lexicon) -> DataDir:
    folder, checked = context.data / name, read_checked_set(context.data / name, data)
    if not (long := {u.key: u for u in data.utterances if is_long(checked.seconds[u.key])}):
        return data
    cut, listing = _cut(context, name, [checked], lexicon), folder / "problems.tsv"
    rows = [_row(long[key], problem) for key, problems in cut.problems.items() for problem in problems]
    write_problems(listing, rows, replacing=())
    judge_cut(cut, data.utterances, listing)
    if rows:
        log.warning("%s Those parts are not trained on.", describe_problems(rows, listing))
    return _write(folder, in_pieces(checked, cut.pieces))


def cut_test_set(context: StageContext, name: str, data: DataDir, train: CheckedSet, lexicon: Lexicon) -> DataDir:
    """The model that finds the pauses starts from the training set, and is then thrown away."""
    checked = read_checked_set(context.data / name, data)
    if not (long := {u.key: u for u in data.utterances if is_long(checked.seconds[u.key])}):
        return data
    others = train._replace(data=train.data.select(train.seconds.keys() - long.keys()))
    cut = _cut(context, name, [others, checked._replace(data=data.select(long))], lexicon)
    pieces = {key: covering(cut.pieces[key], checked.seconds[key], len(own.words)) for key, own in long.items()}
    log.info("%s: cut %s at pauses, with nothing left out.", name, counted(len(long), "long recording"))
    return _write(context.data / name, in_pieces(checked, pieces))


def _cut(context: StageContext, name: str, sets: Sequence[CheckedSet], lexicon: Lexicon) -> Cut:
    utterances = [utterance for own in sets for utterance in own.data.utterances]
    seconds = {u.key: own.seconds[u.key] for own in sets for u in own.data.utterances}
    words = sorted({word for utterance in utterances for word in utterance.words})
    made_from = [(u.key, u.speaker, u.words, u.clip) for u in utterances], [lexicon.phones_of(word) for word in words]
    digest = hashlib.sha256(ascii(made_from).encode()).hexdigest() + status_digest(
        Path(u.clip.source) for u in utterances
    )
    part, config = context.part(f"cutting/{name}", "cut.json", (), digest, ignoring="data.* language.*"), context.config
    path = context.exp / part.name / "cut.json"
    if not part.is_current:
        part.begin()
        plain = dataclasses.replace(config.features, suppress_noise="off", pitch="off", encoder="")
        features = settle_options(plain, context.data / name, context.jobs)
        cut = cut_recordings(utterances, seconds, lexicon, features, config.train, context.jobs, path.parent)
        write_json(path, "cut", vars(cut))
        part.finish()
    stored = read_json(path, "cut")
    pieces = {key: [Piece(*own) for own in rows] for key, rows in stored["pieces"].items()}
    return Cut(pieces, {key: [Problem(*own) for own in rows] for key, rows in stored["problems"].items()})


def _row(utterance: Utterance, problem: Problem) -> ProblemRow:
    clip, text = utterance.clip, " ".join(utterance.words[problem.first_word : problem.end_word])
    return ProblemRow(clip.recording, clip.start + problem.start, clip.start + problem.end, problem.kind, text)


def _write(folder: Path, checked: CheckedSet) -> DataDir:
    write_checked_set(folder, checked)
    write_labels(folder, checked.data.labels)
    return checked.data
