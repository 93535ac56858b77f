"""Aligning transcripts that do not match their audio."""

import dataclasses
import itertools

import numpy as np
import pytest
from helpers import WORDS, frame_pdfs, speak

from kikitori.aligner import search
from kikitori.aligner.anchors import agreed_positions
from kikitori.aligner.passes import align_dataset
from kikitori.aligner.results import Hints
from kikitori.aligner.search import Costs, SearchBand, best_path
from kikitori.aligner.thresholds import AlignerThresholds
from kikitori.api.speech import clip_of_samples, prepare
from kikitori.augment.signals import reverberate
from kikitori.augment.sources import response_clip
from kikitori.hmm.align import align, best_labels
from kikitori.hmm.expand import hmm_set
from kikitori.hmm.labels import phone_spans
from kikitori.hmm.scores import table_scores
from kikitori.hmm.search import Beams
from kikitori.hmm.storage import load_model
from kikitori.hmm.topology import standard_topology
from kikitori.hmm.tree import monophone_tree, pdf_count
from kikitori.io.datadir import Utterance
from kikitori.io.problems import Problem
from kikitori.jobs.runner import InlineJobs, Jobs
from kikitori.lang.lexicon import Lexicon, Pronunciation, load_lexicon
from kikitori.methods.room.response import read_response
from kikitori.train.dataset import load_dataset

RATE = 16000
SAID = ["kusa", "ami", "sumi", "mu", "ika"]
# Two sets of words with few sounds in common: with six phones, random words would often be right.
OURS, OTHERS = ["ami", "mu", "sumi", "u"], ["aki", "kusa", "ika"]


@pytest.fixture
def aligned(trained, tmp_path):
    def run(samples, words, system="final", hints=None, extra=(), work=trained):
        model, lexicon = load_model(work / "exp" / system), load_lexicon(work / "exp" / system)
        lexicon = dataclasses.replace(lexicon, pronunciations=(*lexicon.pronunciations, *extra))
        speech = [Utterance("a", "a", (), clip_of_samples(np.float32(32768 * samples), RATE, tmp_path / "a.w64"))]
        data = prepare(speech, model.front_end.options, InlineJobs(), tmp_path, decoding=False).data
        data = data.subset(item._replace(words=tuple(lexicon.encode(words).tolist())) for item in data.items)
        (key,) = (item.key for item in data.items)
        return align_dataset(data, model, lexicon.arrays, InlineJobs(), tmp_path, hints and {key: hints})[key]

    return run


def joined(*parts):
    """Of (samples, times) pairs."""
    starts = np.cumsum([0] + [len(samples) / RATE for samples, _ in parts])
    times = [np.reshape(spans, (-1, 2)) + start for (_, spans), start in zip(parts, starts, strict=False)]
    return np.concatenate([samples for samples, _ in parts]), np.concatenate(times)


def share_close(words, times):
    found = np.array([(word.first, word.end) if word else (np.nan, np.nan) for word in words]) / 100 + 0.0075
    return np.mean(np.abs(found - times) < 0.05)


def draw(random, count, words=tuple(WORDS)):
    return list(random.choice(words, count))


def whole_band(frames, words):
    return SearchBand(
        np.zeros(frames, np.int32),
        np.full(frames, words, np.int32),
        np.ones(frames, np.int32),
        np.full(frames, 1 << 30, np.int32),
    )


def kinds(alignment):
    return [problem.kind for problem in alignment.problems]


@pytest.mark.parametrize("system", ["mono", "tri", "final"])
def test_a_true_transcript_has_no_problem_and_labels_as_in_training(aligned, trained, system):
    samples, times = speak(SAID, np.random.default_rng(3))
    found, model = aligned(samples, SAID, system), load_model(trained / "exp" / system)
    assert not found.problems
    assert share_close(found.words, times) == 1
    assert min(word.confidence for word in found.words) > 0.8
    phones = [phone for word in found.words for phone in word.phones]
    assert "".join(model.phones[phone.phone] for phone in phones) == "".join(SAID)
    spans = phone_spans(model.topology, found.labels)
    rows = np.column_stack([spans.phones, spans.starts, spans.lengths])[spans.phones > 0]
    assert rows.tolist() == [list(phone[:3]) for phone in phones]


