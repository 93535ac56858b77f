"""Features from pretrained encoders. Those tests that run one need the extra, and some need whisper-tiny."""

import dataclasses
import hashlib
import importlib.util
import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import soundfile
from helpers import ROOT, error_rate, kikitori, run_recipe, speak

from kikitori import load
from kikitori.base.errors import KikitoriError
from kikitori.features.encoders import stream
from kikitori.features.encoders.files import encoder_folder, settle_encoder
from kikitori.features.frontend import rows_at_frames
from kikitori.hmm.scores import all_log_likelihoods, mixture_scores
from kikitori.hmm.storage import load_model
from kikitori.io.text import read_transcripts
from kikitori.io.tsv import read_tsv

TINY = "openai/whisper-tiny"
SAMPLES = speak(["ami", "kusa", "sumi"] * 30, np.random.default_rng(0))[0].astype("f4")
needs_extra = pytest.mark.skipif(
    not all(map(importlib.util.find_spec, ("torch", "transformers"))), reason="needs the extra pretrained"
)


@pytest.fixture(scope="module")
def tiny(config):
    try:
        return settle_encoder(dataclasses.replace(config.features, encoder=TINY))
    except KikitoriError as error:
        pytest.skip(str(error))


def small_network(folder, kind="wav2vec2", **settings):
    """Of the wav2vec 2.0 family, with random weights."""
    import torch
    import transformers

    torch.manual_seed(0)
    sizes = {"hidden_size": 32, "num_hidden_layers": 3, "num_attention_heads": 2, "intermediate_size": 40}
    config = transformers.AutoConfig.for_model(kind, conv_dim=[16] * 7, **sizes, **settings)
    model = transformers.AutoModelForCTC.from_config(config).eval()
    model.save_pretrained(folder)
    transformers.Wav2Vec2FeatureExtractor().save_pretrained(folder)
    return model


@needs_extra
@pytest.mark.slow
def test_whispers_layer_is_that_of_transformers(tiny):
    import torch
    import transformers

    from kikitori.features.encoders.networks import Network

    folder, samples = encoder_folder(tiny), SAMPLES[: 30 * 16000]
    spectra = transformers.WhisperFeatureExtractor.from_pretrained(folder)(samples, sampling_rate=16000)
    with torch.inference_mode():
        encoder = transformers.WhisperModel.from_pretrained(folder).encoder
        theirs = encoder(torch.tensor(np.array(spectra.input_features)), output_hidden_states=True).hidden_states[3][0]
    assert tiny.encoder_layer == 3
    assert theirs.shape == (1500, 384)
    np.testing.assert_allclose(Network(folder, 3, exact=True)(samples), theirs, atol=2e-3)
    quick, theirs = (stream.standardised(np.asarray(rows)) for rows in (Network(folder, 3)(samples), theirs))
    assert np.median((quick * theirs).mean(axis=1)) > 0.999


@needs_extra
@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("wav2vec2", {}),
        ("wav2vec2", {"do_stable_layer_norm": True, "feat_extract_norm": "layer"}),  # XLS-R
        ("wav2vec2", {"do_stable_layer_norm": True, "feat_extract_norm": "layer", "adapter_attn_dim": 4}),  # MMS
        ("hubert", {}),
    ],
)
def test_the_wav2vec2_familys_layer_is_that_of_transformers(tmp_path, kind, settings):
    import torch

    from kikitori.features.encoders.networks import Network

    model, samples = small_network(tmp_path, kind, **settings), SAMPLES[:20000]
    with torch.inference_mode():
        theirs = model(torch.tensor((samples - samples.mean()) / samples.std())[None], output_hidden_states=True)
    np.testing.assert_allclose(Network(tmp_path, 2, exact=True)(samples), theirs.hidden_states[2][0], atol=1e-3)
    np.testing.assert_allclose(Network(tmp_path, 2)(samples), theirs.hidden_states[2][0], atol=0.2)


@needs_extra
@pytest.mark.slow
def test_only_the_right_weights_in_a_safe_form_are_loaded(config, tmp_path, monkeypatch):
    monkeypatch.setenv("KIKITORI_CACHE", str(tmp_path / "cache"))
    folder, copy = tmp_path / "mine", tmp_path / "cache/encoders/mine"
    small_network(folder)
    options = settle_encoder(dataclasses.replace(config.features, encoder=str(folder)))
    settings = json.loads((folder / "config.json").read_text())
    for change, layer, message in (
        ({}, 4, "encoder_layer is 4, but .* has 3"),
        ({"num_hidden_layers": 4}, 4, "the weights lack encoder.layers.3"),
        ({"model_type": "mine", "auto_map": {"AutoConfig": "code.Config"}}, 2, "this is a mine model"),
    ):
        (folder / "config.json").write_text(json.dumps(settings | change))
        with pytest.raises(KikitoriError, match=message):
            stream.EncoderStream(settle_encoder(dataclasses.replace(options, encoder_layer=layer)))

    shutil.move(folder, tmp_path / "away")
    with pytest.raises(KikitoriError, match=f"Put its config.json.* into {copy}"):
        encoder_folder(options)
    shutil.copytree(tmp_path / "away", copy)
    assert encoder_folder(options) == copy
    small_network(copy, "hubert")
    with pytest.raises(KikitoriError, match="holds other weights"):
        encoder_folder(options)
    (copy / "model.safetensors").rename(copy / "pytorch_model.bin")
    with pytest.raises(KikitoriError, match=r"has no model\.safetensors"):
        encoder_folder(options)


