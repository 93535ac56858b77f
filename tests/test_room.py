import dataclasses
import json
import shutil

import numpy as np
import pytest
import scipy.signal
import soundfile
from helpers import error_rate, run_recipe

from kikitori.augment.signals import reverberate, simulated_room
from kikitori.augment.sources import response_clip
from kikitori.features.cepstra import static_features
from kikitori.features.normalise import cmvn_stats, normalise
from kikitori.hmm.align import align, forward_backward
from kikitori.hmm.expand import hmm_set
from kikitori.hmm.labels import state_contexts
from kikitori.hmm.model import scores_of
from kikitori.hmm.search import Beams
from kikitori.hmm.storage import load_model, save_model
from kikitori.hmm.tree import find_pdfs
from kikitori.io.ark import read_at, read_scp
from kikitori.io.audio import read_clip
from kikitori.io.datadir import read_data_dir
from kikitori.lang.lexicon import load_lexicon
from kikitori.methods.room import splitting
from kikitori.methods.room.convolution import adapt_by_splitting
from kikitori.methods.room.response import band_gains, read_response
from kikitori.train.dataset import load_dataset

IMPULSE = np.array([1.0])


@pytest.fixture(scope="module")
def model(trained):
    return load_model(trained / "exp/tri")


@pytest.fixture
def options(config):
    return dataclasses.replace(config.room, substates=6, variances=False, gamma_durations=False, proportional=False)


def split(model, count, proportional=False):
    counts = splitting.substate_counts(model.topology, count, proportional)
    return splitting.split_states(model, splitting.geometric_stays(model.topology, counts))


@pytest.mark.parametrize("proportional", [False, True])
def test_splitting_alone_leaves_every_likelihood_unchanged(trained, model, tmp_path, proportional):
    lexicon = load_lexicon(trained / "exp/ali")
    save_model(tmp_path, split(model, 4, proportional).model)
    longer = load_model(tmp_path)
    assert len(longer.topology.pdf_classes) > 3 * len(model.topology.pdf_classes)
    for batch in load_dataset(trained / "data/test", lexicon).batches:
        for item, _, features in batch.utterances(model.front_end):
            before, after = (
                forward_backward(
                    align(
                        hmm_set(m.topology, m.tree),
                        lexicon.arrays,
                        np.array(item.words, np.int32),
                        scores_of(m.emissions, features),
                        [Beams()],
                    )
                )[2]
                for m in (model, longer)
            )
            assert after == pytest.approx(before, abs=1e-3)


def test_only_the_last_substate_loops_and_each_can_leave(model):
    topology = split(model, 5).model.topology
    states = np.arange(topology.state_offsets[2], topology.state_offsets[3])
    assert np.flatnonzero(splitting.loop_probabilities(topology)[states]).tolist() == [4, 9, 14]
    assert all(((topology.sources == s) & (topology.targets == states[5])).sum() == 1 for s in states[:5])
    counts, durations = splitting.substate_counts(model.topology, 10, True), splitting.mean_durations(model.topology)
    assert np.corrcoef(counts, durations)[0, 1] > 0.98


def test_gamma_transitions_reproduce_the_durations(model):
    state, random = int(model.topology.state_offsets[2]), np.random.default_rng(0)
    lengths = np.ceil(random.gamma(9, 1, 4000)).astype(int)
    history = model.history._replace(states=np.full(4000, state), lengths=lengths)
    stays = splitting.gamma_stays(model.topology, np.full(len(model.topology.pdf_classes), 14), history)[state]
    lasting = np.cumprod([1, *stays[:-1], *[stays[-1]] * 200])
    assert lasting.sum() == pytest.approx(lengths.mean(), rel=0.07)
    assert lasting[[3, 8, 12]] == pytest.approx([np.mean(lengths > n) for n in (3, 8, 12)], abs=0.07)


def test_band_gains_sum_to_the_energy_of_the_response(config):
    response = simulated_room(0.4, 16000, np.random.default_rng(0))
    assert band_gains(response, config.features).sum(axis=0)[8:].mean() == pytest.approx((response**2).sum(), rel=0.1)
    echo = band_gains(np.r_[1, np.zeros(1599), 0.5], config.features)
    np.testing.assert_allclose(echo[10] / echo[0], 0.25, rtol=1e-3)


@pytest.mark.parametrize("use_history", [False, True])
def test_unit_impulse_leaves_the_means_close(model, options, use_history):
    options = dataclasses.replace(options, histories=1)
    before, after = (
        split(model, 6).model.mixtures,
        adapt_by_splitting(model, 0.01 * IMPULSE, options, use_history).mixtures,
    )
    moved = np.abs(after.means - before.means) / np.sqrt(before.variances)
    assert np.median(moved) < 0.02
    assert moved.mean() < 0.1


