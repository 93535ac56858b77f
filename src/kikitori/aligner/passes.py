"""Aligning a dataset in passes, each of which learns from the speech that matched in the one before."""

import functools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kikitori.aligner.filler import background_of, sample_of
from kikitori.aligner.item import UNKNOWN_LEAD, Levels, ScoredUtterance
from kikitori.aligner.means import SpeechStats, guess_speech, renormalised, speech_stats
from kikitori.aligner.readout import alignment_of
from kikitori.aligner.results import AlignedUtterance, Alignment, Hints, Problem
from kikitori.aligner.review import SURE, reviewed
from kikitori.aligner.search import searchable
from kikitori.base.arrays import Array
from kikitori.features.activity import frames_in, with_pauses
from kikitori.features.spectrum import frame_seconds
from kikitori.hmm.align import Posteriors
from kikitori.hmm.expand import hmm_set
from kikitori.hmm.model import Model
from kikitori.hmm.topology import phone_of_label
from kikitori.io.ark import Location, read_at, write_ark
from kikitori.jobs.runner import Jobs
from kikitori.lang.lexicon import POSITIONS, SPOKEN_NOISE_ID, LexiconArrays
from kikitori.train.adaptation import adapt_speakers
from kikitori.train.dataset import Batch, Dataset, Item, Shard

_DECOYS, _DECOY_SECONDS, _DECOY_PHONE_SECONDS = 24, 4.0, 0.09
_BEST_LEAD = 0.28  # of the best pdf over chance; models of some forty phones have a little more


class _Task(NamedTuple):
    model: Model
    lexicon: LexiconArrays
    hints: Mapping[str, Hints]
    decoy_words: Array
    chance: float
    scale: float  # of the spread
    leads: Mapping[str, float]  # by speaker


class _Matched(NamedTuple):
    """What a pass found in one item."""

    pdfs: Location  # -1 on the frames that are not of known words
    stats: SpeechStats
    lead: float  # over chance, summed over the telling frames
    matched: int  # such frames
    telling: int  # with those in gaps


def align_speech(
    data: Dataset,
    model: Model,
    lexicon: LexiconArrays,
    jobs: Jobs,
    scratch: Path,
    hints: Mapping[str, Hints] | None = None,
) -> dict[str, Alignment]:
    """`align_dataset`, with the problems in frames."""
    shift, found = frame_seconds(data.options), {}
    for key, (words, problems, labels) in align_dataset(data, model, lexicon, jobs, scratch, hints).items():
        rows = [(p.kind, round(p.start / shift), round(p.end / shift), p.first_word, p.end_word) for p in problems]
        found[key] = Alignment(words, tuple(map(Problem._make, rows)), labels)
    return found


