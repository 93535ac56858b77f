"""Transcripts that do not match their audio, through the commands and the recipe."""

import shutil

import numpy as np
import pytest
import soundfile
from helpers import WORDS, error_rate, kikitori, run_recipe, speak
from praatio import textgrid

import kikitori as api
from kikitori.io.audio import Clip
from kikitori.io.datadir import Utterance, data_dir_of, read_data_dir
from kikitori.io.text import read_transcripts
from kikitori.io.tsv import read_tsv
from kikitori.prepare.audio_checks import CheckedSet
from kikitori.prepare.pieces import covering, in_pieces

SENTENCES = [["kusa", "ami", "sumi", "kusa"], ["aki", "u", "mu", "u", "ika", "u", "mu"], ["sumi", "kusa", "mu", "sumi"]]


def record(path, sentences):
    """Each sentence has three seconds. Returns the words' starts by sentence."""
    random = np.random.default_rng(0)
    parts = [speak(words, random) for words in sentences]
    soundfile.write(
        path,
        np.concatenate([np.append(samples, random.normal(0, 0.01, 48000 - len(samples))) for samples, _ in parts]),
        16000,
    )
    return [[3 * n + start for start, _ in times] for n, (_, times) in enumerate(parts)]


@pytest.mark.parametrize("kind", ["untranscribed", "unspoken"])
def test_a_fault_is_listed_and_marked_and_the_rest_is_aligned(trained, tmp_path, kind):
    heard, written = (SENTENCES, SENTENCES[::2]) if kind == "untranscribed" else (SENTENCES[::2], SENTENCES)
    starts = record(tmp_path / "talk.wav", heard)
    (tmp_path / "talk.txt").write_text(text := "\n".join(" ".join(sentence).capitalize() + "." for sentence in written))
    assert f"({kind}); see" in kikitori("align", trained / "exp/final", tmp_path / "talk.wav", tmp_path / "out")
    grid = textgrid.openTextgrid(str(tmp_path / "out/talk.TextGrid"), includeEmptyIntervals=False)
    np.testing.assert_allclose(
        [entry.start for entry in grid.getTier("words").entries], starts[0] + starts[-1], atol=0.05
    )
    (row,), (mark,) = read_tsv(tmp_path / "out/problems.tsv"), grid.getTier("problems").entries
    lost = "Aki u mu u ika u mu." * (kind == "unspoken")
    assert (row["recording"], row["kind"], row["text"]) == (
        "talk",
        kind,
        lost,
    )
    assert mark.label == f"[{kind}] {lost}".strip()
    assert starts[0][-1] < float(row["start"]) < float(row["end"]) < starts[-1][0] + 0.1
    (problem,) = api.load(trained / "exp/final").align(tmp_path / "talk.wav", text).problems
    assert (problem.kind, problem.text) == (kind, lost)


def test_the_transcript_of_another_recording_is_not_trained_on(tones, tmp_path):
    train = shutil.copytree(tones["--train"], tmp_path / "train", ignore=lambda *_: ["wav"])
    record(tmp_path / "odd.wav", [["kusa", "sumi", "kusa", "sumi"]])
    for name, value in {"wav.scp": tmp_path / "odd.wav", "text": "ami ika aki ami ika", "utt2spk": "s0"}.items():
        (train / name).write_text((train / name).read_text() + f"s0-odd {value}\n")
    output = run_recipe(tones | {"--train": train}, tmp_path / "w", "--stop-stage", 5)
    assert "s0-odd" in output
    assert "1 utterance will not be trained on" in output
    assert (tmp_path / "w/exp/ali/left_out").read_text() == "s0-odd\n"
    assert [(row["recording"], row["kind"]) for row in read_tsv(tmp_path / "w/exp/ali/problems.tsv")] == [
        ("s0-odd", "mismatch")
    ]
    assert "s0-odd" not in (tmp_path / "w/exp/ali/ali.scp").read_text()


@pytest.mark.slow
def test_long_recordings_train_and_are_tested_whole(tones, tmp_path):
    random, words = np.random.default_rng(0), {}
    (tmp_path / "all").mkdir()
    for name in "abcd":
        words[name] = [list(random.choice(list(WORDS), 4)) for _ in range(18)]
        record(tmp_path / f"all/{name}.wav", words[name])
        (tmp_path / f"all/{name}.txt").write_text("\n".join(map(" ".join, words[name])))
    flags = {"--train": tmp_path / "all", "--test-fraction": 0.25, "--config": tones["--config"]}
    run_recipe(flags, tmp_path / "w", settings="mmi.enabled = no")
    train, test = (read_data_dir(tmp_path / "w/data" / name).utterances for name in ("all", "all_test"))
    assert max(utterance.clip.end - utterance.clip.start for utterance in train + test) < 40
    assert sum(len(utterance.words) for utterance in train) > 0.95 * 3 * 72
    assert [word for utterance in test for word in utterance.words] == [
        word for sentence in words[test[0].clip.recording] for word in sentence
    ]
    assert error_rate(tmp_path / "w/exp/final/decode_all_test") < 5
    made = (tmp_path / "w/exp/cutting/all/cut.json").stat().st_mtime_ns
    run_recipe(flags, tmp_path / "w", "--stage", 0, "--stop-stage", 0)
    assert (tmp_path / "w/exp/cutting/all/cut.json").stat().st_mtime_ns == made
    assert len(read_transcripts(tmp_path / "w/data/all/text")) == len(train)


def test_pieces_inherit_labels_and_readings():
    data = data_dir_of([Utterance("u", "s", tuple("abcde"), Clip("r", "r.wav", 10, 70))])
    data.labels.update({"utt2mood": {"u": "calm"}, "span2noise": {"u": "1 2 x 35 40 y"}, "spk2age": {"s": "9"}})
    data.readings["u"] = [[["a"], ["A"]], [["b", "c"], ["BC"]], [["d"]], [["e"]]]
    cut = in_pieces(CheckedSet(data, {"u": 60}, {"u": 8000}), {"u": [(0, 20, 0, 2), (30, 61, 2, 5)]})
    assert [(utterance.key, utterance.words, utterance.clip[2:4]) for utterance in cut.data.utterances] == [
        ("u-00000000", ("a", "b"), (10, 30)),
        ("u-00030000", ("c", "d", "e"), (40, 70)),
    ]
    assert cut.data.readings == {"u-00000000": [[["a"], ["A"]], [["b"]]]}
    assert "u" not in cut.data.transcripts
    assert cut.data.labels["span2noise"]["u-00030000"] == "5 10 y"
    assert len(cut.data.labels["utt2mood"]) == 2
    assert covering([(1, 9, 1, 4), (11, 20, 4, 7), (30, 40, 9, 12)], 50, 13) == [(0, 10, 0, 4), (10, 50, 4, 13)]
