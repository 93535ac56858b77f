"""The commands, on recordings and transcripts as people keep them."""

import json
import os
import shutil
import subprocess

import numpy as np
import pympi
import pysubs2
import pytest
import soundfile
from helpers import WORDS, error_rate, join_as_elan, kikitori, run_recipe, speak, write_elan
from praatio import textgrid

from kikitori.io.annotations import Interval, Tier, annotation_bytes
from kikitori.io.annotations.authorship import without_draft_marks
from kikitori.io.ctm import read_ctm
from kikitori.io.datadir import read_data_dir
from kikitori.io.text import read_transcripts
from kikitori.io.tsv import read_tsv

FIRST, SECOND = ["kusa", "ami", "sumi"], ["ika", "mu", "aki", "ami"]


@pytest.fixture
def model(trained):
    return trained / "exp/final"


@pytest.fixture
def talk(tmp_path):
    """data/talk.wav, with a turn in its first three seconds and one in the next three; returns the words' starts."""
    random = np.random.default_rng(3)
    parts = [speak(words, random) for words in (FIRST, SECOND)]
    padded = [np.append(samples, random.normal(0, 0.01, 48000 - len(samples))) for samples, _ in parts]
    (tmp_path / "data").mkdir()
    soundfile.write(tmp_path / "data/talk.wav", np.concatenate(padded), 16000)
    return [3 * n + start for n, (_, times) in enumerate(parts) for start, _ in times]


TURNS = [("anna", 0, 3, 'Kusa, [laughs] "ami" sumi.'), ("bo", 3, 6, "ika-mu aki ami")]
WRITTEN = ["Kusa,", '"ami"', "sumi.", "ika-mu", "aki", "ami"]


def segmented(folder, *rows):
    (folder / "wav.scp").write_text("talk talk.wav\n")
    (folder / "segments").write_text("".join(f"u{n} talk {row[1]} {row[2]}\n" for n, row in enumerate(rows)))
    (folder / "text").write_text("".join(f"u{n} {row[3]}\n" for n, row in enumerate(rows)))
    (folder / "utt2spk").write_text("".join(f"u{n} {row[0]}\n" for n, row in enumerate(rows)))


def test_one_folder_of_m4a_and_elan_files_trains_and_scores(tones, tmp_path):
    folder = join_as_elan(read_data_dir(tones["--train"]).utterances, tmp_path / "field work")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    flags = {"--train": folder, "--test-fraction": 0.25, "--config": tones["--config"]}
    assert "held out 2 whole speakers" in run_recipe(flags, tmp_path / "w")
    assert error_rate(tmp_path / "w/exp/final/decode_field work_test") < 5
    train, test = (read_data_dir(tmp_path / "w/data" / name) for name in ("field work", "field work_test"))
    assert (len(train.utterances), len(test.utterances)) == (60, 20)
    assert set(train.speakers.values()).isdisjoint(test.speakers.values())
    kikitori("transcribe", tmp_path / "w/exp/final", folder, "-o", tmp_path / "hyp")
    assert float(kikitori("score", folder, tmp_path / "hyp").split("%WER")[1].split()[0]) < 5
    assert before == {path: path.read_bytes() for path in folder.iterdir()}


def test_an_elan_file_comes_back_with_its_own_tiers_and_ours(model, talk, tmp_path):
    write_elan(original := tmp_path / "data/story.eaf", ["talk.wav"], TURNS, under_ids=True)
    kikitori("align", model, tmp_path / "data", tmp_path / "out")
    old, new = pympi.Elan.Eaf(str(original)), pympi.Elan.Eaf(str(tmp_path / "out/talk.eaf"))
    assert all(new.get_annotation_data_for_tier(name) == old.get_annotation_data_for_tier(name) for name in old.tiers)
    words = sorted(entry for who in ("anna", "bo") for entry in new.get_annotation_data_for_tier(f"words@{who}"))
    assert [word[2] for word in words] == WRITTEN
    np.testing.assert_allclose([word[0] / 1000 for word in words], np.delete(talk, 4), atol=0.05)
    assert read_tsv(tmp_path / "out/problems.tsv") == []


