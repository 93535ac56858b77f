"""Laying timed words and phones out as the tiers of a TextGrid or an ELAN file."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from kikitori.api.cues import cues
from kikitori.api.results import Span, Transcript
from kikitori.api.sets import Done
from kikitori.io.annotations import Interval, Tier, layer_name, without_overlap
from kikitori.io.annotations.authorship import as_draft
from kikitori.io.datadir import Utterance
from kikitori.io.sets.tiers import name_for_ours


def by_speaker(done: Done) -> Iterator[tuple[Tier, Done]]:
    """Of one recording. The tier is the user's, or stands for a speaker who has none; it has no intervals."""
    groups = defaultdict(list)
    for pair in done:
        groups[pair[0].speaker, pair[0].tier and pair[0].tier.name].append(pair)
    for (speaker, _), results in groups.items():
        tier = results[0][0].tier
        name = speaker if (tier or len(groups) > 1) and speaker != results[0][0].clip.recording else ""
        yield (tier if tier and tier.name else Tier(speaker, (), name)), results


def heard_tiers(done: Done) -> Iterator[Tier]:
    """For each speaker, the text as a draft, and the words."""
    speakers = list(by_speaker(done))
    for tier, results in speakers:
        for number, layer in enumerate(_layers(results)):
            text, words = (
                name_for_ours(layer_name(kind, number), tier, len(speakers) == 1) for kind in ("text", "words")
            )
            drafts = [
                cue._replace(text=as_draft(cue.text)) for _, transcript in layer for cue in cues(transcript.words)
            ]
            yield Tier(text, drafts, tier.speaker)
            yield Tier(
                words, [one for _, heard in layer for one in _intervals(heard.words)], tier.speaker, moved=frozenset()
            )


def aligned_tiers(done: Done, as_children: bool) -> Iterator[Tier]:
    """For each speaker, the words, the phones, and any problems.

    `as_children`, words and phones hang from their utterances' tier, and so must lie within its annotations. An
    utterance whose words do not, or that overlaps another, goes whole onto further tiers.
    """
    speakers = list(by_speaker(done))
    for tier, results in speakers:
        inside = [_within_interval(*pair) if as_children else None for pair in results]
        children = [(pair[0], fitted) for pair, fitted in zip(results, inside, strict=True) if fitted]
        others = [pair for pair, fitted in zip(results, inside, strict=True) if not fitted and pair[1].words]
        layers = [(tier.name, layer) for layer in _layers(children) if layer]
        layers += [("", layer) for layer in _layers(others) if layer or not layers]
        for number, (parent, layer) in enumerate(layers):
            for kind in ("words", "phones"):
                name = name_for_ours(layer_name(kind, number), tier, len(speakers) == 1)
                intervals = [one for _, transcript in layer for one in _intervals(getattr(transcript, kind))]
                yield Tier(name, intervals, tier.speaker, parent, moved=_moved(layer, kind))
        problems = [problem for _, transcript in results for problem in transcript.problems]
        if problems:
            marks = [Interval(p.start, p.end, f"[{p.kind}] {p.text}".rstrip()) for p in problems]
            yield Tier(name_for_ours("problems", tier, len(speakers) == 1), marks, tier.speaker, moved=frozenset())


def _layers(done: Done) -> list[Done]:
    return [[done[i] for i in layer] for layer in without_overlap([_intervals(result.words) for _, result in done])]


def _intervals(spans: Sequence[Span]) -> list[Interval]:
    return [Interval(span.start, span.end, span.label) for span in spans]


def _moved(done: Done, kind: str) -> frozenset[float]:
    words = [word for utterance, _ in done for word in utterance.earlier]
    placed = words if kind == "words" else [phone for word in words for phone in word.phones]
    return frozenset(round(time, 5) for one in placed for time in one.pins.values())


def _within_interval(utterance: Utterance, transcript: Transcript) -> Transcript | None:
    """A word that its annotation cuts into is squeezed, with its phones. None if the middle of one lies outside."""
    start, end = utterance.clip.start, utterance.clip.end or math.inf
    if not utterance.text or not all(start < (word.start + word.end) / 2 < end for word in transcript.words):
        return None

    def squeezed(span: Span, word: Span) -> Span:
        first, last = max(word.start, start), min(word.end, end)
        scale = (last - first) / (word.end - word.start)
        times = [min(max(first + (time - word.start) * scale, start), end) for time in (span.start, span.end)]
        return (
            span
            if start <= min(word.start, span.start) and max(word.end, span.end) <= end
            else replace(span, start=times[0], end=times[1])
        )

    words = transcript.words
    phones = (
        squeezed(phone, words[index]) for phone, index in zip(transcript.phones, transcript.word_of_phone, strict=True)
    )
    return replace(transcript, words=tuple(squeezed(word, word) for word in words), phones=tuple(phones))