@pytest.mark.parametrize("system", ["mmi", "room_hall", "vocabulary"])
def test_every_kind_of_model_finds_untranscribed_speech(aligned, full, recordings, system):
    random = np.random.default_rng(0)
    words = draw(random, 20, OURS)
    samples, times = joined(
        speak(words[:10], random), (speak(draw(random, 30, OTHERS), random)[0], []), speak(words[10:], random)
    )
    if system == "room_hall":  # to a model for the hall, dry tones are hardly more like speech than a pause is
        samples = reverberate(samples, read_response(response_clip(recordings / "rooms/hall.wav"), RATE))
    found = aligned(samples, words, system, work=full)
    assert {(problem.kind, problem.first_word) for problem in found.problems} == {("untranscribed", 10)}
    assert all(found.words)
    assert found.words[9].end / 100 < times[9, 1] + 0.3 < times[10, 0] - 0.3 < found.words[10].first / 100


@pytest.mark.parametrize("place", [0, 12, 24])
def test_untranscribed_speech_is_reported_with_its_times(aligned, place):
    random = np.random.default_rng(place)
    words = draw(random, 24, OURS)
    before, other, after = (speak(text, random) for text in (words[:place], draw(random, 30, OTHERS), words[place:]))
    samples, times = joined(before, (other[0], []), after)
    found = aligned(samples, words)
    (problem,) = found.problems
    assert (problem.kind, problem.first_word, problem.end_word) == ("untranscribed", place, place)
    expected = len(before[0]) / RATE + np.array([other[1][0][0], other[1][-1][1]])
    np.testing.assert_allclose([problem.start, problem.end], expected, atol=0.5)
    assert share_close(found.words, times) > 0.95
    assert (found.labels[round(100 * problem.start) : round(100 * problem.end)] == -1).all()


@pytest.mark.parametrize("place", [0, 12, 24])
def test_a_page_that_was_never_spoken_gets_no_times(aligned, place):
    random = np.random.default_rng(place)
    words = draw(random, 24, OURS)
    samples, times = joined(speak(words[:place], random), speak(words[place:], random))
    found = aligned(samples, words[:place] + draw(random, 300, OTHERS) + words[place:])
    assert [(p.kind, p.first_word, p.end_word) for p in found.problems] == [("unspoken", place, place + 300)]
    assert found.words[place : place + 300] == (None,) * 300
    assert share_close(found.words[:place] + found.words[place + 300 :], times) > 0.95


@pytest.mark.parametrize("sound", ["hiss", "zeros", "chord"])
def test_a_long_sound_holds_no_word_and_is_no_problem(aligned, sound):
    random, seconds = np.random.default_rng(1), np.arange(30 * RATE) / RATE
    chord = 0.1 * (np.sin(2 * np.pi * 700 * seconds) + np.sin(2 * np.pi * 1200 * seconds))  # the phone a
    between = {"hiss": 0.1, "zeros": 0, "chord": 0.01}[sound] * random.normal(size=len(seconds)) + chord * (
        sound == "chord"
    )
    samples, times = joined(speak(SAID * 2, random), (between, []), speak(SAID[1:] * 2, random))
    found = aligned(samples, SAID * 2 + SAID[1:] * 2)
    assert not found.problems
    assert share_close(found.words, times) > 0.95


def test_faults_in_a_long_recording_cost_only_themselves(aligned, monkeypatch):
    monkeypatch.setattr(search, "_MIN_LINKS", 1000)  # so that old links are collected, and their room grows
    random = np.random.default_rng(2)
    first, second, third = (draw(random, 80) for _ in range(3))
    other = speak(draw(random, 100), random)[0], []
    samples, times = joined(speak(first, random), other, speak(second, random), speak(third, random))
    found = aligned(samples, first + second + draw(random, 200) + third)
    assert share_close(found.words[:160] + found.words[360:], times) > 0.95
    assert set(kinds(found)) == {"untranscribed", "unspoken"}
    assert found.words[160:360].count(None) > 190