def test_a_textgrid_comes_back_and_is_never_overwritten(model, talk, tmp_path):
    tiers = [Tier("text", [Interval(*turn[1:]) for turn in TURNS]), Tier("notes", [Interval(1, 2, "a door")])]
    (tmp_path / "data/talk.TextGrid").write_bytes(before := annotation_bytes("textgrid", tiers, 6))
    kikitori("align", model, tmp_path / "data/talk.TextGrid", tmp_path / "out")
    grid = textgrid.openTextgrid(str(tmp_path / "out/talk.TextGrid"), includeEmptyIntervals=False)
    assert grid.tierNames == ("text", "notes", "words", "phones")
    assert [entry.label for entry in grid.getTier("words").entries] == WRITTEN
    for command in (
        ("align", model, "data", "data"),
        ("transcribe", model, "data", "--format", "textgrid", "-o", "data"),
    ):
        assert "is an input" in kikitori(*command, "--overwrite", ok=False, cwd=tmp_path)
    assert (tmp_path / "data/talk.TextGrid").read_bytes() == before
    shifted = [
        f"talk 1 {entry.start + 0.02} {entry.end - entry.start} {entry.label}\n"
        for entry in grid.getTier("words").entries
    ]
    (tmp_path / "late.ctm").write_text("".join(shifted))
    output = kikitori("score", tmp_path / "out", tmp_path / "late.ctm")
    assert "%WER 0.00" in output
    assert "mean 20.0 ms" in output


@pytest.mark.parametrize("format", ["srt", "vtt", "textgrid", "eaf"])
def test_transcribe_writes_each_format(model, talk, tmp_path, format):
    path = tmp_path / f"talk.{format}"
    path.write_text(kikitori("transcribe", model, tmp_path / "data/talk.wav", "--format", format))
    if format == "textgrid":
        cues = [entry.label for entry in textgrid.openTextgrid(str(path), False).getTier("text").entries]
    elif format == "eaf":
        cues = [entry[2] for entry in pympi.Elan.Eaf(str(path)).get_annotation_data_for_tier("text")]
    else:
        cues = [event.plaintext for event in pysubs2.load(str(path))]
    assert list(map(without_draft_marks, cues)) == [" ".join(FIRST), " ".join(SECOND)]


def test_recordings_of_one_name_get_a_file_each(model, talk, tmp_path):
    shutil.copytree(tmp_path / "data", tmp_path / "other")
    command = ("transcribe", model, "data", "other", "--format", "srt")
    assert "Name a folder with --output" in kikitori(*command, ok=False, cwd=tmp_path)
    kikitori(*command, "-o", "subs", cwd=tmp_path)
    assert sorted(path.parent.name for path in tmp_path.glob("subs/*/*.srt")) == ["data", "other"]
    (tmp_path / "data/talk.txt").write_text("[music]")
    assert "no utterance with words" in kikitori("validate", tmp_path / "data", ok=False)


