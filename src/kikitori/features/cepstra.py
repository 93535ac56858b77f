"""Static features from samples: MFCC and PLP, as Kaldi's defaults with c0 in place of energy, mel-cepstra and LPC."""

import functools
import zlib
from collections.abc import Iterable

import numpy as np
import scipy.fft

from kikitori.base.arrays import Array
from kikitori.base.options import FeatureOptions
from kikitori.features.spectrum import (
    ENERGY_FLOOR,
    autocorrelations,
    frame_sizes,
    lifter,
    mel_energies,
    mel_points,
    power_spectra,
)
from kikitori.features.suppression import suppress_noise
from kikitori.kernels.repeatable import logarithm, product

_LOUDNESS_POWER = 0.33333
_WARPING = {8000: 0.31, 10000: 0.35, 12000: 0.37, 16000: 0.42, 22050: 0.45, 48000: 0.55}  # nearest to the mel scale
_NEWTON_STEPS, _NEWTON_TOLERANCE, _LONGEST_FALL = 30, 0.01, 2.0


def static_features(samples: Array, options: FeatureOptions, key: str = "") -> Array:
    """(frames, cepstra) float32. The dither is seeded by `key`, so a run can be repeated exactly."""
    return stream_features([samples], options, key)


def stream_features(blocks: Iterable[Array], options: FeatureOptions, key: str = "") -> Array:
    """The same for samples that come in pieces."""
    random = np.random.default_rng(zlib.crc32(key.encode()))
    rest = np.zeros(0, np.float32)
    parts = []
    for block in blocks:
        if options.dither:
            block = block + (random.random(len(block), np.float32) - np.float32(0.5)) * np.float32(
                options.dither * 12**0.5
            )
        samples = np.concatenate([rest, block], dtype=np.float32)
        parts.append(_analyse(samples, options))
        rest = samples[len(parts[-1]) * frame_sizes(options)[1] :]
    return np.concatenate(parts)


def _analyse(samples: Array, options: FeatureOptions) -> Array:
    if options.kind == "mcep":
        alpha = float(np.interp(options.sample_rate, list(_WARPING), list(_WARPING.values())))
        blocks = [mel_cepstra(block, options.cepstra, alpha) for block in power_spectra(samples, options)]
        return np.concatenate([np.zeros((0, options.cepstra)), *blocks]).astype(np.float32)
    if options.kind == "lpc":
        return _lpc(samples, options)
    energies = mel_energies(samples, options)
    energies = suppress_noise(energies) if options.suppress_noise == "on" else energies
    return (
        product(logarithm(energies), cosine_transform(options)) if options.kind == "mfcc" else _plp(energies, options)
    )


def decibels(static: Array, options: FeatureOptions) -> Array:
    """The level of each frame, from c0, but for a constant."""
    nepers = {
        "mfcc": options.mel_bins**-0.5,
        "plp": 1 / _LOUDNESS_POWER,
        "mcep": 2,
        "lpc": 1,
    }  # of power, for each unit
    return np.asarray(10 / np.log(10) * nepers[options.kind] * static[:, 0], np.float64)


@functools.cache
def cosine_transform(options: FeatureOptions) -> Array:
    """(mel bins, cepstra): the orthonormal DCT-II and then the lifter."""
    basis = scipy.fft.dct(np.eye(options.mel_bins), norm="ortho")[:, : options.cepstra]
    return np.asarray(basis * lifter(options.cepstra), np.float32)


def _plp(energies: Array, options: FeatureOptions) -> Array:
    """Perceptual linear prediction (Hermansky, 1990) on the mel filter bank."""
    squared = (700 * np.expm1(mel_points(options)[1:-1] / 1127)) ** 2
    equal_loudness = (squared / (squared + 1.6e5)) ** 2 * (squared + 1.44e6) / (squared + 9.61e6)
    loudness = np.pad((energies * equal_loudness) ** _LOUDNESS_POWER, ((0, 0), (1, 1)), mode="edge")
    predictor, residual = levinson(scipy.fft.irfft(loudness)[:, : options.cepstra])
    cepstra = np.column_stack([np.log(residual), predictor_to_cepstra(predictor)])
    return np.asarray(cepstra * lifter(options.cepstra), np.float32)


