"""Aligning a dataset in three passes. The first two adapt to the speakers, on the words that were found."""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Callable, Container, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.ndimage import maximum_filter1d

from kikitori.aligner.filler import Calibration, filler_model, sample_pdfs
from kikitori.aligner.holding import held
from kikitori.aligner.means import SpeechStats, guess_speech, leaning_on_pool, pooled, renormalised, speech_stats
from kikitori.aligner.readout import read_alignment
from kikitori.aligner.results import AlignedUtterance, Hints
from kikitori.aligner.search import with_silent_words_unmarked
from kikitori.aligner.thresholds import AlignerThresholds
from kikitori.aligner.utterance import ScoredUtterance
from kikitori.aligner.verification import verify
from kikitori.base.arrays import Array
from kikitori.features.activity import frames_in, with_pauses
from kikitori.features.spectrum import frame_seconds
from kikitori.hmm.align import Posteriors
from kikitori.hmm.expand import hmm_set
from kikitori.hmm.model import Emissions, Model
from kikitori.hmm.topology import label_starts_phone, phone_of_label
from kikitori.io.ark import Location, read_at, write_ark
from kikitori.jobs.runner import Jobs
from kikitori.lang.lexicon import POSITIONS, SPOKEN_NOISE_ID, LexiconArrays
from kikitori.train.adaptation import adapt_speakers
from kikitori.train.dataset import Batch, Dataset, Shard
from kikitori.train.speaker_mixtures import Groups, SpeakerStats, adapt_mixtures
from kikitori.train.statistics import GaussianStats

Value = TypeVar("Value")

_CALIBRATION_DECOYS = 24
_CLASSES = 8  # of Gaussians, each with a linear map
_LEARNT_PAUSE = 0.2  # seconds next to a word; if words alone were learnt, they would take over the breath and the echo
_DECOY_SECONDS = 4.0
_DECOY_PHONE_SECONDS = 0.09
_BEST_PDF_RATIO = 0.28  # at least; models of some forty phones have a little more


@dataclasses.dataclass(frozen=True)
class _Setup:
    """What every job of a pass is given."""

    model: Model
    lexicon: LexiconArrays
    hints: Mapping[str, Hints]
    thresholds: AlignerThresholds
    decoy_words: Array
    calibration: Calibration
    speaker_ratios: Mapping[str, float]
    lenient: Container[str] = ()  # speakers

    @functools.cached_property
    def samples(self) -> list[tuple[Emissions, int]]:
        """For the filler model: of the emissions for a speaker without a transform, and for one with."""
        return [sample_pdfs(self.model, self.model.emissions_for(adapted)) for adapted in (False, True)]


class _AdaptationData(NamedTuple):
    """What a pass found in one utterance."""

    pdfs: Location  # -1 on the frames that are neither of known words nor of the pauses next to them
    phones: Array
    stats: SpeechStats
    totals: tuple[float, int, int]  # the sum of the aligned frames' ratios, their number, and that of all speech frames


def align_dataset(
    data: Dataset,
    model: Model,
    lexicon: LexiconArrays,
    jobs: Jobs,
    scratch: Path,
    hints: Mapping[str, Hints] | None = None,
    thresholds: AlignerThresholds = AlignerThresholds(),  # noqa: B008
    revise: Callable[[Array], tuple[Model, LexiconArrays]] | None = None,
) -> dict[str, AlignedUtterance]:
    """An alignment for every item, by its key. `hints` has the same keys, or some of them.

    After a pass, `revise` is told how often each phone was found. It gives the model and the lexicon for the next one.
    """
    if not data.items:
        return {}
    logs = scratch / "log"
    given = pooled(data.with_transforms({}).with_alignments({}), thresholds.pooled_seconds)
    detected = _merged(given.map(jobs, logs / "activity", guess_speech, options=data.options))

    def normalised(data: Dataset, speech: Mapping[str, SpeechStats], number: int) -> Dataset:
        data = renormalised(given, data, speech, scratch / f"cmvn.{number}.ark")
        return leaning_on_pool(data, thresholds.pooled_frames, scratch / f"pool.{number}.ark")

    data = normalised(given, detected, 0)
    decoy_words = _decoy_words(data, lexicon)
    setup = _Setup(model, with_silent_words_unmarked(lexicon), hints or {}, thresholds, decoy_words, Calibration(), {})
    setup = dataclasses.replace(setup, calibration=_calibrate(data, setup, jobs, logs / "chance"))
    for number, seconds in enumerate(thresholds.adapting_seconds, 1):
        name, some = f"match.{number}", data.of_each_speaker(seconds)
        found = _merged(some.map(jobs, logs / name, _adaptation_pass, setup=setup, folder=scratch / name))
        totals = _speaker_totals(some, found)
        ratios, lenient = _speaker_ratios(totals, thresholds), _poorly_fitted(totals, thresholds)
        setup = dataclasses.replace(setup, speaker_ratios=ratios, lenient=lenient)
        if revise:
            model, lexicon = revise(np.bincount(np.concatenate([result.phones for result in found.values()])))
            setup = dataclasses.replace(setup, model=model, lexicon=with_silent_words_unmarked(lexicon))
        aligned = {key: result.stats for key, result in found.items() if result.stats.frames}
        data = normalised(data, detected | aligned, number)
        if model.unadapted:  # only a speaker-adapted model has such mixtures
            data = data.with_alignments({key: result.pdfs for key, result in found.items()})
            archive = scratch / f"trans.{number}.ark"
            adapted = adapt_speakers(data.select(found), model, _posteriors, jobs, logs / "fmllr", archive)
            # A transform can make any words fit a little speech.
            data = data.with_transforms({s: t for s, t in adapted.transforms.items() if s in ratios})
        if not aligned and len(found) == len(data.items):  # nothing was learnt, so another pass would find the same
            break
    if thresholds.learns and data.transforms:  # only once: learning again makes the boundaries drift
        setup = dataclasses.replace(setup, model=_learnt(model, data, jobs, logs / "learn"))
    return _merged(data.map(jobs, logs / "align", _final_pass, setup=setup))