def test_tags_take_no_time_in_an_ascii_locale(model, talk, tmp_path):
    (tmp_path / "data/talk.wav").rename(tmp_path / "data/café.wav")
    (tmp_path / "data/café.txt").write_text(
        f"00:00:00 INT: {' '.join(FIRST)} <noise>\n[00:00:03] B: {' '.join(SECOND)} (pause)"
    )
    ascii = {**os.environ, "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert "passed over 6 tags" in kikitori("align", model, "data", "out", "--format", "ctm", cwd=tmp_path, env=ascii)
    words = read_ctm(tmp_path / "out/words.ctm")["café", "1"]
    assert [word.word for word in words] == FIRST + SECOND
    np.testing.assert_allclose([word.start for word in words], talk, atol=0.05)


def test_overlapping_segments_lose_no_word_and_the_ctm_is_sorted(model, talk, tmp_path):
    segmented(tmp_path / "data", ("a", 0, 6, " ".join(FIRST + SECOND)), ("a", 0, 3, " ".join(FIRST)))
    (tmp_path / "data/reco2file_and_channel").write_text("talk call01 B\n")
    for format in ("textgrid", "ctm"):
        kikitori("align", model, tmp_path / "data", tmp_path / "out", "--format", format)
    grid = textgrid.openTextgrid(str(tmp_path / "out/talk.TextGrid"), includeEmptyIntervals=False)
    assert sorted(len(grid.getTier(name).entries) for name in ("words", "words 2")) == [3, 7]
    lines = [line.split() for line in (tmp_path / "out/words.ctm").read_text().splitlines()]
    assert len(lines) == 10
    assert {tuple(line[:2]) for line in lines} == {("call01", "B")}
    assert lines == sorted(lines, key=lambda line: float(line[2]))


def test_every_command_refuses_a_segment_past_the_end(model, talk, tmp_path):
    segmented(tmp_path / "data", ("a", 0, 3, "kusa"), ("a", 3, 60, "ika"))
    for command in (
        "validate data",
        f"align {model} data out",
        f"transcribe {model} data",
        "run --train data --work w",
    ):
        assert "segments:2: segment u1 reaches 60.00 s" in kikitori(*command.split(), ok=False, cwd=tmp_path)


def test_silent_cancelling_and_truncated_audio_is_named(model, talk, tmp_path):
    data, samples = tmp_path / "data", soundfile.read(tmp_path / "data/talk.wav", dtype="int16")[0]
    soundfile.write(data / "zeros.wav", np.zeros(16000), 16000)
    soundfile.write(data / "opposed.wav", np.column_stack([samples, -samples]), 16000)
    (data / "half.wav").write_bytes((data / "talk.wav").read_bytes()[:90000])
    (data / "short.wav").write_bytes((data / "talk.wav").read_bytes()[:-3200])
    for path in data.glob("*.wav"):
        path.with_suffix(".txt").write_text(" ".join(FIRST + SECOND))
    for command in (("validate", data), ("align", model, data, tmp_path / "out")):
        output = kikitori(*command, ok=False)
        assert all(
            text in output for text in ("zeros.wav: silent", "channels cancel", "half.wav: the recording is trunc")
        )
        assert "short (0.10 s)" in output
    assert sorted(path.stem for path in (tmp_path / "out").glob("*.TextGrid")) == ["short", "talk"]
    rows = read_tsv(tmp_path / "out/problems.tsv")
    assert [(row["recording"], row["kind"]) for row in rows] == [("opposed", "silent"), ("zeros", "silent")]


def test_a_ctm_by_recording_is_scored_against_any_reference(talk, tmp_path):
    (tmp_path / "data/talk.srt").write_text(
        "1\n00:00:00,000 --> 00:00:03,000\nIn 1724, [music] we\n\n2\n00:00:03,000 --> 00:00:06,000\nlay-still.\n"
    )
    (tmp_path / "ref.stm").write_text(
        "talk A x 0 3 in seventeen twenty four (uh) we\ntalk A x 3 6 { lay / lie } still\n"
    )
    words = ["in", "seventeen", "twenty", "four", "we", "lay", "stale"]
    (tmp_path / "hyp.ctm").write_text("".join(f"talk 1 {0.6 * n} 0.3 {word}\n" for n, word in enumerate(words)))
    (tmp_path / "hyp").write_text(f"talk {' '.join(words)}\n")
    (tmp_path / "kaldi").mkdir()
    segmented(tmp_path / "kaldi", ("a", 0, 3, " ".join(words[:5])), ("a", 3, 6, "lay still"))
    for pair in ("data hyp.ctm --language en", "data hyp --language en", "ref.stm hyp.ctm", "kaldi hyp.ctm"):
        assert "[ 1 / 7, 0 ins, 0 del, 1 sub ]" in kikitori("score", *pair.split(), cwd=tmp_path), pair


@pytest.mark.slow
def test_the_audio_chooses_how_a_number_was_spoken(tones, tmp_path):
    """The lexicon calls two of the tones' words "zero" and "oh", and the transcripts have the digit for both."""
    names = {"kusa": "zero", "sumi": "oh"}
    (tmp_path / "lexicon").write_text("".join(f"{names.get(w, w)} {phones}\n" for w, phones in WORDS.items()))
    flags = tones | {"--lexicon": tmp_path / "lexicon", "--language": "en"}
    for part in ("train", "test"):
        flags[f"--{part}"] = folder = shutil.copytree(tones[f"--{part}"], tmp_path / part, ignore=lambda *_: ["wav"])
        lines = (folder / "text").read_text().splitlines()
        digits = [
            line.replace("kusa", "0").replace("sumi", "0") if n % 5 == 0 else line for n, line in enumerate(lines)
        ]
        (folder / "text").write_text("\n".join(digits).replace("kusa", "zero").replace("sumi", "oh"))
    run_recipe(flags, tmp_path / "w")
    truth, chosen = read_transcripts(tones["--train"] / "text"), read_transcripts(tmp_path / "w/exp/ali/chosen_text")
    assert chosen == {key: [names.get(word, word) for word in truth[key]] for key in chosen}
    assert {"zero", "oh"} <= {word for words in chosen.values() for word in words}
    assert error_rate(tmp_path / "w/exp/final/decode_test") < 3
    kikitori("align", tmp_path / "w/exp/final", tmp_path / "test", tmp_path / "out", "--format", "json")
    for key, said in list(read_transcripts(tones["--test"] / "text").items())[::5]:
        (found,) = json.loads((tmp_path / f"out/{key}.json").read_text())["utterances"]
        assert [word["label"] for word in found["words"]] == ["0" if word in names else word for word in said]
        assert "".join(phone["label"] for phone in found["phones"]) == "".join(said)


def test_limits_are_checked_before_training(tones, tmp_path):
    soundfile.write(tmp_path / "long.wav", np.random.default_rng(0).normal(0, 0.1, 61 * 2000), 2000)
    assert "no impulse response" in run_recipe(tones, tmp_path / "w", "--room", tmp_path / "long.wav", ok=False)
    (tmp_path / "lexicon").write_text(tones["--lexicon"].read_text() + "".join(f"w{n} p{n}x\n" for n in range(1100)))
    flags, settings = (
        tones | {"--lexicon": tmp_path / "lexicon"},
        "tree.context = 5\nlanguage.guess_pronunciations = no",
    )
    assert "allows 1,023" in run_recipe(flags, tmp_path / "w", settings=settings, ok=False)
    assert not (tmp_path / "w/data/sets.json").exists()


def test_an4_as_long_m4a_recordings_with_elan_files(reference_data, tmp_path):
    corpus = reference_data / "corpora/an4"
    kikitori("run", "--corpus", "an4", "--corpus-root", corpus, "--work", tmp_path / "an4", "--stop-stage", 0)
    folder = join_as_elan(read_data_dir(tmp_path / "an4/data/test").utterances, tmp_path / "all")
    assert "130 usable, 10 speakers, 6.0 minutes, 773 words" in kikitori("validate", folder)


def test_tables_sort_as_kaldi_demands_whoever_speaks_when(tones, tmp_path):
    """Kaldi asks `sort` in the C locale, for each table by its ids and for utt2spk also by its speakers."""
    (folder := tmp_path / "talk").mkdir()
    utterances = read_data_dir(tones["--test"]).utterances[:6]
    speakers = ["zoe", "ann-lee", "ann", "1", "13", "ann"]
    rows = [f"{u.clip.source},{' '.join(u.words)},{speaker}" for u, speaker in zip(utterances, speakers, strict=True)]
    (folder / "metadata.csv").write_text("\n".join(["file,text,speaker", *rows]))
    run_recipe({"--train": folder}, tmp_path / "w", "--stop-stage", 2, settings="augment.speeds = 0.9")
    tables = [path for name in ("wav.scp", "text", "*2*", "feats.scp") for path in tmp_path.glob(f"w/data/*/{name}")]
    assert len(tables) > 12
    for table in tables:
        for key in ("-k1,1", "-k2") if table.name == "utt2spk" else ("-k1,1",):
            assert not subprocess.run(["sort", "-c", key, table], env={**os.environ, "LC_ALL": "C"}).returncode
    assert "%WER 0.00" in kikitori("score", folder, tmp_path / "w/data/talk/text")
