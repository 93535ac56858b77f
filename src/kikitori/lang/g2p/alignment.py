"""Which phones does each letter stand for?

Each letter has its own distribution over strings of phones, with a Dirichlet-process prior, and the alignments are
found by collapsed Gibbs sampling. Unlike in EM, an entry is aligned by what the other entries say, so a rare letter
cannot vouch for its own accident, and only the graphones in use need a count.
"""

import numpy as np

from kikitori.base.arrays import Array
from kikitori.kernels.compiled import hot_kernel

MAX_PHONES_PER_LETTER = 12  # on average over an entry; it keeps the prior of a letter's phones from underflowing

_SAMPLED_SWEEPS, _BEST_SWEEPS = 4, 2  # 20 sampled sweeps are no better
_CONCENTRATION = 10.0
_UNEVENNESS = 0.5  # the prior's cost for the squared distance of a letter's phone count from its word's mean
_SPARE_PHONES = 3  # a letter may have this many more than its word's mean, rounded up
_TIE_BREAK = 1.001  # the two letters of "ll" must share out their phone in the same way in every word
_SKETCH_SIZE = 1 << 20  # bits 23 to 42 and 43 to 62 of a hash each choose a counter
_MIXER = 0x5851F42D4C957F2D


def align_letters(letters: Array, letter_offsets: Array, phones: Array, phone_offsets: Array) -> Array:
    """The number of phones of each letter. The entries are ragged rows of ids, none of them empty."""
    random = np.random.default_rng(0)
    phone_prior = np.bincount(phones) / len(phones)
    sizes, totals = np.diff(letter_offsets), np.diff(phone_offsets)
    shape = (sizes.max() + 1, totals.max() + 1, (totals // sizes).max() + _SPARE_PHONES + 2)
    forward, weights, keys = np.zeros(shape[:2]), np.zeros(shape), np.zeros(shape, np.int64)
    sketch = np.zeros(_SKETCH_SIZE, np.int32)
    lengths, counted = np.zeros(len(letters), np.int32), np.zeros(len(letters), np.int64)
    order = random.permutation(len(sizes))
    for sweep in range(_SAMPLED_SWEEPS + _BEST_SWEEPS):
        draws = random.random(len(letters) if sweep < _SAMPLED_SWEEPS else 0, np.float32)
        _sweep(
            letters, letter_offsets, phones, phone_offsets, phone_prior, order, draws, sweep == 0,
            sketch, lengths, counted, forward, weights, keys, np.zeros(shape[2]),
        )  # fmt: skip
    return lengths


@hot_kernel
def _sweep(
    letters: Array, letter_offsets: Array, phones: Array, phone_offsets: Array, phone_prior: Array, order: Array,
    draws: Array, first: bool, sketch: Array, lengths: Array, counted: Array, forward: Array, weights: Array,
    keys: Array, length_prior: Array,
) -> None:  # fmt: skip
    """Align each entry again: at random with a uniform draw for each letter, or in the best way if there are none.

    Graphones are counted by their hashes in a count-min sketch, whose size is fixed whatever the script. `counted` is
    the hash that each letter has added to it. The rest is scratch space, indexed by letters read, phones read, and
    phones of the last letter.
    """
    mask, sampling = len(sketch) - 1, len(draws) > 0
    for entry in order:
        start, origin = letter_offsets[entry], phone_offsets[entry]
        size, total = letter_offsets[entry + 1] - start, phone_offsets[entry + 1] - origin
        longest = min((total + size - 1) // size + _SPARE_PHONES, total)
        for k in range(longest + 1):
            length_prior[k] = _CONCENTRATION * np.exp(-_UNEVENNESS * (k - total / size) ** 2)
        if not first:
            for i in range(start, start + size):
                sketch[(counted[i] >> 43) & mask] -= 1
                sketch[(counted[i] >> 23) & mask] -= 1
        for j in range(total + 1):
            forward[0, j] = 1.0 if j == 0 else 0.0
        scale = 1.0  # brings the previous row's peak to 1
        for i in range(1, size + 1):
            peak = 0.0
            for j in range(total + 1):
                score = 0.0
                if total - (size - i) * longest <= j <= i * longest and (i < size or j == total):
                    key, prior = (letters[start + i - 1] + 1) * _MIXER, scale
                    for k in range(min(longest, j) + 1):
                        if k:
                            phone = phones[origin + j - k]
                            key = (key ^ (key >> 31) ^ (phone + 1)) * _MIXER
                            prior *= phone_prior[phone]
                        count = min(sketch[(key >> 43) & mask], sketch[(key >> 23) & mask])
                        weight = forward[i - 1, j - k] * (count * scale + prior * length_prior[k])
                        weights[i, j, k], keys[i, j, k] = weight, key
                        score = score + weight if sampling else max(score, weight)
                forward[i, j] = score
                peak = max(peak, score)
            scale = 1.0 / peak
        j = total
        for i in range(size, 0, -1):
            k, last = 0, min(longest, j)
            if sampling:
                passed = weights[i, j, 0]
                while passed <= draws[start + i - 1] * forward[i, j] and k < last:
                    k += 1
                    passed += weights[i, j, k]
            else:
                while weights[i, j, k] * _TIE_BREAK < forward[i, j] and k < last:
                    k += 1
            key = keys[i, j, k]
            lengths[start + i - 1], counted[start + i - 1] = k, key
            sketch[(key >> 43) & mask] += 1
            sketch[(key >> 23) & mask] += 1
            j -= k
