"""Estimating a room, and adapting a model folder to one."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from helpers import error_rate, kikitori, run_recipe, stages_run

from kikitori.api.dereverberation import filtered
from kikitori.api.sets import Call
from kikitori.augment.signals import reverberate, simulated_room
from kikitori.base.errors import KikitoriError
from kikitori.config.settings import load_config
from kikitori.features.cepstra import static_features
from kikitori.hmm.storage import load_model
from kikitori.io.audio import read_clip
from kikitori.io.datadir import read_data_dir
from kikitori.io.store import write_arrays
from kikitori.io.text import read_transcripts
from kikitori.io.tsv import read_tsv
from kikitori.methods.room import estimation
from kikitori.methods.room.estimation import DRY, Evidence, group_by_room
from kikitori.methods.room.prediction import Prediction, retrain_on_prediction
from kikitori.methods.room.sketch import load_sketch
from kikitori.score.errors import sum_counts
from kikitori.score.scoring import utterance_errors

HALL = simulated_room(0.7, 16000, np.random.default_rng(5), -4)


def in_room(source, folder, response, speakers=None):
    (folder / "wav").mkdir(parents=True)
    utterances = read_data_dir(source).utterances
    for utterance in utterances:
        samples = read_clip(utterance.clip, 16000)
        samples = reverberate(samples, response) if not speakers or utterance.speaker in speakers else samples
        soundfile.write(folder / f"wav/{utterance.key}.wav", samples / 32768, 16000, "FLOAT")
    (folder / "wav.scp").write_text(
        "".join(f"{utterance.key} {folder}/wav/{utterance.key}.wav\n" for utterance in utterances)
    )
    for name in ("text", "utt2spk"):
        shutil.copy(source / name, folder / name)
    return folder


def transcribed(model, data, *flags):
    output = kikitori("transcribe", model, data, "-o", data / "heard", *flags)
    return sum_counts(
        utterance_errors(*(read_transcripts(data / name) for name in ("text", "heard"))).values()
    ).rate, output


@pytest.fixture(scope="module")
def sketch(trained):
    return load_sketch(trained / "exp/final/sketch")


def test_the_predicted_change_is_that_of_convolved_audio(trained, sketch):
    """How much a frame's level rises, by how far it lies below the level of 50 ms before."""

    def rises(dry, wet):
        fall, rise = (dry[:-5] - dry[5:]) / dry.std(), (wet - dry)[5:] / dry.std()
        return [np.mean(rise[frames] - rise.mean()) for frames in (fall < -1, abs(fall) < 0.3, fall > 1)]

    audio = [read_clip(utterance.clip, 16000) for utterance in read_data_dir(trained / "data/train").utterances]
    versions = (audio, [reverberate(samples, HALL) for samples in audio])
    real = rises(
        *(
            np.concatenate([static_features(x, sketch.model.front_end.options)[:, 0] for x in version])
            for version in versions
        )
    )
    prediction = Prediction(sketch)
    assert rises(prediction.dry[:, 0], prediction.heard(HALL)[:, 0]) == pytest.approx(real, abs=0.25)
    assert real[2] - real[0] > 1


def test_no_room_leaves_the_model_as_it_is(trained, sketch):
    model, prediction = load_model(trained / "exp/final"), Prediction(sketch)
    adapted = retrain_on_prediction(model, prediction, prediction.heard(np.ones(1)))
    before, after = model.mixtures, adapted.mixtures
    assert np.mean(np.abs(after.means - before.means) / np.sqrt(before.variances)) < 0.1
    assert np.mean(np.abs(np.log(after.variances / before.variances))) < 0.1


def test_speakers_are_grouped_by_the_peaks_of_their_likelihoods():
    def scores(t60, ratio, gain):
        return [
            0,
            *(
                gain - np.log(room.t60 / t60) ** 2 - ((room.ratio - ratio) / 10) ** 2
                for room in estimation._CANDIDATES[1:]
            ),
        ]

    table = np.array([scores(0.4, -5, 2), scores(1.5, 0, 3), scores(0.4, -5, 2.4), scores(1, 6, 0.3)])
    frames = np.array([2000, 1500, 1000, 500])
    groups = group_by_room(Evidence(list("abcd"), frames, table * frames[:, None]))
    assert [group.names for group in groups] == [["a", "c"], ["b"], ["d"]]
    assert groups[2].room == DRY
    np.testing.assert_allclose([group.room for group in groups[:2]], [(0.4, -5), (1.5, 0)], rtol=0.03)


@pytest.mark.slow
def test_a_model_folder_alone_adapts_to_each_speakers_room(trained, tones, tmp_path):
    model = shutil.copytree(trained / "exp/final", tmp_path / "model", ignore=shutil.ignore_patterns("decode_*"))
    wet, some = (
        in_room(tones["--test"], tmp_path / "wet", HALL),
        in_room(tones["--test"], tmp_path / "some", HALL, {"t1"}),
    )
    soundfile.write(tmp_path / "hall.wav", HALL / 2, 16000)
    plain = transcribed(model, wet)[0]
    assert transcribed(model, wet, "--room", tmp_path / "hall.wav")[0] < 0.75 * plain
    assert transcribed(model, wet, "--room", "auto")[0] < 0.75 * plain
    output = transcribed(model, some, "--room", "auto")[1]
    assert "The room of t0, t2: dry." in output
    assert "The room of t1: T60 about 0." in output

    assert "does not fit the audio" in kikitori("align", model, wet, tmp_path / "plain", ok=False)
    kikitori("align", model, wet, tmp_path / "out", "--format", "json", "--room", "auto")
    errors = []
    for key, times in read_transcripts(tones["--test"] / "true_times").items():
        words = json.loads((tmp_path / f"out/{key}.json").read_text())["utterances"][0]["words"]
        errors += [abs(word["end"] - float(end)) for word, end in zip(words, times[1::2], strict=True)]
    assert np.median(errors) < 0.06