def test_a_wrong_transcript_and_silence_are_one_problem_with_no_times(aligned):
    random = np.random.default_rng(4)
    speech, hiss = speak(draw(random, 15, OURS), random)[0], random.normal(0, 0.01, 3 * RATE)
    for samples, count, kind in (
        (speech, 12, "mismatch"),
        (speech[:3000], 20, "mismatch"),
        (hiss, 2, "silent"),
        (0 * hiss, 1, "silent"),
    ):
        found = aligned(samples, draw(random, count, OTHERS))
        assert found.problems == (Problem(kind, 0, len(found.labels) / 100, "", 0, count),)
        assert found.words == (None,) * count
        assert (found.labels == -1).all()


def test_with_no_words_only_speech_is_a_problem(aligned):
    assert aligned(np.zeros(RATE), [])[:2] == ((), ())
    assert kinds(aligned(speak(SAID, np.random.default_rng(3))[0], [])) == ["untranscribed"]


def test_a_wrong_or_unknown_word_keeps_its_place(aligned):
    samples, times = speak(SAID, np.random.default_rng(3))
    wrong = aligned(samples, ["kusa", "ami", "aki", "mu", "ika"])
    assert all(wrong.words)
    assert wrong.words[2].confidence < 0.5
    unknown = aligned(samples, ["kusa", "ami", "strange", "mu", "ika"])
    assert not unknown.problems
    assert share_close(unknown.words, times) >= 0.8


def test_the_audio_chooses_a_pronunciation_which_may_hold_a_pause(aligned):
    random = np.random.default_rng(5)
    samples, _ = joined(speak(["mu", "kusa"], random), speak(["ami", "ika"], random))
    forms = [("17", "s u m i"), ("17", "k u s a SIL a m i"), ("17", "a k i"), ("!SIL", "SIL")]
    extra = [Pronunciation(word, tuple(phones.split()), 1.0, 0.5) for word, phones in forms]
    found = aligned(samples, ["!SIL", "mu", "17", "ika"], extra=extra)
    assert not found.problems
    assert [(w.pronunciation, len(w.phones)) for w in found.words] == [(0, 1), (0, 2), (1, 8), (0, 3)]


def test_a_tag_explains_other_sound_and_a_break_decides_between_equal_words(aligned):
    random = np.random.default_rng(6)
    words = draw(random, 12, OURS)
    samples, _ = joined(speak(words[:6], random), speak(OTHERS * 3, random), speak(words[6:], random))
    assert kinds(aligned(samples, words)) == ["untranscribed"]
    assert kinds(aligned(samples, words, hints=Hints(tags=(6,)))) == []
    # One "mu" was spoken, between two pauses: the word before the unspoken ones, or the last of them.
    samples, _ = joined(speak(words[:6], random), speak(["mu"], random), speak(words[6:], random))
    text = [*words[:6], "mu", *OTHERS * 3, "mu", *words[6:]]
    for breaks in ((6, 16), (7, 17)):
        assert [(p.first_word, p.end_word) for p in aligned(samples, text, hints=Hints(breaks)).problems] == [breaks]


def test_a_first_sample_without_words_does_not_end_the_adaptation(trained, tmp_path):
    model, lexicon = load_model(trained / "exp/final"), load_lexicon(trained / "exp/final")
    data = load_dataset(trained / "data/train", lexicon)
    first, *rest = (item for item in data.items if item.speaker == data.items[0].speaker)
    data = data.subset([first._replace(words=()), *rest])

    def confidences(*seconds):
        thresholds, folder = AlignerThresholds(adapting_seconds=seconds), tmp_path / str(len(seconds))
        found = align_dataset(data, model, lexicon.arrays, InlineJobs(), folder, thresholds=thresholds)
        return [word.confidence for item in rest for word in found[item.key].words]

    assert confidences(0.01, np.inf) == confidences(np.inf) != confidences()