def _lpc(samples: Array, options: FeatureOptions) -> Array:
    """The log power, the LPC cepstrum from c1, and then as many lags of the autocorrelation, over that at lag 0."""
    blocks = [np.zeros((0, 2 * options.cepstra - 1), np.float32)]
    for lags in autocorrelations(samples, options, options.cepstra):
        power = lags[:, :1] * (1 + 1e-6) + ENERGY_FLOOR  # a trace of white noise keeps the recursion stable
        normalised = np.column_stack([np.ones(len(lags)), lags[:, 1:] / power])
        cepstra = predictor_to_cepstra(levinson(normalised)[0])
        blocks.append(np.hstack([np.log(power), cepstra, normalised[:, 1:]], dtype=np.float32))
    return np.concatenate(blocks)


def mel_cepstra(power: Array, count: int, alpha: float) -> Array:
    """Mel-cepstral analysis (Fukada et al., 1992) of (frames, FFT bins) of power, by Newton's method.

    It minimises the mean over frequency of exp(R) - R - 1, where R = log power - 2 Σ c[m] cos(m β), and β is the
    frequency as warped by an all-pass filter with the constant `alpha`.
    """
    omega = np.linspace(0, np.pi, power.shape[1])
    warped = omega + 2 * np.arctan2(alpha * np.sin(omega), 1 - alpha * np.cos(omega))
    cosines = np.cos(np.outer(np.arange(2 * count - 1), warped))
    weights = np.r_[0.5, np.ones(len(omega) - 2), 0.5] / (len(omega) - 1)
    basis, means = cosines[:count], (cosines * weights).T
    m, k = np.indices((count, count))
    logs = np.log(np.maximum(power, ENERGY_FLOOR), dtype=np.float64)
    cepstra = 0.5 * logs @ np.linalg.solve(basis @ means[:, :count], means[:, :count].T).T
    cepstra[:, 0] += 0.5 * np.log(np.exp(logs - 2 * cepstra @ basis) @ weights)
    active = np.arange(len(power))
    for _ in range(_NEWTON_STEPS):
        moments = np.exp(logs[active] - 2 * cepstra[active] @ basis) @ means
        slope = moments[:, :count] - means[:, :count].sum(axis=0)
        steps = np.linalg.solve(moments[:, np.abs(m - k)] + moments[:, m + k], slope[..., None])[..., 0]
        # The error is exponential in a fall of the spectrum, so a long step downward can overshoot beyond recovery.
        falls = (-2 * steps @ basis).max(axis=1, keepdims=True)
        cepstra[active] += steps * (_LONGEST_FALL / np.maximum(falls, _LONGEST_FALL))
        if not len(active := active[np.abs(steps).max(axis=1) > _NEWTON_TOLERANCE]):
            break
    return np.asarray(cepstra)


def levinson(autocorrelation: Array) -> tuple[Array, Array]:
    """For (frames, order + 1) lags: a in x[n] ≈ Σ a[k] x[n - 1 - k], and the residual energy."""
    predictor = np.zeros((len(autocorrelation), autocorrelation.shape[1] - 1))
    residual = autocorrelation[:, 0].astype(np.float64)
    for i in range(predictor.shape[1]):
        known = predictor[:, :i]
        reflection = (autocorrelation[:, i + 1] - (known * autocorrelation[:, i:0:-1]).sum(axis=1)) / residual
        predictor[:, :i] = known - reflection[:, None] * known[:, ::-1]
        predictor[:, i] = reflection
        residual *= np.maximum(1 - reflection**2, 1e-5)
    return predictor, residual


def predictor_to_cepstra(predictor: Array) -> Array:
    """c1 onward of the all-pole model."""
    cepstra = np.zeros_like(predictor)
    for n in range(predictor.shape[1]):
        earlier = cepstra[:, :n] * np.arange(1, n + 1) * predictor[:, :n][:, ::-1]
        cepstra[:, n] = predictor[:, n] + earlier.sum(axis=1) / (n + 1)
    return cepstra
