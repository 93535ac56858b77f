import dataclasses

import kaldi_native_fbank
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

from kikitori.features.cepstra import levinson, mel_cepstra, static_features, stream_features
from kikitori.features.frontend import FrontEnd, splice
from kikitori.features.normalise import cmvn_stats, normalise
from kikitori.io.ark import read_ark
from kikitori.io.audio import Clip, read_clip

NOISE = np.random.default_rng(0).normal(0, 1000, 50000).astype("f4") + 300


@pytest.mark.parametrize("rate", [8000, 16000, 22050])
@pytest.mark.parametrize("window", ["povey", "hamming", "blackman"])
def test_mfcc_matches_kaldi_native_fbank(config, rate, window):
    options = kaldi_native_fbank.MfccOptions()
    options.use_energy, options.mel_opts.num_bins = False, 23
    options.frame_opts.dither, options.frame_opts.samp_freq, options.frame_opts.window_type = 0, rate, window
    peer = kaldi_native_fbank.OnlineMfcc(options)
    peer.accept_waveform(rate, NOISE)
    peer.input_finished()
    ours = static_features(NOISE, dataclasses.replace(config.features, sample_rate=rate, window=window))
    np.testing.assert_allclose(ours, [peer.get_frame(i) for i in range(peer.num_frames_ready)], atol=2e-3)


@pytest.mark.parametrize(("name", "tolerance"), [("mfcc", 3e-3), ("mfcc_deltas", 3e-3), ("plp", 1e-3)])
def test_features_match_kaldi(reference_data, config, name, tolerance):
    options = dataclasses.replace(config.features, kind=name.partition("_")[0], deltas=2 * ("deltas" in name))
    expected = dict(read_ark(reference_data / "fixtures" / "kaldi" / f"{name}.ark"))
    assert len(expected) == 3
    for key, matrix in expected.items():
        speaker, utterance = key.split("-")
        path = reference_data / f"corpora/an4/wav/an4test_clstk/{speaker}/{utterance}-{speaker}-b.flac"
        static = static_features(read_clip(Clip(key, str(path)), 16000), options)
        np.testing.assert_allclose(FrontEnd.with_deltas(options, 13).apply(static), matrix, atol=tolerance)


def test_deltas_of_a_parabola(config):
    time = np.arange(20, dtype="f4")
    features = FrontEnd.with_deltas(config.features, 1).apply(time[:, None] ** 2)
    np.testing.assert_allclose(features[4:-4], np.column_stack([time**2, 2 * time, 2 + 0 * time])[4:-4], atol=1e-3)


def test_splice_repeats_the_ends():
    assert splice(np.array([[1, 2], [3, 4]]), 1).tolist() == [[1, 2, 1, 2, 3, 4], [1, 2, 3, 4, 3, 4]]


def test_levinson_solves_the_normal_equations():
    lags = np.correlate(NOISE[:400].astype(float), NOISE[:400], "full")[399:412]
    np.testing.assert_allclose(levinson(lags[None])[0][0], scipy.linalg.solve_toeplitz(lags[:-1], lags[1:]), atol=1e-9)


@pytest.mark.parametrize("kind", ["mfcc", "plp"])
@pytest.mark.parametrize(
    "samples", [0 * NOISE, 0 * NOISE + 9000, 32767 * np.sign(NOISE)], ids=["silence", "dc", "clipped"]
)
def test_extreme_audio_gives_finite_features(config, kind, samples):
    options = dataclasses.replace(config.features, kind=kind, normalise_variance=True)
    static = static_features(samples, options)
    assert np.isfinite(normalise(static, cmvn_stats(static, options), options)).all()


def test_dither_is_seeded_by_the_utterance(config):
    options = dataclasses.replace(config.features, dither=1.0)
    a, again, b = (static_features(0 * NOISE, options, key) for key in "aab")
    assert np.array_equal(a, again)
    assert not np.array_equal(a, b)


def test_normalisation(config):
    options = dataclasses.replace(config.features, normalise_variance=True)
    static = static_features(NOISE, options)
    normalised = normalise(static, cmvn_stats(static[:100], options) + cmvn_stats(static[100:], options), options)
    np.testing.assert_allclose([normalised.mean(axis=0), normalised.std(axis=0)], [[0] * 13, [1] * 13], atol=1e-3)


def test_mean_over_speech_ignores_the_length_of_pauses(config):
    options = dataclasses.replace(config.features, normalise_frames="speech")
    speech, pause = static_features(NOISE, options), static_features(NOISE / 300, options)
    for length in (50, 300):
        stats = cmvn_stats(np.concatenate([pause[:length], speech]), options)
        np.testing.assert_allclose(stats[0, :-1] / stats[0, -1], speech.mean(axis=0), atol=1e-3)


def test_suppression_brings_noisy_and_clean_features_closer(config):
    random, time = np.random.default_rng(0), np.arange(32000) / 16000
    speech = scipy.signal.lfilter([300], [1, -0.9], random.normal(size=32000)) * (np.sin(2 * np.pi * 2 * time) > 0.3)
    signals = [speech + random.normal(0, level, 32000) for level in (1, 60)]

    def distance(suppress):
        clean, noisy = (
            static_features(signal, dataclasses.replace(config.features, suppress_noise=suppress)) for signal in signals
        )
        return np.std((clean - clean.mean(axis=0)) - (noisy - noisy.mean(axis=0)))

    assert distance("on") < 0.3 * distance("off")


def test_features_do_not_depend_on_how_the_samples_arrive(config):
    samples, options = (
        np.random.default_rng(0).normal(0, 900, 9000).astype(np.float32),
        dataclasses.replace(config.features, dither=1),
    )
    pieces = np.split(samples, [100, 101, 4000])
    np.testing.assert_allclose(stream_features(pieces, options), static_features(samples, options), atol=1e-3)


def test_mel_cepstra_converge_on_spectra_with_deep_valleys():
    random = np.random.default_rng(0)
    power = 1e6 * random.exponential(size=(2000, 257)) * np.exp(-np.abs(np.linspace(-12, 4, 257)))
    power[:, 200:] *= random.choice([1, 1e-6], (2000, 1))
    cepstra = mel_cepstra(power, 13, 0.42)
    omega = np.linspace(0, np.pi, 257)
    warped = omega + 2 * np.arctan2(0.42 * np.sin(omega), 1 - 0.42 * np.cos(omega))
    ratios = power / np.exp(2 * cepstra @ np.cos(np.outer(range(13), warped)))
    np.testing.assert_allclose(np.trapezoid(ratios, dx=1 / 256), 1, atol=0.01)  # where the slope in c0 is zero


@pytest.mark.parametrize("reach", [0, 1, 4])
def test_a_batch_goes_through_the_front_end_as_its_utterances_do_alone(config, reach):
    random = np.random.default_rng(reach)
    front_end = FrontEnd(config.features, reach, random.normal(size=(5, 3 * (2 * reach + 1))))
    utterances = [random.normal(size=(frames, 3)).astype("f4") for frames in (1, 30, 0, 2, 9)]
    alone = [front_end.apply(static) for static in utterances if len(static)]
    np.testing.assert_array_equal(front_end.apply_to_each(utterances), np.concatenate(alone))
