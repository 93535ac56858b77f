"""The one detector of speech, on loudness whose truth is known."""

import numpy as np
import pytest

from kikitori.features.activity import find_pauses, is_silent, runs_of, speech_frames, speech_stretches

SHIFT = 0.01
SYLLABLES = np.tile(np.repeat([70, 35], [15, 10]), 80)  # 20 s, in dB


def measured(*parts):
    loudness = np.concatenate(parts)
    return loudness + np.random.default_rng(0).normal(0, 0.5, len(loudness))


def test_loud_steady_noise_and_digital_silence_are_not_speech():
    speech = speech_frames(measured(np.zeros(30000), SYLLABLES, np.full(3000, 70), SYLLABLES), SHIFT)
    assert not speech[:29900].any()
    assert not speech[32100:34900].any()
    assert np.mean(speech[30000:32000] == (SYLLABLES == 70)) > 0.9


def test_a_quiet_voice_is_found_beside_a_loud_one():
    speech = speech_frames(measured(SYLLABLES, SYLLABLES - 30, SYLLABLES), SHIFT)
    assert np.mean(speech[2000:4000] == (SYLLABLES == 70)) > 0.9


def test_a_stretch_keeps_its_ordinary_pauses_and_not_a_long_one():
    loudness = measured(SYLLABLES, np.full(200, 35), SYLLABLES, np.full(1000, 35), SYLLABLES)
    np.testing.assert_allclose(runs_of(speech_stretches(loudness, SHIFT)), [(0, 4200), (5200, 7200)], atol=50)


def test_only_stationary_sound_is_silent():
    assert is_silent(measured(np.full(2000, 70))[:, None], SHIFT)
    assert not is_silent(measured(SYLLABLES)[:, None], SHIFT)


def test_a_recording_is_cut_at_its_quietest_points():
    loudness = np.ones(7000)
    loudness[1490:1511] = loudness[4290:4311] = 0
    assert find_pauses(loudness, SHIFT, (10, 30)) == pytest.approx([1500, 4300], abs=1)