def _learnt(model: Model, data: Dataset, jobs: Jobs, log: Path) -> Model:
    """With mixtures that have moved toward the speech of those who have a transform, as far as its amount allows."""
    stats = data.subset(item for item in data.items if item.transform).total(jobs, log, _gaussian_stats, model=model)
    mixtures = adapt_mixtures(model.mixtures, Groups.of(model, _CLASSES), SpeakerStats.of(stats))
    return dataclasses.replace(model, emissions=mixtures)


def _gaussian_stats(shard: Shard, model: Model) -> GaussianStats:
    stats = GaussianStats.zeros(model.mixtures)
    for batch in shard:
        stats.observe(model.mixtures, batch.features(model.front_end), _posteriors(batch, model))
    return stats


def _merged(parts: list[dict[str, Value]]) -> dict[str, Value]:
    return {key: value for part in parts for key, value in part.items()}


def _adaptation_pass(shard: Shard, setup: _Setup, folder: Path) -> dict[str, _AdaptationData]:
    found: dict[str, _AdaptationData] = {}
    phone_ids, starts_phone = phone_of_label(setup.model.topology), label_starts_phone(setup.model.topology)
    for batch in shard:
        pdfs, phones, stats, totals = {}, {}, {}, {}
        for (key, *_), utterance in zip(batch.items, _scored_utterances(batch, setup), strict=True):
            path, _ = verify(utterance, utterance.search())
            near_words = maximum_filter1d(path.words >= 0, frames_in(2 * _LEARNT_PAUSE, utterance.shift))
            pdfs[key] = np.where(near_words & (phone_ids[path.labels] != SPOKEN_NOISE_ID), path.pdfs, -1)
            phones[key] = phone_ids[path.labels[(path.labels >= 0) & starts_phone[path.labels]]]
            speech = with_pauses(path.words >= 0, utterance.shift)
            stats[key] = speech_stats(utterance.static, speech, setup.model.front_end.options)
            ratios = utterance.ratios(path)
            totals[key] = float(ratios.sum()), len(ratios), int(utterance.is_speech.sum())
        locations = write_ark(folder / f"pdfs.{batch.number}.ark", pdfs.items())
        found |= {key: _AdaptationData(locations[key], phones[key], stats[key], totals[key]) for key in locations}
    return found


def _final_pass(shard: Shard, setup: _Setup) -> dict[str, AlignedUtterance]:
    return {
        item.key: read_alignment(
            utterance, *held(utterance, *verify(utterance, utterance.search(), item.speaker in setup.lenient))
        )
        for batch in shard
        for item, utterance in zip(batch.items, _scored_utterances(batch, setup), strict=True)
    }


def _scored_utterances(batch: Batch, setup: _Setup) -> Iterator[ScoredUtterance]:
    model = setup.model
    hmms = hmm_set(model.topology, model.tree)
    shift = frame_seconds(model.front_end.options)
    statics = read_at(item.features for item in batch.items)
    for (item, _, features), static in zip(batch.utterances(model.front_end), statics, strict=True):
        emissions = model.emissions_for(adapted=bool(item.transform))
        yield ScoredUtterance(
            model=dataclasses.replace(model, emissions=emissions),
            hmms=hmms,
            lexicon=setup.lexicon,
            decoy_words=setup.decoy_words,
            thresholds=setup.thresholds,
            words=np.array(item.words, np.int32),
            hints=setup.hints.get(item.key, Hints()),
            static=static,
            features=features,
            shift=shift,
            filler=filler_model(*setup.samples[bool(item.transform)], features, shift, setup.calibration),
            speaker_ratio=setup.speaker_ratios.get(item.speaker, setup.thresholds.hard_ratio),
        )


