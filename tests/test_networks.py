"""Networks as emissions, and voting on letters."""

import dataclasses
import importlib.util

import numpy as np
import pytest
from helpers import error_rate, kikitori, run_recipe, write_corpus_of_new_words
from test_encoders import small_network

from kikitori.base.errors import KikitoriError
from kikitori.features.frontend import rows_at_frames
from kikitori.hmm.storage import load_model, save_model
from kikitori.io.ark import read_scp
from kikitori.io.ctm import TimedWord
from kikitori.io.nbest import Entry
from kikitori.io.text import read_transcripts
from kikitori.methods.ensemble.letters import LetterVote
from kikitori.train.dataset import load_dataset
from kikitori.train.networks import training

needs_torch = pytest.mark.skipif(not importlib.util.find_spec("transformers"), reason="needs the extra pretrained")


def test_letters_outvote_three_words_that_are_each_wrong():
    heard = (["kusa", "mitu"], ["kisa", "miku"], ["kusami", "ku"])
    timed = [[TimedWord("kusa", 1.0, 0.4, 1.0), TimedWord("miku", 2.0, 0.4, 1.0)]]
    vote = LetterVote([[Entry(0.0, words)] for words in heard], np.ones(3), 1.0, timed)
    assert vote.words(np.zeros(3)) == ["kusa", "miku"]
    np.testing.assert_allclose([word[1:] for word in vote.timed_words()], [(1, 0.4, 2 / 3), (2, 0.4, 2 / 3)])


@needs_torch
def test_the_stored_arrays_score_as_torch_does(config, tmp_path):
    from kikitori.train.networks.learner import Learner

    random, options = np.random.default_rng(0), dataclasses.replace(config.features, encoder="an encoder", pitch="off")
    static, encoded = random.normal(size=(60, 13)), random.normal(size=(31, 7))
    mean, spread = random.normal(size=20), random.uniform(1, 2, 20)
    learner = Learner(mean, spread, 16, 5, seed=0)
    save_model(tmp_path, training.network_model(tuple("SPabc"), options, 13, *learner.as_arrays(), np.ones(10)))
    model = load_model(tmp_path)
    ours = model.emissions.log_likelihoods(model.front_end.apply(model.front_end.joined(static, encoded)))
    rows = np.hstack([static, rows_at_frames(encoded, 60, options)])[::3]
    theirs = training._SCALE * np.repeat(learner.outputs((rows - mean) / spread).detach().numpy(), 3, axis=0)
    np.testing.assert_allclose(ours - ours[:, :1], theirs - theirs[:, :1], atol=1e-3)

    arrays = dict(np.load(tmp_path / "model.npz"))
    np.savez(tmp_path / "model.npz", **arrays | {"layer1.weights": arrays["layer1.weights"][:, 1:]})
    with pytest.raises(KikitoriError, match="whole model"):
        load_model(tmp_path)


@needs_torch
@pytest.mark.slow
def test_a_run_spells_new_words_with_networks_and_a_stopped_one_goes_on(config, tones, tmp_path, monkeypatch):
    write_corpus_of_new_words(tmp_path, np.random.default_rng(0))
    small_network(tmp_path / "encoder")
    settings = f"features.encoder = {tmp_path}/encoder\ndecode.systems =\nalign.check = false\nmmi.enabled = false\n"
    settings += "ensemble.enabled = true\nensemble.vector_size = 16\nnetwork.width = 32\nnetwork.epochs = 30\n"
    flags = {"--train": tmp_path / "train", "--test": tmp_path / "test", "--config": tones["--config"]}
    output = run_recipe(flags, work := tmp_path / "w", settings=settings)
    assert "What would help most is more transcribed speech" in output
    exp = work / "exp"
    assert (exp / "final").resolve().name == "rover"
    assert error_rate(exp / "ensemble/network2/decode_test", "cer") < 15
    assert error_rate(exp / "final/decode_test", "cer") < 10

    kikitori("export", exp / "final", tmp_path / "export")
    kikitori("align", exp / "final", tmp_path / "test", tmp_path / "aligned")
    kikitori("transcribe", exp / "final", work / "data/test", "-o", tmp_path / "hyp")
    assert read_transcripts(tmp_path / "hyp") == read_transcripts(exp / "final/decode_test/hyp.txt")

    data = load_dataset(work / "data/train").with_alignments(read_scp(exp / "ali/ali.scp"))
    given = (data, load_model(exp / "ali"), dataclasses.replace(config.network, width=8, epochs=3), 0)
    whole = training.train_network(*given, tmp_path / "whole.npz")
    with monkeypatch.context() as patch:
        patch.setattr(training, "_rate", lambda progress, rate=training._rate: rate(progress) / (progress < 0.5))
        with pytest.raises(ZeroDivisionError):
            training.train_network(*given, tmp_path / "stopped.npz")
    assert np.load(tmp_path / "stopped.npz")["epochs"] == 1
    resumed = training.train_network(*given, tmp_path / "stopped.npz")
    np.testing.assert_array_equal(resumed.emissions.weights, whole.emissions.weights)