def stand_in(folder, weights):
    """What is needed to find an encoder, though not to run it. Returns the checksum."""
    folder.mkdir(parents=True)
    (folder / "config.json").write_text('{"model_type": "whisper", "encoder_layers": 3}')
    (folder / "preprocessor_config.json").write_text("{}")
    (folder / "model.safetensors").write_bytes(weights)
    return hashlib.sha256(weights).hexdigest()


@needs_extra
@pytest.mark.parametrize("name", ["bob/small", "anna/small@v2", "/no/such/small"])
def test_an_encoder_is_not_taken_for_another_with_the_same_last_name(config, tmp_path, monkeypatch, name):
    def offline(*arguments, **options):
        raise OSError

    monkeypatch.setattr("huggingface_hub.snapshot_download", offline)
    monkeypatch.setenv("KIKITORI_CACHE", str(tmp_path))
    stand_in(tmp_path / "encoders/anna/small", b"Anna's")
    unlabelled = stand_in(tmp_path / "encoders/small", b"somebody's")
    options = dataclasses.replace(config.features, encoder=name)
    with pytest.raises(KikitoriError, match=r"cannot be fetched|There is no encoder"):
        settle_encoder(options)
    assert encoder_folder(dataclasses.replace(options, encoder_checksum=unlabelled)) == tmp_path / "encoders/small"
    if not name.startswith("/"):
        right = stand_in(tmp_path / "encoders" / name, b"the right ones")
        assert settle_encoder(options).encoder_checksum == right
        assert encoder_folder(settle_encoder(options)) == tmp_path / "encoders" / name


@needs_extra
def test_a_folder_with_a_saved_processor_gives_the_same_features(config, tmp_path):
    import transformers

    def encoded():
        encoder = stream.EncoderStream(settle_encoder(dataclasses.replace(config.features, encoder=str(folder))))
        encoder.add(30000 * SAMPLES[:20000])
        return encoder.finish()

    small_network(folder := tmp_path / "old")
    expected = encoded()
    folder = folder.rename(tmp_path / "new")
    (folder / "preprocessor_config.json").unlink()
    with pytest.raises(KikitoriError, match=r"preprocessor_config\.json is missing"):
        encoded()
    (tmp_path / "vocab.json").write_text('{"<pad>": 0, "a": 1}')
    tokenizer = transformers.Wav2Vec2CTCTokenizer(str(tmp_path / "vocab.json"))
    transformers.Wav2Vec2Processor(transformers.Wav2Vec2FeatureExtractor(), tokenizer).save_pretrained(folder)
    assert not (folder / "preprocessor_config.json").exists()
    np.testing.assert_array_equal(encoded(), expected)


@needs_extra
def test_without_a_network_the_error_says_what_to_fetch_and_where_it_goes(tones, tmp_path, monkeypatch):
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    output = run_recipe(tones, tmp_path / "w", settings="features.encoder = someone/an-encoder", ok=False)
    assert "model.safetensors from https://huggingface.co/someone/an-encoder" in output
    assert "encoders/someone/an-encoder" in output


