"""One way from audio to a dataset: `transcribe` sees what stage 10 sees."""

import dataclasses

import numpy as np
import pytest
from helpers import WORDS, speak

from kikitori.api.speech import clip_of_samples, prepare
from kikitori.features.cepstra import static_features
from kikitori.features.extract import extract_set
from kikitori.io.ark import read_at
from kikitori.io.audio import read_clip
from kikitori.io.datadir import Utterance, data_dir_of, write_data_dir
from kikitori.io.text import write_table
from kikitori.jobs.runner import InlineJobs, Jobs
from kikitori.train.dataset import load_dataset

RATE = 16000


def utterance(key, speaker, words, random, folder):
    samples = 32768 * speak(random.choice(list(WORDS), words).tolist(), random)[0]
    return Utterance(key, speaker, ("u",), clip_of_samples(samples, RATE, folder / f"{random.integers(10**9)}.w64"))


def assert_as_in_the_recipe(options, folder, count=40):
    """The ids sort in another order than the recordings, and there are more than ten speakers."""
    random = np.random.default_rng(0)
    utterances = [utterance(f"音{n}", f"s{random.integers(13)}", 1 + n % 3, random, folder) for n in range(count)]
    write_data_dir(folder / "set", data_dir_of(utterances))
    write_table(folder / "set/utt2dur", {u.key: 1 for u in utterances})
    extract_set(folder / "set", options, InlineJobs())
    recipe = load_dataset(folder / "set")
    with InlineJobs() if options.encoder else Jobs(2) as jobs:
        data, origins, *_ = prepare(utterances[::-1], options, jobs, folder / "scratch", decoding=True)

    keys = [[origins[item.key].key for item in batch.items] for batch in data.batches]
    assert keys == [[item.key for item in batch.items] for batch in recipe.batches]
    speakers = {(ours.speaker, theirs.speaker) for ours, theirs in zip(data.items, recipe.items, strict=True)}
    assert len(speakers) == len({u.speaker for u in utterances}) == len(dict(speakers))
    for field in ("features", "cmvn", "encoded")[: 3 if options.encoder else 2]:
        ours, theirs = (read_at(getattr(item, field) for item in dataset.items) for dataset in (data, recipe))
        assert [matrix.tobytes() for matrix in ours] == [matrix.tobytes() for matrix in theirs]


@pytest.mark.parametrize(
    "changes",
    [{}, {"normalise": "utterance", "normalise_frames": "speech"}, {"pitch": "on", "suppress_noise": "on"}],
    ids=["plain", "by utterance", "pitch"],
)
def test_transcribing_has_the_features_statistics_and_batches_of_the_recipe(config, tmp_path, changes):
    assert_as_in_the_recipe(dataclasses.replace(config.features, dither=1.0, **changes), tmp_path)


def test_a_long_utterance_is_cut_for_decoding_and_loses_no_frame(config, tmp_path):
    options = dataclasses.replace(config.features, dither=1.0)
    long = utterance("long", "a", 200, np.random.default_rng(0), tmp_path)
    data, origins, durations, _ = prepare([long], options, InlineJobs(), tmp_path, decoding=True)
    samples = read_clip(long.clip, RATE)
    joined = np.concatenate(list(read_at(item.features for item in data.items)))
    np.testing.assert_array_equal(joined, static_features(samples, options, "long"))
    assert durations == {"long": len(samples) / RATE}
    lengths = [item.frames for item in data.items]
    assert 1000 <= min(lengths) <= max(lengths) <= 3000
    starts = [origins[item.key].start for item in data.items]
    assert starts == pytest.approx(0.0075 + 0.01 * np.cumsum([0, *lengths[:-1]]))


def test_for_aligning_a_name_changes_nothing_and_bad_audio_costs_only_itself(config, tmp_path):
    options = dataclasses.replace(config.features, dither=1.0)
    first = utterance("a", "a", 3, np.random.default_rng(0), tmp_path)
    tiny = Utterance("tiny", "a", (), clip_of_samples(np.ones(100), RATE, tmp_path / "tiny.w64"))
    utterances = [first, dataclasses.replace(first, key="b"), tiny]
    data, _, _, failures = prepare(utterances, options, InlineJobs(), tmp_path, decoding=False)
    np.testing.assert_array_equal(*read_at(item.features for item in data.items))
    assert failures == {"tiny": "tiny is shorter than one frame"}
    assert not prepare([tiny], options, InlineJobs(), tmp_path / "none", decoding=False).data.items