def test_a_folder_that_cannot_be_adapted_says_so(trained, full, tones, tmp_path):
    for system, reason in (("room_hall", "has no sketch/"), ("vocabulary", "needs Gaussian mixtures")):
        assert reason in kikitori("transcribe", full / "exp" / system, tones["--test"], "--room", "auto", ok=False)
    folder = shutil.copytree(trained / "exp/final/sketch", tmp_path / "sketch")
    write_arrays(folder / "contexts.npz", "contexts", {"contexts": load_sketch(folder).contexts + 50})
    with pytest.raises(KikitoriError, match="belongs to another model"):
        load_sketch(folder)


@pytest.mark.slow
def test_the_recipe_gives_each_set_the_model_for_its_room(work, tones, tmp_path):
    wet, some = (
        in_room(tones["--test"], tmp_path / "wet", HALL),
        in_room(tones["--test"], tmp_path / "some", HALL, {"t1"}),
    )
    flags, exp = ("--test", wet, "--test", some, "--room", "auto"), work / "exp"
    output = run_recipe(tones, work, *flags, settings="decode.systems = mmi")
    assert "test: the room is dry" in output
    assert "some: these speakers seem to be in other rooms: t1." in output
    rows = {row["set"]: row for row in read_tsv(exp / "rooms/estimates.tsv")}
    assert float(rows["wet"]["t60"]) == pytest.approx(0.7, abs=0.25)
    assert [(exp / "final" / f"decode_{name}").resolve().parent.name for name in ("test", "wet")] == [
        "mmi",
        "room_auto",
    ]
    assert error_rate(exp / "final/decode_wet") < 0.5 * error_rate(exp / "mmi/decode_wet")
    assert stages_run(run_recipe(tones, work, *flags, settings="decode.systems = mmi")) == []
    assert transcribed(shutil.copytree(exp / "final", tmp_path / "copy"), some, "--room", "auto")[0] < 25
    run_recipe(tones, work, *flags[:-2], settings="decode.systems = mmi")
    assert (exp / "final").resolve().name == "mmi"
    assert not [*exp.glob("room_*"), *exp.glob("by_room")]


@pytest.mark.slow
def test_no_method_makes_a_default_model_worse_in_a_real_room(reference_data, tmp_path):
    corpora, work = reference_data / "corpora", tmp_path / "w"
    flags = {"--corpus": "an4", "--corpus-root": corpora / "an4", "--rooms": tmp_path / "rooms"}
    (tmp_path / "rooms").mkdir()
    for name in ("bedroom", "hotel"):
        shutil.copy(corpora / f"rooms/{name}.flac", tmp_path / "rooms")
    settings = "augment.train_copies = 0\nensemble.enabled = false\nmmi.enabled = false\nvocabulary.automatic = false\n"
    settings += "align.check = false\ndecode.systems = sat\nscore.lm_weights =\ndecode.max_active = 1500\n"
    settings += "decode.beam = 11\ndecode.nbest = 0\ndecode.lattice_beam = 4\n"
    for method, name in (("paper", "bedroom"), ("paper", "hotel"), ("history", "hotel")):
        run_recipe(flags, work, "--room", tmp_path / f"rooms/{name}.flac", settings=f"{settings}room.method = {method}")
        adapted, plain = (error_rate(work / "exp" / system / f"decode_test_room_{name}") for system in ("final", "sat"))
        assert adapted < plain, (method, name)
    output = kikitori("align", work / "exp/sat", work / "data/test_room_hotel", tmp_path / "out", "--room", "auto")
    assert float(re.search(r"T60 about (\S+) s", output)[1]) == pytest.approx(0.46, abs=0.12)


def test_dereverberation_takes_out_an_echo_and_keeps_every_sample_in_its_place():
    random, rate = np.random.default_rng(0), 2000
    dry = random.normal(0, 1000, 95 * rate) * np.repeat(random.lognormal(0, 1, 1900), rate // 20)
    wet = dry + 0.5 * np.roll(dry, 160)
    blocks = list(enumerate(np.split(wet, [3 * rate, 70 * rate, 70 * rate + 1])))
    found = list(filtered(blocks, rate))
    assert [sum(len(block) for n, block in found if n == number) for number, _ in blocks] == [len(b) for _, b in blocks]
    assert np.std(np.concatenate([block for _, block in found]) - dry) < 0.5 * np.std(wet - dry)
    assert np.array_equal(next(filtered(blocks[:1], rate))[1], blocks[0][1])  # too short to learn from


def test_english_has_what_a_room_needs():
    system = Call(Path("english"), load_config().data, "auto").system
    sketch = load_sketch(system.folder / "sketch")
    assert sketch.model.front_end.options == system.model.front_end.options
    assert sketch.history.starts[-1] > 100_000