def test_a_training_set_aligns_alike_in_any_number_of_jobs(trained, tmp_path):
    model, lexicon = load_model(trained / "exp/final"), load_lexicon(trained / "exp/final")
    data = load_dataset(trained / "data/test", lexicon)
    alone = align_dataset(data, model, lexicon.arrays, InlineJobs(), tmp_path / "1")
    with Jobs(2) as jobs:
        shared = align_dataset(data, model, lexicon.arrays, jobs, tmp_path / "2")
    assert {key: found[:2] for key, found in alone.items()} == {key: found[:2] for key, found in shared.items()}
    assert len(alone) == 24
    assert not any(found.problems for found in alone.values())


@pytest.mark.parametrize(("seed", "width"), [(0, 3), (1, 3), (2, 5), (3, 5)])
def test_without_gaps_the_search_is_plain_viterbi(trained, seed, width):
    random = np.random.default_rng(seed)
    model, lexicon = load_model(trained / "exp/final"), load_lexicon(trained / "exp/final")
    hmms, words = hmm_set(model.topology, model.tree)._replace(width=width), lexicon.encode(draw(random, 5))
    table = random.normal(size=(120, pdf_count(model.tree))).astype(np.float32)
    band, filler = whole_band(120, 5), np.zeros(120, np.float32)
    blocks, never = [table_scores(table[:50]), table_scores(table[50:])], np.full(6, 1e9)
    path = best_path(hmms, lexicon.arrays, words, blocks, band, Costs(filler, filler, never, never, 1e6, 1e6))
    pdfs = frame_pdfs(
        model.topology, model.tree, best_labels(align(hmms, lexicon.arrays, words, table_scores(table), [Beams()]))
    )
    assert path.pdfs.tolist() == pdfs.tolist()
    assert path.aligned_words.tolist() == list(range(5))
    np.testing.assert_array_equal(path.log_likelihoods, table[np.arange(120), pdfs])


@pytest.mark.parametrize("width", [1, 3, 5])
def test_a_gap_is_opened_just_when_it_costs_less_than_the_frames_in_it(width):
    topology = standard_topology(3, 1)
    tree = monophone_tree(topology, np.arange(3))
    entries = (Pronunciation("<unk>", ("SPN",), 1.0, 0.5), Pronunciation("a", ("a",), 1.0, 0.5))
    lexicon, hmms = Lexicon(("SIL", "SPN", "a"), entries, 0.5), hmm_set(topology, tree, transition_scale=0)
    hmms = hmms._replace(width=width)
    table = np.full((40, pdf_count(tree)), -50, np.float32)
    table[:5, -1] = table[35:, -1] = table[5:10, :5] = table[30:35, :5] = 1  # a, pause, 20 other frames, pause, a
    table[10:30, :5] = -2
    filler = np.zeros(40, np.float32)
    for opening, expected in ((39.9, list(range(10, 30))), (40.1, [])):
        costs = Costs(filler, filler, np.full(3, opening), np.full(3, 1e3), 1e6, 1e6)
        path = best_path(hmms, lexicon.arrays, lexicon.encode("aa"), [table_scores(table)], whole_band(40, 2), costs)
        assert np.flatnonzero(path.labels < 0).tolist() == expected
        assert path.words.tolist() == [0] * 5 + [-1] * 30 + [1] * 5


@pytest.mark.parametrize("seed", range(20))
def test_anchors_are_the_places_on_good_chains(seed):
    random = np.random.default_rng(seed)
    candidates = [
        (np.sort(random.choice(8, size, replace=False)), random.uniform(0, 2, size))
        for size in random.integers(3, size=5)
    ]
    chains = {}
    for choice in itertools.product(*([None, *zip(*moment, strict=True)] for moment in candidates)):
        if (np.diff([pair[0] for pair in choice if pair]) > 0).all():
            chains[choice] = sum(pair[1] for pair in choice if pair)
    good = [choice for choice, evidence in chains.items() if evidence >= max(chains.values()) - 0.5]
    for moment, places in enumerate(agreed_positions(candidates, 8)):
        if len(places):
            assert set(places) == {choice[moment][0] for choice in good if choice[moment]}
        else:
            assert all(choice[moment] is None or choice[moment][1] <= 0.5 for choice in good)