def test_without_the_extra_the_error_names_it(config, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(KikitoriError, match=r"needs torch.*\[pretrained\]"):
        settle_encoder(dataclasses.replace(config.features, encoder=TINY))


def test_nothing_else_imports_the_extra():
    code = "import sys, kikitori.stage.script, kikitori.api.recogniser; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "kikitori.features.encoders.stream" in loaded
    assert not {"torch", "transformers", "huggingface_hub"}.intersection(loaded)


def test_an_encoder_that_no_model_would_use_is_refused(tones, work, tmp_path):
    assert "Run from --stage 2" in run_recipe(
        tones, work, "--stage", 5, settings=f"features.encoder = {TINY}", ok=False
    )
    assert "lda.dimension is 0" in run_recipe(
        tones, tmp_path / "w", settings=f"features.encoder = {TINY}\nlda.dimension = 0", ok=False
    )


class Clock:
    """A network whose rows hold the sample at their centre."""

    def __init__(self, centre):
        self.centre, self.longest = centre, 0

    def __call__(self, samples):
        self.longest = max(self.longest, len(samples))
        return samples[self.centre : len(samples) - self.centre : 320, None]


@pytest.mark.parametrize(
    ("rate", "centre", "length_ms", "shift_ms"), [(16000, 0, 25, 10), (16000, 200, 16, 8), (8000, 0, 32, 5)]
)
@pytest.mark.parametrize("seconds", [0.5, 20.013, 20.02, 67.3])
def test_rows_lie_at_the_times_of_the_frames(config, monkeypatch, rate, centre, length_ms, shift_ms, seconds):
    monkeypatch.setattr(stream, "_network", lambda options: clock)
    monkeypatch.setattr(stream, "at_level", lambda samples: samples)
    monkeypatch.setattr(stream, "standardised", lambda rows: rows)
    options = dataclasses.replace(config.features, sample_rate=rate, frame_length_ms=length_ms, frame_shift_ms=shift_ms)
    clock, times = Clock(centre), np.arange(int(seconds * rate)) / rate
    encoder = stream.EncoderStream(options)
    for block in np.split(np.sin(5 * times), [10, len(times) // 3]):
        encoder.add(block)
    centres = np.arange(length_ms / 2000, seconds - 0.05, shift_ms / 1000)
    heard = rows_at_frames(encoder.finish().astype("f4"), len(centres), options)
    np.testing.assert_allclose(heard[:, 0], np.sin(5 * centres), atol=0.004)
    assert clock.longest <= 20 * 16000


def test_the_gain_of_a_recording_does_not_reach_the_encoder():
    np.testing.assert_allclose(stream.at_level(100 * SAMPLES), stream.at_level(30000 * SAMPLES), atol=1e-5)


def test_the_stored_model_of_version_2_opens_without_its_encoder():
    model = load_model(ROOT / "tests/stored/version_2")
    options, mixtures = model.front_end.options, model.mixtures
    assert (options.encoder, options.encoder_layer, model.front_end.reduction.shape) == (TINY, 3, (8, 385))
    plain = all_log_likelihoods(mixture_scores(dataclasses.replace(mixtures, scale=1), mixtures.means))
    np.testing.assert_allclose(all_log_likelihoods(mixture_scores(mixtures, mixtures.means)), 0.4 * plain, rtol=1e-6)


@needs_extra
@pytest.mark.slow
def test_the_stored_model_of_version_2_transcribes(tiny):
    said = ["kusa", "ami", "mu", "sumi"]
    samples = speak(said, np.random.default_rng(1))[0]
    assert load(ROOT / "tests/stored/version_2").transcribe(samples, 16000).text.split() == said


@needs_extra
@pytest.mark.slow
def test_every_stage_and_command_works_on_whisper_tiny(tiny, full_flags, tmp_path):
    settings, work = f"features.encoder = {TINY}\nlda.encoder_dimension = 8\naugment.test_copies = 0\n", tmp_path / "w"
    run_recipe(full_flags, work, "--nj", 2, settings=settings)
    rates = {row["system"]: float(row["wer"]) for row in read_tsv(work / "exp/results.tsv")}
    assert max(rates[name] for name in ("mmi", "rover", "selected", "vocabulary")) < 15
    assert "room_hall" in rates
    assert error_rate(work / "exp/final/decode_test") == rates["rover"]
    member = min(work.glob("exp/rover/systems/N*"))
    for name in ("tri", "vocabulary", "tree", "merged", "sat", "mmi", "room_hall", member):
        model, uses = load_model(work / "exp" / name), name not in ("tri", "vocabulary")
        assert model.front_end.options.encoder_checksum == tiny.encoder_checksum * uses
        if uses:
            assert model.mixtures.scale == 0.4
            assert model.front_end.reduction.shape == (8, 385)

    # One more test set leaves the other sets' features alone.
    shutil.copytree(full_flags["--test"], tmp_path / "other", ignore=shutil.ignore_patterns("wav"))
    written = (archive := work / "data/test/feats/feats.1.ark").stat().st_mtime_ns
    run_recipe(full_flags, work, "--test", tmp_path / "other", "--stop-stage", 2, settings=settings)
    assert archive.stat().st_mtime_ns == written
    assert (work / "data/other/encoded.scp").exists()

    # A recording of several windows and pieces, at another rate and level.
    said = [word for words in read_transcripts(work / "data/test/text").values() for word in words] * 2
    samples, times = speak(said, np.random.default_rng(2), rate=22050)
    soundfile.write(tmp_path / "long.wav", 0.05 * samples, 22050)
    (tmp_path / "said").write_text(f"long {' '.join(said)}\n")
    kikitori("transcribe", work / "exp/final", tmp_path / "long.wav", "-o", tmp_path / "heard")
    assert len(samples) > 45 * 22050
    assert float(kikitori("score", tmp_path / "said", tmp_path / "heard").split()[1]) < 20
    words = load(work / "exp/mmi").align(tmp_path / "long.wav", " ".join(said)).words
    assert np.percentile(np.abs([word.start for word in words] - np.array(times)[:, 0]), 90) < 0.05
