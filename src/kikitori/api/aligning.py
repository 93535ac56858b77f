"""Aligning transcripts to audio of any length, for the times of words and phones."""

import logging
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kikitori.api.results import Span, Transcript
from kikitori.api.speech import Speech, prepare
from kikitori.api.system import System
from kikitori.arrays import Array
from kikitori.errors import KikitoriError, examples
from kikitori.features.spectrum import frame_seconds
from kikitori.hmm.align import align, best_labels
from kikitori.hmm.confidence import phone_posteriors
from kikitori.hmm.expand import hmm_set
from kikitori.hmm.factors import asked_factors
from kikitori.hmm.labels import PhoneSpans, phone_spans, word_spans
from kikitori.hmm.model import Model, scores_of
from kikitori.hmm.search import Beams
from kikitori.io.ark import Location, read_at, write_ark
from kikitori.jobs.runner import Jobs
from kikitori.lang.letters import with_new_words
from kikitori.lang.lexicon import LexiconArrays
from kikitori.lang.spelling import Spelling
from kikitori.train.adaptation import adapt_speakers, aligned_speech
from kikitori.train.dataset import Shard

log = logging.getLogger(__name__)

# Wider than in training, because in a long recording one wrong turn would spoil all that follows.
_ATTEMPTS = (Beams(300, 0, 1000), Beams(3000, 0, 8000))
_ADAPTATIONS = 2
_NO_PATH = "the transcript does not fit the audio; check that it belongs to it, and that it is not too long for it"


def align_all(system: System, speech: Sequence[Speech], jobs: Jobs, scratch: Path) -> dict[str, Transcript | str]:
    """For what cannot be aligned, the reason."""
    model = system.model
    if asked_factors(model.tree):
        raise KikitoriError(
            "This model's tree asks about factors, so it cannot align. Use a later one, such as exp/final."
        )
    written = {own.key: own.words for own in speech}
    lexicon = with_new_words(system.lexicon, {unicodedata.normalize("NFC", w) for own in speech for w in own.words})
    spelling = Spelling(lexicon.words[1:])
    spelled = {w: spelling.spoken(unicodedata.normalize("NFC", w), lexicon) for own in speech for w in own.words}
    written = {key: tuple(word for word in words if spelled[word]) for key, words in written.items()}
    if unknown := Counter(w for words in written.values() for w in words if spelled[w] not in lexicon.word_ids):
        listed = examples([word for word, _ in unknown.most_common(11)], 10)
        log.warning("%d words are not in the lexicon, and are aligned as unknown sound: %s.", unknown.total(), listed)

    data, pieces, durations, failures = prepare(speech, model.front_end.options, False, jobs, scratch)
    ids = {key: tuple(lexicon.encode(spelled[w] for w in written[piece.key]).tolist()) for key, piece in pieces.items()}
    data = data.subset(item._replace(words=ids[item.key]) for item in data.items)
    for turn in range(1 + _ADAPTATIONS * (model.unadapted is not None)):
        if turn:
            data = adapt_speakers(
                data, model, aligned_speech, jobs, scratch / "log/fmllr", scratch / f"trans.{turn}.ark"
            )
        parts = data.map(
            jobs, scratch / "log/align", _align, model=model, lexicon=lexicon.arrays, folder=scratch / f"{turn}"
        )
        data = data.with_alignments({key: place for part in parts for key, place in part.items()})

    results: dict[str, Transcript | str] = {key: f"{key}: {_NO_PATH}" for key in durations}
    for part in data.map(jobs, scratch / "log/confidence", _read_out, model=model):
        for key, (spans, confidences) in part.items():
            whole, offset = pieces[key]
            edges = np.round(
                offset + frame_seconds(data.options) * np.append(spans.starts, spans.lengths.sum()), 4
            ).tolist()
            words, phones = [], []
            for word, (first, last) in zip(written[whole], word_spans(spans), strict=True):
                own = range(first, last + 1)
                phones += [Span(model.phones[spans.phones[i]], edges[i], edges[i + 1], confidences[i]) for i in own]
                words.append(
                    Span(word, edges[first], edges[last + 1], round(float(np.mean(confidences[first : last + 1])), 3))
                )
            results[whole] = Transcript(tuple(words), tuple(phones), durations[whole])
    return results | failures


def _align(shard: Shard, model: Model, lexicon: LexiconArrays, folder: Path) -> dict[str, Location]:
    hmms = hmm_set(model.topology, model.tree)
    locations: dict[str, Location] = {}
    for batch in shard:
        labels = {}
        for item, _, features in batch.utterances(model.front_end):
            scores = scores_of(model.emissions if item.transform else model.unadapted or model.emissions, features)
            if trellis := align(hmms, lexicon, np.array(item.words, np.int32), scores, _ATTEMPTS):
                labels[item.key] = best_labels(trellis)
        locations |= write_ark(folder / f"ali.{batch.number}.ark", labels.items())
    return locations


def _read_out(shard: Shard, model: Model) -> dict[str, tuple[PhoneSpans, list[float]]]:
    """Each phone's confidence is the mean over its frames of its posterior against all other phones."""
    found = {}
    for batch in shard:
        for item, _, features in batch.utterances(model.front_end):
            if item.alignment:
                labels: Array = next(read_at([item.alignment], "integers"))
                spans = phone_spans(model.topology, labels)
                posteriors = phone_posteriors(model, features, labels)
                found[item.key] = (
                    spans,
                    np.round(np.add.reduceat(posteriors, spans.starts) / spans.lengths, 3).tolist(),
                )
    return found