def _speaker_totals(data: Dataset, found: Mapping[str, _AdaptationData]) -> dict[str, Array]:
    totals: dict[str, Array] = defaultdict(lambda: np.zeros(3))
    for item in data.items:
        totals[item.speaker] += found[item.key].totals
    return totals


def _poorly_fitted(totals: Mapping[str, Array], limits: AlignerThresholds) -> set[str]:
    """The speakers whose right words would fit poorly. One of whom little was found is judged by the whole call.

    If little was found in the whole call, its transcripts are more likely wrong than its speech foreign to the model.
    """

    def ratio(sums: Array, otherwise: float) -> float:
        total, aligned, speech = sums
        return float(total / aligned) if aligned > limits.least_coverage * speech else otherwise

    usual = ratio(np.sum(list(totals.values()), axis=0), otherwise=1.0)
    return {speaker for speaker, sums in totals.items() if ratio(sums, otherwise=usual) < limits.poor_ratio}


def _speaker_ratios(totals: Mapping[str, Array], limits: AlignerThresholds) -> dict[str, float]:
    """The mean ratio of each speaker whose words cannot have matched by chance."""
    return {
        speaker: float(total / aligned)
        for speaker, (total, aligned, speech) in totals.items()
        if total > limits.significance * limits.ratio_deviation * np.sqrt(aligned)
        and (aligned > limits.least_coverage * speech or total > limits.hard_ratio * aligned)
    }


def _posteriors(batch: Batch, model: Model) -> Posteriors:
    pdfs = batch.labels()
    frames = np.flatnonzero(pdfs >= 0).astype(np.int32)
    return Posteriors(frames, pdfs[frames], np.ones(len(frames)))


def _decoy_words(data: Dataset, lexicon: LexiconArrays) -> Array:
    """Running words if the transcripts are varied enough, since frequent words fit better; else the lexicon's."""
    words = np.flatnonzero(np.diff(lexicon.word_offsets))
    first_phones = lexicon.tokens[lexicon.token_offsets[lexicon.word_offsets[words]]] // POSITIONS
    words = words[first_phones > SPOKEN_NOISE_ID]  # neither silence nor an unknown word
    used = np.fromiter((word for item in data.items for word in item.words), np.int32)
    used = used[np.isin(used, words)]
    return used[:: 1 + len(used) // 10_000] if len(np.unique(used)) > 50 else words.astype(np.int32)


def _calibrate(data: Dataset, setup: _Setup, jobs: Jobs, log: Path) -> Calibration:
    """Force random words onto the speech. With few phones even the best pdf stands out little, so ratios are scaled."""
    sample = data.subset(data.items[:: -(-len(data.items) // _CALIBRATION_DECOYS)])
    parts = sample.map(jobs, log, _decoy_ratios, setup=setup, count=_CALIBRATION_DECOYS // len(sample.items))
    if not (ratios := [pair for part in parts for pair in part]):
        return Calibration()
    chance, best = np.median(ratios, axis=0)
    scale = float(np.clip((best - chance) / _BEST_PDF_RATIO, 0.1, 1))
    return Calibration(float(chance) / scale, scale)


def _decoy_ratios(shard: Shard, setup: _Setup, count: int) -> list[tuple[float, float]]:
    """For `count` stretches of each utterance, the mean ratio of random words and that of the best pdfs."""
    found = []
    for batch in shard:
        random = np.random.default_rng(batch.number)
        for utterance in _scored_utterances(batch, setup):
            is_speech = utterance.is_speech
            width = min(frames_in(_DECOY_SECONDS, utterance.shift), len(is_speech))
            for middle in random.choice(np.flatnonzero(is_speech), count if is_speech.any() else 0):
                first = int(np.clip(middle - width // 2, 0, len(is_speech) - width))
                frames = slice(first, first + width)
                phones = is_speech[frames].sum() * utterance.shift / _DECOY_PHONE_SECONDS
                if (path := utterance.force_decoy(phones, frames, random)) and len(ratios := utterance.ratios(path)):
                    found.append((ratios.mean(), utterance.filler.ratios(utterance.filler.best)[is_speech].mean()))
    return found