def align_dataset(
    data: Dataset,
    model: Model,
    lexicon: LexiconArrays,
    jobs: Jobs,
    scratch: Path,
    hints: Mapping[str, Hints] | None = None,
) -> dict[str, AlignedUtterance]:
    """An alignment for every item, by its key. `hints` has the same keys, or some of them."""
    if not data.items:
        return {}
    given, logs = data.with_transforms({}).with_alignments({}), scratch / "log"
    guessed = given.map(jobs, logs / "activity", guess_speech, options=data.options)
    guesses = {key: own for part in guessed for key, own in part.items()}
    data = renormalised(given, given, guesses, scratch / "cmvn.0.ark")
    task = _Task(model, searchable(lexicon), hints or {}, _decoy_words(data, lexicon), 0.0, 1.0, {})
    some = data.items[:: -(-len(data.items) // _DECOYS)]
    chance, scale = jobs.call(logs / "chance", _calibrate, items=some, task=task)
    task = task._replace(chance=chance, scale=scale)
    for turn in (1, 2):
        parts = data.map(jobs, logs / f"match.{turn}", _match, task=task, folder=scratch / f"match.{turn}")
        found = {key: own for part in parts for key, own in part.items()}
        task = task._replace(leads=(sure := _sure_leads(data, found)))
        stats = guesses | {key: own.stats for key, own in found.items() if own.stats.frames}
        data = renormalised(given, data, stats, scratch / f"cmvn.{turn}.ark")
        if model.unadapted:
            data = data.with_alignments({key: own.pdfs for key, own in found.items()})
            data = adapt_speakers(data, model, _matched_speech, jobs, logs / "fmllr", scratch / f"trans.{turn}.ark")
            # A transform can make any words fit a little speech.
            data = data.with_transforms({speaker: own for speaker, own in data.transforms.items() if speaker in sure})
    return {key: own for part in data.map(jobs, logs / "align", _align, task=task) for key, own in part.items()}


def _sure_leads(data: Dataset, found: Mapping[str, _Matched]) -> dict[str, float]:
    """Of the speakers whose words cannot have matched by chance."""
    totals: dict[str, Array] = defaultdict(lambda: np.zeros(3))
    for item in data.items:
        totals[item.speaker] += found[item.key].lead, found[item.key].matched, found[item.key].telling
    return {
        speaker: float(lead / frames)
        for speaker, (lead, frames, telling) in totals.items()
        if lead > SURE * frames**0.5 and (2 * frames > telling or lead > UNKNOWN_LEAD * frames)
    }


def _recordings(batch: Batch, task: _Task) -> Iterator[tuple[Item, ScoredUtterance]]:
    model, hmms = task.model, hmm_set(task.model.topology, task.model.tree)
    statics, shift = read_at(item.features for item in batch.items), frame_seconds(model.front_end.options)
    sample = functools.cache(functools.partial(sample_of, model))
    for (item, _, features), static in zip(batch.utterances(model.front_end), statics, strict=True):
        emissions = model.emissions if item.transform else model.unadapted or model.emissions
        background = background_of(sample(emissions), features, shift, task.scale)
        levels = Levels(task.chance, task.leads.get(item.speaker, UNKNOWN_LEAD))
        text = task.lexicon, task.decoy_words, np.array(item.words, np.int32), task.hints.get(item.key, Hints())
        yield item, ScoredUtterance(model, hmms, emissions, *text, static, features, background, levels)


def _decoy_words(data: Dataset, lexicon: LexiconArrays) -> Array:
    """Running words if the transcripts are varied enough, since frequent words fit better; else the lexicon's."""
    words = np.flatnonzero(np.diff(lexicon.word_offsets))
    words = words[lexicon.tokens[lexicon.token_offsets[lexicon.word_offsets[words]]] // POSITIONS > SPOKEN_NOISE_ID]
    used = np.fromiter((word for item in data.items for word in item.words), np.int32)
    used = used[np.isin(used, words)]
    return used[:: 1 + len(used) // 10_000] if len(np.unique(used)) > 50 else words.astype(np.int32)


def _calibrate(items: list[Item], task: _Task) -> tuple[float, float]:
    """The level that words drawn at random reach when they are forced onto the speech, and the scale of levels.

    With few phones even the best pdf stands out little from the reference, so the levels are stretched.
    """
    random, levels, best = np.random.default_rng(0), [], []
    for item in items:
        for _, recording in _recordings(Batch(0, (item,)), task):
            width, telling = min(frames_in(_DECOY_SECONDS, recording.shift), item.frames), recording.telling
            for middle in random.choice(np.flatnonzero(telling), _DECOYS // len(items)) if telling.any() else ():
                first = int(np.clip(middle - width // 2, 0, item.frames - width))
                phones = telling[first : first + width].sum() * recording.shift / _DECOY_PHONE_SECONDS
                path = recording.force(recording.decoy(phones, random), first, first + width)
                if path and len(leads := recording.leads(path, first)):
                    levels.append(leads.mean())
                    best.append(recording.background.level(recording.background.best)[telling].mean())
    if not levels:
        return 0.0, 1.0
    scale = float(np.clip((np.median(best) - np.median(levels)) / _BEST_LEAD, 0.1, 1))
    return float(np.median(levels)) / scale, scale


def _match(shard: Shard, task: _Task, folder: Path) -> dict[str, _Matched]:
    found: dict[str, _Matched] = {}
    phones, options = phone_of_label(task.model.topology), task.model.front_end.options
    for batch in shard:
        pdfs, rest = {}, {}
        for item, recording in _recordings(batch, task):
            path, _ = reviewed(recording, recording.search())
            pdfs[item.key] = np.where((path.words >= 0) & (phones[path.labels] > SPOKEN_NOISE_ID), path.pdfs, -1)
            leads = recording.leads(path)
            stats = speech_stats(recording.static, with_pauses(path.words >= 0, recording.shift), options)
            rest[item.key] = (stats, float(leads.sum()), len(leads), int(recording.telling.sum()))
        places = write_ark(folder / f"pdfs.{batch.number}.ark", pdfs.items())
        found |= {key: _Matched(place, *rest[key]) for key, place in places.items()}
    return found


def _matched_speech(batch: Batch, model: Model) -> Posteriors:
    pdfs = batch.labels()
    frames = np.flatnonzero(pdfs >= 0).astype(np.int32)
    return Posteriors(frames, pdfs[frames], np.ones(len(frames)))


def _align(shard: Shard, task: _Task) -> dict[str, AlignedUtterance]:
    return {
        item.key: alignment_of(recording, *reviewed(recording, recording.search()))
        for batch in shard
        for item, recording in _recordings(batch, task)
    }
