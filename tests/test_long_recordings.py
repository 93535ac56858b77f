import dataclasses
import itertools
import logging

import numpy as np
import pytest
import soundfile
from helpers import WORDS, speak

from kikitori.aligner.bootstrap.chain import Band, make_chain, occupancy
from kikitori.aligner.long_recordings.cutting import cut_recordings, is_long
from kikitori.aligner.long_recordings.pieces import Piece, choose_pieces
from kikitori.aligner.long_recordings.verdict import judge_cuts
from kikitori.base.errors import KikitoriError
from kikitori.io.audio import Clip
from kikitori.io.datadir import Utterance
from kikitori.io.problems import Problem
from kikitori.jobs.runner import InlineJobs, Jobs
from kikitori.lang.lexicon import Pronunciation, make_lexicon

RATE = 16000
LEXICON = make_lexicon((Pronunciation(word, tuple(phones.split()), 1.0, 0.5) for word, phones in WORDS.items()), 0.5)


def sentence(random, least=6):
    return random.choice(list(WORDS), random.integers(least, least + 6)).tolist()


def record(path, plan, seed):
    """Returns the utterance, each word's times (NaN if unspoken), and the start and end of each part of the plan.

    A part is "s" for a sentence, "untranscribed", "unspoken", or seconds of hiss.
    """
    random = np.random.default_rng(seed)
    sounds, words, times, parts = [], [], [], []
    for part in plan:
        start = sum(map(len, sounds)) / RATE
        text = sentence(random, 6 if part == "s" else 14)
        if part == "unspoken":
            words += text
            times += [(np.nan, np.nan)] * len(text)
        elif isinstance(part, str):
            samples, spoken = speak(text, random)
            sounds += [samples, random.normal(0, 0.01, RATE // 5)]
            if part == "s":
                words += text
                times += (np.array(spoken) + start).tolist()
        else:
            sounds.append(random.normal(0, 0.01, RATE * part))
        parts.append((start, sum(map(len, sounds)) / RATE))
    soundfile.write(path, np.concatenate(sounds), RATE)
    return Utterance(path.stem, path.stem, tuple(words), Clip.of_file(path)), np.array(times), parts


def cut(utterances, config, folder, jobs=None):
    seconds = {u.key: (u.clip.end or soundfile.info(u.clip.source).duration) - u.clip.start for u in utterances}
    found = cut_recordings(utterances, seconds, LEXICON, config.features, config.train, jobs or InlineJobs(), folder)
    if found:
        judge_cuts(found, utterances, folder / "problems.tsv")
    return found


def right_share(pieces, times):
    """Of the spoken words, those that lie within the times of their piece."""
    middles = times.mean(axis=1)
    right = sum(
        np.sum((middles[first:last] > start) & (middles[first:last] < end)) for start, end, first, last in pieces
    )
    return right / np.isfinite(middles).sum()


def test_ordinary_utterances_are_left_alone(config, tmp_path):
    utterance = Utterance("a", "a", ("u",), Clip("a", "missing.wav", 0, 35.5))
    assert not is_long(35.5)
    assert is_long(60)
    assert cut([utterance], config, tmp_path / "cut") == {}
    assert not (tmp_path / "cut").exists()


def test_one_recording_with_long_silences_is_cut_in_its_pauses(config, tmp_path):
    whole, times, _ = record(tmp_path / "a.wav", [100, *"s" * 12, 20, *"s" * 12, 5], 0)
    segment = dataclasses.replace(whole, clip=whole.clip._replace(start=10.0))
    found = cut([segment], config, tmp_path / "cut")
    times -= 10
    assert found["a"].problems == []
    assert right_share(found["a"].pieces, times) == 1
    for start, end, first_word, end_word in found["a"].pieces:
        assert 0 < times[first_word, 0] - start < 0.5
        assert 0 < end - times[end_word - 1, 1] < 0.5
        assert end - start < 16
    assert not list(tmp_path.glob("cut/**/*.ark"))


@pytest.mark.slow
def test_faults_are_left_out_and_listed_with_any_number_of_jobs(config, tmp_path, caplog):
    plan = [*"s" * 8, "untranscribed", *"s" * 7, "unspoken", *"s" * 8]
    (faulty, times, parts), (clean, clean_times, _), (wrong, *_) = (
        record(tmp_path / f"{name}.wav", parts, seed)
        for seed, (name, parts) in enumerate([("faulty", plan), ("clean", "s" * 20), ("wrong", "s" * 14)])
    )
    wrong = dataclasses.replace(wrong, words=tuple(sentence(np.random.default_rng(9), len(wrong.words))))
    found = cut([faulty, clean, wrong], config, tmp_path / "cut")
    assert right_share(found["clean"].pieces, clean_times) == 1
    assert right_share(found["faulty"].pieces, times) > 0.9
    # With seven words, the one at the edge of a fault may match by chance.
    unspoken = np.flatnonzero(np.isnan(times[:, 0]))
    for start, end, first_word, end_word in found["faulty"].pieces:
        assert end < parts[8][0] + 0.6 or start > parts[8][1] - 0.6
        assert end_word <= unspoken[0] + 1 or first_word >= unspoken[-1]
    *extra, missing = found["faulty"].problems
    assert {problem.kind for problem in extra} == {"untranscribed"}
    assert (extra[0].start, extra[-1].end) == pytest.approx(parts[8], abs=1)
    assert missing.kind == "unspoken"
    assert (missing.first_word, missing.end_word) == pytest.approx((unspoken[0], unspoken[-1] + 1), abs=1)
    assert not found["wrong"].pieces
    assert [problem.kind for problem in found["wrong"].problems] == ["mismatch"]
    (warning,) = (record.getMessage() for record in caplog.records if record.levelno == logging.WARNING)
    assert "1 long recording" in warning
    assert "wrong" in warning
    with Jobs(2) as jobs:
        assert cut([wrong, clean, faulty], config, tmp_path / "cut", jobs) == found


def test_untranscribed_speech_at_both_ends(config, tmp_path):
    utterance, times, _ = record(tmp_path / "a.wav", ["untranscribed"] * 2 + ["s"] * 24 + ["untranscribed"], 3)
    found = cut([utterance], config, tmp_path / "cut")
    assert right_share(found["a"].pieces, times) > 0.9
    assert found["a"].pieces[0].start > times[0, 0] - 1
    assert found["a"].pieces[-1].end < times[-1, 1] + 1


@pytest.mark.parametrize("plan", ["s" * 14, [50]], ids=["other speech", "no speech"])
def test_a_start_that_does_not_take_hold_is_an_error(config, tmp_path, plan):
    utterance, *_ = record(tmp_path / "a.wav", plan, 4)
    utterance = dataclasses.replace(utterance, words=tuple(sentence(np.random.default_rng(5), 115)))
    with pytest.raises(KikitoriError, match=r"(?s)Training cannot start.*utterances under 40 s"):
        cut([utterance], config, tmp_path / "cut")


def test_short_utterances_carry_a_corpus_whose_long_ones_fail(config, tmp_path, caplog):
    short = [record(tmp_path / f"s{number}.wav", "s" * 5, number)[0] for number in range(9)]
    silent = dataclasses.replace(record(tmp_path / "silent.wav", [45], 0)[0], words=("ami", "u"))
    wordless = record(tmp_path / "wordless.wav", ["untranscribed"] * 8, 0)[0]
    found = cut([*short, silent, wordless], config, tmp_path / "cut")
    assert {key: pieces for key, (pieces, _) in found.items()} == {"silent": [], "wordless": []}
    assert found["silent"].problems == [Problem("mismatch", 0, 45, "", 0, 2)]
    assert [problem.kind for problem in found["wordless"].problems] == ["untranscribed"]
    assert "silent, wordless" in caplog.text


@pytest.mark.parametrize("seed", range(5))
def test_the_band_equals_forward_backward_with_full_matrices(seed):
    random = np.random.default_rng(seed)
    frames, width = 40, 19
    chain = make_chain(LEXICON.arrays, random.integers(1, len(LEXICON.words), 14), frames, 4)
    states, phones = len(chain.phones), len(LEXICON.phones)
    shapes = (width, width, frames, (frames, phones))
    before, after, jumps, likelihoods = (random.uniform(0.1, 1, shape).astype(np.float32) for shape in shapes)
    band = Band(np.sort(random.integers(0, states - width + 1, frames)), before / before.sum(), after, jumps / 1000)
    moves = sum(np.diag(chain.arrivals[back, back:states], back) for back in range(3)).astype(float)
    assert moves.sum(axis=1)[:-2] == pytest.approx(1)
    place = np.arange(states) - band.firsts[:, None]
    emitted = likelihoods[:, chain.phones] * ((place >= 0) & (place < width))
    steps = [(moves + jump) * row for jump, row in zip(band.jumps, emitted, strict=True)]
    first, last = np.zeros((2, states))
    first[band.firsts[0] :][:width], last[band.firsts[-1] :][:width] = band.before, band.after
    forward = np.array(list(itertools.accumulate(steps, np.matmul, initial=first))[1:])
    backward = np.array(list(itertools.accumulate(steps[:0:-1], lambda v, step: step @ v, initial=last))[::-1])
    posteriors = forward * backward / (forward[-1] @ last)

    found = occupancy(chain, band, likelihoods)
    assert found.log_likelihood == pytest.approx(np.log(forward[-1] @ last), abs=1e-3)
    assert found.phones == pytest.approx(posteriors @ np.eye(phones)[chain.phones], abs=1e-3)
    assert posteriors[np.arange(frames), found.states] == pytest.approx(posteriors.max(axis=1), abs=1e-4)


@pytest.mark.parametrize("seed", range(30))
def test_pieces_hold_whole_words_and_no_fault(seed):
    random = np.random.default_rng(seed)
    pauses = random.choice([0, 5, 30, 200], 300, p=[0.8, 0.1, 0.08, 0.02]) * (seed % 5 > 0)
    words = np.cumsum(np.column_stack([pauses, random.integers(5, 60, 300)])).reshape(-1, 2)
    frames = words[-1, 1] + 50
    clean = seed % 2
    faults = [] if clean else [(words[i - 1, 1] + 15, words[i, 0] - 15) for i in np.flatnonzero(pauses[1:] == 200) + 1]
    if not clean:
        words[random.integers(300, size=3)] = -1
    pieces = choose_pieces(words, faults, frames)
    assert all(a.end <= b.start and a.end_word <= b.first_word for a, b in itertools.pairwise(pieces))
    for piece in pieces:
        first, end = piece.frames.start, piece.frames.stop
        first_word, end_word = piece.first_word, piece.end_word
        assert np.flatnonzero((words[:, 0] >= first) & (words[:, 1] <= end)).tolist() == [*range(first_word, end_word)]
        assert first >= 0
        assert end <= frames
        assert end - first <= 1580
        assert (pauses[first_word + 1 : end_word] < 200).all()
        assert all(b <= first or a >= end for a, b in faults)
    assert sum(piece.end_word - piece.first_word for piece in pieces) >= (300 if clean else 230)


def test_the_longest_pause_is_cut():
    words = np.array([(10, 500), (520, 1000), (1060, 1500), (1510, 2000)])
    assert choose_pieces(words, [], 2100) == [Piece(0, 10.3, 0, 2), Piece(10.3, 20.4, 2, 4)]


def test_words_out_of_order_make_separate_pieces():
    words = np.array([(900, 1100), (1100, 1300), (100, 300), (300, 500)])
    assert choose_pieces(words, [], 1400) == [Piece(8.6, 13, 0, 2), Piece(1, 5.4, 2, 4)]


def test_a_stray_word_beside_a_fault_goes_with_it():
    words = np.array([(0, 300), (300, 600), (660, 690), (1500, 1800)])
    assert choose_pieces(words, [(690, 1450)], 1800) == [Piece(0, 6.3, 0, 2), Piece(14.6, 18, 3, 4)]


@pytest.mark.parametrize("seed", range(10))
def test_any_times_give_pieces_that_have_frames(seed):
    random = np.random.default_rng(seed)
    words = np.cumsum(random.integers(-80, 300, 400)).clip(0).reshape(-1, 2)
    pieces = choose_pieces(words, np.sort(random.integers(words.max(), size=6)).reshape(-1, 2), words.max())
    assert pieces
    assert all(0 <= piece.frames.start < piece.frames.stop <= words.max() for piece in pieces)
