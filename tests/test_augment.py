import dataclasses
import shutil
from collections import Counter

import numpy as np
import pytest
import scipy.signal
import soundfile
from helpers import run_recipe

from kikitori.augment import signals
from kikitori.augment.plan import noisy_test_sets, training_copies
from kikitori.augment.sources import Sources, find_noises
from kikitori.base.errors import KikitoriError
from kikitori.io.audio import Clip, read_clip
from kikitori.io.datadir import Utterance, read_data_dir, read_label_tables
from kikitori.io.text import read_numbers


def audio_of(folder):
    return {u.key: read_clip(u.clip, 16000) for u in read_data_dir(folder).utterances}


def test_mixed_snr_is_as_requested_and_repeatable(tones, recordings, tmp_path):
    for name, jobs in (("a", 1), ("b", 2)):
        run_recipe(tones, tmp_path / name, "--noise", recordings / "noise", "--stop-stage", 1, "--nj", jobs)
    np.testing.assert_equal(audio_of(tmp_path / "a/data/train_multi"), audio_of(tmp_path / "b/data/train_multi"))
    for source, name in (("train", "train_multi"), ("test", "test_noisy_20"), ("test", "test_noisy_0")):
        clean, snrs = audio_of(tmp_path / "a/data" / source), read_label_tables(tmp_path / "a/data" / name)["utt2snr"]
        noisy = {key: x for key, x in audio_of(tmp_path / "a/data" / name).items() if snrs[key] != "inf"}
        assert len(noisy) > 20
        for key, mixed in noisy.items():
            speech = clean[key.partition("-")[2]]
            turned_down = np.abs(mixed).max() >= 32767
            assert turned_down or 20 * np.log10(speech.std() / (mixed - speech).std()) == pytest.approx(
                float(snrs[key]), abs=0.1
            )
    labels = read_label_tables(tmp_path / "a/data/test_noisy_10")
    assert {(labels["utt2noise"][key], seen) for key, seen in labels["utt2seen"].items()} == {
        ("hum", "seen"),
        ("rush", "seen"),
        ("whine", "unseen"),
    }


def test_own_data_gets_nothing_unless_asked(trained):
    assert sorted(path.name for path in (trained / "data").iterdir() if path.is_dir()) == ["lang", "test", "train"]


def test_the_papers_seventeen_conditions_are_dealt_out_evenly(config):
    utterances = [Utterance(str(i), "s", (), Clip(str(i), "")) for i in range(170)]
    noises = Sources({name: Clip(name, "") for name in "abcd"}, {})
    copies = training_copies(utterances, noises, Sources({}, {}), dataclasses.replace(config.augment, keep_clean=False))
    assert list(Counter((c.condition.noise, c.condition.snr) for c in copies).values()) == [10] * 17


def test_flat_folder_is_cut_so_that_training_and_test_share_nothing(tmp_path):
    soundfile.write(tmp_path / "street noise.wav", np.repeat([0.25, -0.25], 8000), 16000)
    train, test = (read_clip(part["street_noise"], 16000) for part in find_noises(tmp_path))
    assert train.min() > 0 > test.max()
    assert len(train) == len(test) == 8000
    soundfile.write(tmp_path / "nothing.wav", np.zeros(100), 16000)
    with pytest.raises(KikitoriError, match="is silent"):
        find_noises(tmp_path)


def test_reverberation_matches_scipy_and_moves_nothing():
    random = np.random.default_rng(0)
    speech, room = random.normal(size=5000).astype("f4"), signals.simulated_room(0.2, 16000, random)
    expected = scipy.signal.convolve(speech, room)[:5000]
    found = signals.reverberate(speech, signals.from_direct_path(np.pad(room, (321, 0))))
    np.testing.assert_allclose(found, expected * speech.std() / expected.std(), atol=1e-4)


@pytest.mark.parametrize("t60", [0.2, 0.7])
def test_t60_of_an_exponential_decay(t60):
    assert signals.reverberation_time(
        signals.simulated_room(t60, 16000, np.random.default_rng(1)), 16000
    ) == pytest.approx(t60, rel=0.06)


@pytest.mark.parametrize("slope", [0, 1, 2])
def test_colour_of_noise(slope):
    hertz, power = scipy.signal.welch(signals.coloured_noise(100000, 16000, slope, np.random.default_rng(2)), 16000)
    assert np.polyfit(np.log(hertz[5:-5]), np.log(power[5:-5]), 1)[0] == pytest.approx(-slope, abs=0.05)


def test_copies_at_other_speeds_are_new_speakers_with_their_times_scaled(tones, tmp_path):
    shutil.copytree(tones["--train"], tmp_path / "train", ignore=shutil.ignore_patterns("wav"))
    (tmp_path / "train/span2mood").write_text("s0-00 0.2 0.5 glad\n")
    flags = tones | {"--train": tmp_path / "train"}
    run_recipe(flags, tmp_path / "w", "--stop-stage", 1, settings="augment.speeds = 0.8 1 1.25")
    folder = tmp_path / "w/data/train_multi"
    audio, data, seconds = audio_of(folder), read_data_dir(folder), read_numbers(folder / "utt2dur")
    assert len(audio) == 3 * 80
    assert len(set(data.speakers.values())) == 3 * 8
    for speed in (0.8, 1.25):
        copy, original = audio[key := f"speed{speed}-s0-00"], audio["s0-00"]
        assert len(copy) == pytest.approx(len(original) / speed, abs=1)
        assert len(copy) == pytest.approx(16000 * seconds[key], abs=16)
        strongest = [np.abs(np.fft.rfft(samples)).argmax() / len(samples) for samples in (copy, original)]
        assert strongest[0] == pytest.approx(speed * strongest[1], rel=0.002)
        assert data.transcripts[key] == data.transcripts["s0-00"]
        assert read_label_tables(folder)["span2mood"][key] == f"{0.2 / speed:.3f} {0.5 / speed:.3f} glad"


@pytest.mark.parametrize(
    ("rooms", "copies", "trained", "tested"), [("abcde", 1, "bce", "ad"), ("a", 1, "", "a"), ("ab", 0, "", "ab")]
)
def test_no_room_of_a_flat_folder_serves_both_training_and_test(config, rooms, copies, trained, tested):
    flat, none = Sources(*[{name: Clip(name, name) for name in rooms}] * 2), Sources({}, {})
    utterances = [Utterance(f"u{n}", "s", (), Clip("r", "r")) for n in range(9)]
    options = dataclasses.replace(config.augment, train_copies=copies)
    assert {copy.condition.room for copy in training_copies(utterances, none, flat, options)} == {"dry", *trained}
    assert list(noisy_test_sets("t", utterances, none, flat, options)) == [f"t_room_{name}" for name in tested]
