"""Pitch features, and when they turn themselves on."""

import dataclasses
import itertools
import json

import numpy as np
import pytest
import soundfile
from helpers import error_rate, kikitori, run_recipe

from kikitori.config.settings import load_config
from kikitori.features.analysis import analyse
from kikitori.features.pitch import _JUMP_COST, _smoothest
from kikitori.lang.tones import tonal_phones


def voice(pitches, rate):
    """Harmonics under a fixed envelope, so that the spectrum's shape says little of the pitch."""
    phase = 2 * np.pi * np.cumsum(pitches) / rate
    return sum(np.sin(n * phase) * np.exp(-n * pitches / 900) * (n * pitches < 3900) for n in range(1, 30))


@pytest.mark.parametrize("rate", [8000, 16000, 22050])
def test_a_glide_has_its_pitch_and_slope_and_a_pause_is_bridged(config, rate):
    options = dataclasses.replace(config.features, sample_rate=rate, pitch="on")
    times = np.arange(2 * rate) / rate
    samples = 3000 * voice(100 * 2 ** (times / 2), rate) * (np.abs(times - 1) > 0.15)
    samples += np.random.default_rng(0).normal(0, 30, len(samples))
    static = analyse(np.array_split(samples, 3), options).static
    np.testing.assert_allclose(
        static[:, :13], analyse([samples], dataclasses.replace(options, pitch="off")).static, atol=1e-2
    )
    (voicing, semitones, slope), centres = static[:, 13:].T, np.arange(len(static)) * int(rate / 100) / rate + 0.0125
    np.testing.assert_allclose(semitones[3:-3], 12 * np.log2(100 * 2 ** (centres / 2) / 150)[3:-3], atol=0.3)
    assert np.median(slope) == pytest.approx(10 * 0.06, abs=0.05)
    assert voicing[10:80].min() > 9
    assert voicing[90:108].max() < 5


@pytest.mark.parametrize("length", [0, 399, 400, 5000])
def test_silence_has_finite_pitch_features(config, length):
    static = analyse([np.zeros(length)], dataclasses.replace(config.features, pitch="on")).static
    assert static.shape == (max(0, (length - 400) // 160 + 1), 16)
    assert np.isfinite(static).all()


def test_the_smoothest_track_is_that_of_brute_force():
    random, octaves = np.random.default_rng(0), np.log2([4.0, 5, 6, 8])
    for costs in random.random((30, 5, 4)):
        paths = np.array(list(itertools.product(range(4), repeat=5)))
        totals = costs[np.arange(5), paths].sum(axis=1) + _JUMP_COST * np.abs(np.diff(octaves[paths])).sum(axis=1)
        assert _smoothest(costs, octaves).tolist() == paths[totals.argmin()].tolist()


@pytest.mark.parametrize(
    ("phones", "tonal"),
    [
        ("b a1 a2 a3 a4 i1 i4", True),
        ("b a55 a214 i55 i35", True),
        ("b a˥ a˩ i˥ i˩", True),
        ("b a á i í", True),
        ("b a i ˥ ˩", True),
        ("b a i 1 2 3 4", True),
        ("B AA0 AA1 AA2 IY0 IY1", False),
        ("b @ @2 I I2 0 3", False),
        ("b a i e é", False),
        ("b a ä o ö й и ё е", False),
        (" ".join(map(str, range(1, 40))), False),
    ],
)
def test_tones_are_told_from_stress_and_from_other_marks(phones, tonal):
    assert bool(tonal_phones(["SIL", "SPN", *phones.split()])) == tonal


@pytest.mark.slow
def test_words_that_differ_in_tone_alone_need_pitch_and_get_it(tones, tmp_path):
    random, moves = np.random.default_rng(0), {"1": (0, 0), "2": (-0.8, 0.8), "4": (0.8, -0.8)}
    words = [vowel + tone for vowel in "ai" for tone in moves]
    (tmp_path / "lexicon").write_text("".join(f"s{word} s {word}\n" for word in words))
    for name, speakers in (("train", 8), ("test", 3)):
        for speaker, number in itertools.product(range(speakers), range(8)):
            said, pieces = random.choice(words, 5), [np.zeros(3000)]
            for vowel, tone in said:
                pitches = random.uniform(90, 110) * 2 ** (np.linspace(*moves[tone], 3200) / 12)
                sound = voice(pitches, 16000)
                pieces += [random.normal(0, 0.3, 1300), 3 * np.diff(sound) if vowel == "i" else sound]
            (path := tmp_path / name / f"{name}{speaker}" / f"{number}.wav").parent.mkdir(parents=True, exist_ok=True)
            samples = np.concatenate([*pieces, np.zeros(3000)])
            soundfile.write(path, 0.05 * samples + random.normal(0, 0.002, len(samples)), 16000)
            path.with_suffix(".txt").write_text(" ".join(f"s{word}" for word in said))
    flags = tones | {f"--{name}": tmp_path / name for name in ("train", "test", "lexicon")}
    settings, rates = "sat.enabled = false\nmmi.enabled = false\nalign.check = false\n", {}
    for pitch in ("off", "auto"):
        output = run_recipe(flags, tmp_path / "w", settings=f"{settings}features.pitch = {pitch}")
        rates[pitch] = error_rate(tmp_path / "w/exp/final/decode_test")
    assert "differ in tone" in output
    assert rates["auto"] < 5 < 15 < rates["off"]
    assert json.loads((tmp_path / "w/exp/final/model.json").read_text())["features"]["pitch"] == "on"
    assert path.with_suffix(".txt").read_text() in kikitori("transcribe", tmp_path / "w/exp/final", tmp_path / "test")


def test_pitch_stays_off_where_state_splitting_is_asked_for():
    assert [load_config(overrides={"room.method": method}).features.pitch for method in ("auto", "paper")] == [
        "auto",
        "off",
    ]
