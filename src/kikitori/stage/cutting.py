"""Stage 0's cutting of long recordings, which is kept for as long as what it was made from stays the same."""

import hashlib
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

from kikitori.aligner.long_recordings.cutting import Cut, cut_recordings, cutting_features, is_long
from kikitori.aligner.long_recordings.pieces import Piece
from kikitori.aligner.long_recordings.verdict import judge_cuts
from kikitori.aligner.results import AlignedUtterance
from kikitori.api.first_alignment import align_by_sounds
from kikitori.base.errors import counted
from kikitori.driver.context import StageContext
from kikitori.features.settling import settle_options
from kikitori.io.datadir import DataDir, Utterance
from kikitori.io.problems import Problem, describe_problems, problem_row, write_problems
from kikitori.io.store import read_json, write_json
from kikitori.io.wav_scp import files_of
from kikitori.jobs.stamps import status_digest
from kikitori.lang.lexicon import Lexicon
from kikitori.prepare.audio_checks import CheckedSet
from kikitori.prepare.pieces import covering, in_pieces
from kikitori.prepare.sets import read_checked_set, write_checked_set, write_labels

log = logging.getLogger(__name__)


def cut_training_set(context: StageContext, name: str, data: DataDir, lexicon: Lexicon) -> DataDir:
    folder = context.data / name
    checked = read_checked_set(folder, data)
    if not (long := _long_utterances(checked)):
        return data
    cuts = _cuts(context, name, [checked], lexicon)
    listing = folder / "problems.tsv"
    rows = [problem_row(long[key], problem) for key, cut in cuts.items() for problem in cut.problems]
    write_problems(listing, rows, replacing=())
    judge_cuts(cuts, data.utterances, listing)
    if rows:
        log.warning("%s Those parts are not trained on.", describe_problems(rows, listing))
    return _write(folder, in_pieces(checked, {key: cut.pieces for key, cut in cuts.items()}))


def cut_test_set(context: StageContext, name: str, data: DataDir, train: CheckedSet, lexicon: Lexicon) -> DataDir:
    """The model that finds the pauses starts from the training set, and is then thrown away."""
    checked = read_checked_set(context.data / name, data)
    if not (long := _long_utterances(checked)):
        return data
    others = train._replace(data=train.data.select(train.seconds.keys() - long.keys()))
    cuts = _cuts(context, name, [others, checked._replace(data=data.select(long))], lexicon)
    pieces = {key: covering(cuts[key].pieces, checked.seconds[key], len(u.words)) for key, u in long.items()}
    log.info("%s: cut %s at pauses, with nothing left out.", name, counted(len(long), "long recording"))
    return _write(context.data / name, in_pieces(checked, pieces))


def _long_utterances(checked: CheckedSet) -> dict[str, Utterance]:
    return {u.key: u for u in checked.data.utterances if is_long(checked.seconds[u.key])}


def _cuts(context: StageContext, name: str, sets: Sequence[CheckedSet], lexicon: Lexicon) -> dict[str, Cut]:
    utterances = [u for checked in sets for u in checked.data.utterances]
    seconds = {u.key: checked.seconds[u.key] for checked in sets for u in checked.data.utterances}
    part = context.part(f"cutting/{name}", "cut.json", (), _digest(utterances, lexicon), ignoring="data.* language.*")
    path = context.exp / part.name / "cut.json"

    def by_sounds(long: Sequence[Utterance]) -> dict[str, AlignedUtterance]:
        found = align_by_sounds(long, lexicon, context.jobs, path.parent.absolute() / "any")
        return {key: alignment for key, (_, alignment) in found.items()}

    if not part.is_current:
        part.begin()
        features = settle_options(cutting_features(context.config.features), context.data / name, context.jobs)
        given = (utterances, seconds, lexicon, features, context.config.train, context.jobs, path.parent)
        _save(path, cut_recordings(*given, by_sounds, context.config.mono.little_minutes))
        part.finish()
    return _load(path)


def _digest(utterances: Sequence[Utterance], lexicon: Lexicon) -> str:
    words = sorted({word for u in utterances for word in u.words})
    made_from = [(u.key, u.speaker, u.words, u.clip) for u in utterances], [lexicon.phones_of(word) for word in words]
    audio = status_digest(path for u in utterances for path in files_of(u.clip.source))
    return hashlib.sha256(ascii((made_from, lexicon.writing.spelling)).encode()).hexdigest() + audio


def _save(path: Path, cuts: Mapping[str, Cut]) -> None:
    problems = {
        key: [(p.kind, p.start, p.end, int(p.first_word), int(p.end_word)) for p in cut.problems]
        for key, cut in cuts.items()
    }
    write_json(path, "cut", {"pieces": {key: cut.pieces for key, cut in cuts.items()}, "problems": problems})


def _load(path: Path) -> dict[str, Cut]:
    stored = read_json(path, "cut")
    cuts = {}
    for key, pieces in stored["pieces"].items():
        problems = [Problem(kind, start, end, "", *words) for kind, start, end, *words in stored["problems"][key]]
        cuts[key] = Cut([Piece(*piece) for piece in pieces], problems)
    return cuts


def _write(folder: Path, checked: CheckedSet) -> DataDir:
    write_checked_set(folder, checked)
    write_labels(folder, checked.data.labels)
    return checked.data