def test_predicted_means_agree_with_really_convolved_signals(trained, model, options):
    response, features = simulated_room(0.5, 16000, np.random.default_rng(0)), model.front_end.options
    plain, offsets = split(model, 6)
    places, by_speaker = read_scp(trained / "exp/ali/ali.scp"), {}
    for utterance in read_data_dir(trained / "data/train").utterances:
        static = static_features(reverberate(read_clip(utterance.clip, 16000), response), features)
        by_speaker.setdefault(utterance.speaker, []).append(
            (static, next(read_at([places[utterance.key]], "integers")))
        )
    sums, counts = np.zeros((offsets[-1], 39)), np.zeros(offsets[-1])
    for spoken in by_speaker.values():
        stats = sum(cmvn_stats(static, features) for static, _ in spoken)
        for static, labels in spoken:
            contexts, lengths = state_contexts(model.topology, labels, np.array([0, len(labels)]))
            pdfs = [
                offsets[p] + min(k, 5)
                for p, n in zip(find_pdfs(model.tree, contexts), lengths, strict=True)
                for k in range(n)
            ]
            np.add.at(sums, pdfs, model.front_end.apply(normalise(static, stats, features)))
            np.add.at(counts, pdfs, 1)
    seen = counts >= 20

    def error(adapted, columns):
        mixtures = adapted.mixtures
        means = np.add.reduceat(mixtures.means * mixtures.weights[:, None], mixtures.offsets[:-1])
        return np.sqrt(np.mean((means[seen] - sums[seen] / counts[seen, None])[:, columns] ** 2))

    paper, extended = (adapt_by_splitting(model, response, options, use) for use in (False, True))
    statics, deltas = slice(0, 13), slice(13, 39)
    assert error(extended, statics) < 0.4 * error(plain, statics)
    assert error(extended, deltas) < 0.8 * error(plain, deltas)
    assert error(extended, statics) < error(paper, statics) < 0.95 * error(plain, statics)


def test_variances_stay_without_a_tail_and_change_with_one(model, options):
    options = dataclasses.replace(options, variances=True)
    clean, room = split(model, 6).model.mixtures.variances, simulated_room(0.5, 16000, np.random.default_rng(0))
    dry, wet = (
        np.abs(np.log(adapt_by_splitting(model, response, options, False).mixtures.variances / clean))
        for response in (IMPULSE, room)
    )
    assert dry.mean() < 0.25 * wet.mean()
    assert not wet[:, 13:].any()


def test_response_at_another_rate_with_channels_and_a_delay(tmp_path):
    room = simulated_room(0.4, 48000, np.random.default_rng(0))
    soundfile.write(
        tmp_path / "r.flac", np.column_stack([np.pad(room, (4800, 0)), np.pad(0 * room, (4800, 0))]) / 2, 48000
    )
    response = read_response(response_clip(tmp_path / "r.flac"), 16000)
    assert np.abs(response).argmax() <= 1
    assert len(response) == pytest.approx(6400, abs=3)


@pytest.mark.parametrize("use_history", [False, True])
def test_a_model_of_normalised_features_keeps_its_mean(model, options, use_history):
    colouring = scipy.signal.lfilter([1], [1, -0.9], simulated_room(0.5, 16000, np.random.default_rng(0)))
    adapted = adapt_by_splitting(model, colouring, options, use_history).mixtures
    history, offsets = model.history, split(model, 6).offsets
    pdfs = [offsets[p] + min(k, 5) for p, n in zip(history.pdfs, history.lengths, strict=True) for k in range(n)]
    means = np.add.reduceat(adapted.means * adapted.weights[:, None], adapted.offsets[:-1])[pdfs, :13]
    assert np.abs(means.mean(axis=0) / means.std(axis=0)).max() < 0.15


def test_retraining_is_chosen_when_there_is_audio_and_helps(full):
    room = json.loads((full / "exp/room_hall/room.json").read_text())
    assert room["method"] == "retrain"
    assert room["t60"] == pytest.approx(0.6, abs=0.06)
    adapted, plain = (error_rate(full / "exp" / name / "decode_test_room_hall") for name in ("room_hall", "mmi"))
    assert adapted < 0.5 * plain


@pytest.mark.parametrize(
    ("settings", "how"),
    [
        ("", "mmi by training on features predicted for it, with history from the training"),
        (
            "lda.dimension = 0\nmerged.stc_updates = 0\nsat.enabled = false\nmmi.enabled = false",
            "merged by state splitting",
        ),
    ],
)
def test_without_the_audio_the_model_is_convolved(tones, recordings, tmp_path, settings, how):
    train = shutil.copytree(tones["--train"], tmp_path / "train")
    (train / "wav.scp").write_text((train / "wav.scp").read_text().replace(str(tones["--train"]), str(train)))
    flags, start = tones | {"--train": train, "--rooms": recordings / "rooms"}, how.split()[0]
    settings += f"\naugment.train_copies = 0\ndecode.systems = {start}"
    run_recipe(flags, tmp_path / "w", "--stop-stage", 7, settings=settings)
    shutil.rmtree(train / "wav")
    output = run_recipe(flags, tmp_path / "w", "--stage", 9, "--room", recordings / "rooms/hall.wav", settings=settings)
    assert "T60 is 0.6" in output
    assert f"Adapted {how}" in output
    exp = tmp_path / "w/exp"
    assert (exp / "final").resolve().name == "room_hall"
    assert error_rate(exp / "final/decode_test_room_hall") < 0.8 * error_rate(exp / start / "decode_test_room_hall")
