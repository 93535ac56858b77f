"""The `kikitori` commands and the Python API, as someone with a folder of recordings uses them."""

import json
import re
import shutil
import subprocess
import sys
import unicodedata

import numpy as np
import pytest
import soundfile
from helpers import WORDS, error_rate, kikitori, run_recipe, sctk, speak
from praatio import textgrid

import kikitori as api
from kikitori.features.activity import find_pauses
from kikitori.io.ctm import read_ctm
from kikitori.io.text import read_transcripts
from kikitori.lang.letters import letter_lexicon
from kikitori.lang.lexicon import load_lexicon
from kikitori.lang.writing import Writing
from kikitori.score.errors import count_errors, edit_operations

SAID = ["kusa", "ami", "sumi", "mu", "ika"]
GREEK = str.maketrans("aiusmk", "άιυσμκ")


@pytest.fixture(scope="module")
def model(trained, tmp_path_factory):
    """A copy of exp/final alone."""
    return shutil.copytree(
        trained / "exp/final",
        tmp_path_factory.mktemp("elsewhere") / "my model",
        ignore=shutil.ignore_patterns("decode_*", "log"),
    )


@pytest.fixture(scope="module")
def recogniser(model):
    return api.load(model)


@pytest.fixture(scope="module")
def spoken():
    return speak(SAID, np.random.default_rng(3))


def boundaries(spans):
    return np.array([(span.start, span.end) for span in spans])


def as_folder(data, folder, spell):
    """One subfolder for each speaker, with transcripts as people write them."""
    for number, (key, words) in enumerate(read_transcripts(data / "text").items()):
        path = folder / key.partition("-")[0] / f"take {key[-2:]}.WAV"
        path.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(data / "wav" / f"{key}.wav", path)
        text = unicodedata.normalize("NFD", ", ".join(map(spell, words)).capitalize() + ".\r\n")
        path.with_suffix(".lab" if number % 2 else ".txt").write_bytes(text.encode("utf-16" if number % 3 else "utf-8"))
    return folder


@pytest.mark.slow
def test_from_folders_without_a_lexicon_to_textgrids(tones, tmp_path):
    train, test = (
        as_folder(tones[f"--{n}"], tmp_path / n, lambda word: word.translate(GREEK)) for n in ("train", "test")
    )
    flags = {"--train": train, "--test": test, "--config": tones["--config"]}
    assert "the phones are the 6 letters of 7 words" in run_recipe(flags, tmp_path / "w")
    assert error_rate(tmp_path / "w/exp/final/decode_test") < 5
    assert (tmp_path / "w/data/test/spk2utt").read_text().startswith("t0 t0/take_00 t0/take_01")

    (test / "t0/take 00.txt").write_text('"Κυμι"')  # a word that training never had
    soundfile.write(test / "t0/take 00.WAV", speak(["kumi"], np.random.default_rng(0))[0], 16000)
    assert "would run: the recordings" in run_recipe(flags, tmp_path / "w", "--dry-run")
    assert "not in the lexicon" not in kikitori("align", tmp_path / "w/exp/final", test, tmp_path / "out")
    grid = textgrid.openTextgrid(str(tmp_path / "out/t0/take 00.TextGrid"), includeEmptyIntervals=False)
    assert grid.getTier("words").entries[0].label == '"Κυμι"'
    assert [entry.label for entry in grid.getTier("phones").entries[:4]] == list("κυμι")
    with (tmp_path / "out/t0/take 00.TextGrid").open("a") as corrected:
        corrected.write("\n")
    assert "--overwrite" in kikitori("align", tmp_path / "w/exp/final", test, tmp_path / "out", ok=False)


def test_training_needs_no_test_set(tones, tmp_path, spoken):
    output = run_recipe({k: v for k, v in tones.items() if k != "--test"}, tmp_path)
    assert "no test set" in output
    assert "Model:" in output
    assert "Scores:" not in output
    assert "hypotheses in" not in output
    assert api.load(tmp_path / "exp/final").transcribe(spoken[0], 16000).text == " ".join(SAID)


def test_letters_in_any_script():
    letters_of = Writing().letters_of
    assert letters_of("don't") == tuple("dont")
    assert letters_of("नमस्ते") == tuple("नमस्ते")
    assert len(letters_of("한글")) == 6
    lexicon = letter_lexicon([["«Été»,", "été", "[noise]", "—", "きって"]], ["Tétè", "TÉ"], 0.5, Writing())
    assert lexicon.vocabulary == ["té", "été", "きって"]
    assert lexicon.spell(["été"]) == ["é", "t", "é"]


def test_api_takes_paths_and_arrays_of_any_kind(recogniser, spoken, tmp_path):
    samples, times = spoken
    soundfile.write(tmp_path / "a.flac", np.column_stack([samples.repeat(3)] * 2), 48000)
    results = [
        recogniser.transcribe(tmp_path / "a.flac"),
        recogniser.transcribe((samples * 32768).astype(np.int16), 16000),
    ]
    for result in (*results, recogniser.transcribe(np.column_stack([samples] * 2), sample_rate=recogniser.sample_rate)):
        assert result.text == " ".join(SAID)
        assert result.duration == pytest.approx(len(samples) / 16000)
        np.testing.assert_allclose(boundaries(result.words), times, atol=0.05)


def test_alignment_keeps_the_spelling_and_doubts_a_wrong_word(recogniser, spoken):
    result = recogniser.align(spoken[0], "Kusa, AMI — sumi mu ika!", 16000)
    assert result.text == "Kusa, AMI sumi mu ika!"
    assert "".join(phone.label for phone in result.phones) == "".join(SAID)
    np.testing.assert_allclose(boundaries(result.words), spoken[1], atol=0.04)
    wrong = recogniser.align(spoken[0], "kusa ami aki mu ika", 16000).words
    assert wrong[2].confidence < 0.6 < 0.8 < min(word.confidence for word in result.words)
    assert recogniser.align(spoken[0], "kusa ami strange mu ika", 16000).words[2].label == "strange"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.transcribe(np.zeros(9000)), "sample_rate"),
        (lambda r: r.transcribe(np.zeros((2, 9000)), 16000), "shaped"),
        (lambda r: r.transcribe(np.zeros(10), 16000), "shorter than one frame"),
        (lambda r: r.transcribe(np.full(9000, np.nan), 16000), "not finite"),
        (lambda r: r.transcribe("missing.wav"), "missing.wav"),
        (lambda r: r.transcribe("touch ran |"), "only from wav.scp"),
        (lambda r: r.align(np.zeros(2000), "kusa " * 20, 16000), "does not fit"),
        (lambda r: api.load("nowhere"), "not a model folder"),
    ],
)
def test_api_errors(recogniser, call, message):
    with pytest.raises(api.KikitoriError, match=message):
        call(recogniser)


def test_digital_silence_has_no_words(recogniser):
    assert recogniser.align(np.zeros(16000), "", 16000).words == ()
    assert recogniser.transcribe(np.zeros(16000), 16000).duration == 1


def test_a_long_recording_is_cut_in_pauses_and_read_in_blocks(recogniser, tmp_path):
    random = np.random.default_rng(0)
    words = list(random.choice(list(WORDS), 500))
    samples, times = speak(words, random, rate=22050)
    soundfile.write(tmp_path / "long.wav", samples, 22050)
    heard = recogniser.transcribe(tmp_path / "long.wav")
    assert heard.duration > 170
    assert count_errors(edit_operations(words, heard.text.split())).rate < 8
    assert heard.words[-1].end == pytest.approx(times[-1][1], abs=0.05)
    aligned = recogniser.align(tmp_path / "long.wav", " ".join(words))
    assert np.mean(np.abs(boundaries(aligned.words) - times) < 0.05) > 0.95
    loudness = np.ones(7000)
    loudness[1490:1511] = loudness[4290:4311] = 0
    assert find_pauses(loudness, 0.01, (10, 30)) == pytest.approx([1500, 4300], abs=1)


@pytest.mark.parametrize("system", ["final", "room_hall", "vocabulary"])
def test_every_kind_of_system_works_from_a_copy_as_in_the_recipe(full, tmp_path, system):
    shutil.copytree(full / "exp" / system, tmp_path / "model", ignore=shutil.ignore_patterns("decode_*"))
    kikitori("transcribe", tmp_path / "model", full / "data/test", "-o", tmp_path / "hyp")
    ours, recipe = (
        read_transcripts(path) for path in (tmp_path / "hyp", full / "exp" / system / "decode_test/hyp.txt")
    )
    assert sum(ours[key] == recipe[key] for key in recipe) >= 21  # of 24; the dither differs
    kikitori("align", tmp_path / "model", full / "data/test", tmp_path / "out", "--format", "ctm")
    aligned = {key: [w.word for w in words] for (key, _), words in read_ctm(tmp_path / "out/words.ctm").items()}
    assert aligned == read_transcripts(full / "data/test/text")


def test_transcribe_formats_and_a_bad_file_costs_only_itself(model, spoken, tmp_path):
    for name in ("a/$(x) é.wav", "b/$(x) é.wav", "c.ogg"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        soundfile.write(tmp_path / name, spoken[0], 16000)
    (tmp_path / "empty.wav").touch()
    files = ["a/$(x) é.wav", "b/$(x) é.wav", "empty.wav"]
    output = kikitori("transcribe", model, *files, "-o", "hyp", "--same-speaker", ok=False, cwd=tmp_path)
    assert "No result for 1 of 3 utterances" in output
    assert list(read_transcripts(tmp_path / "hyp").values()) == [SAID] * 2
    (found,) = json.loads(kikitori("transcribe", model, tmp_path / "a", "--format", "json"))["utterances"]
    assert (found["id"], found["text"]) == ("$(x)_é", " ".join(SAID))
    assert kikitori("transcribe", model, tmp_path / "c.ogg", "--format", "ctm").startswith("c 1 0.")


def test_segments_of_two_speakers_share_one_textgrid(model, spoken, tmp_path):
    samples, times = spoken
    length = len(samples) / 16000
    soundfile.write(tmp_path / "talk.wav", np.tile(samples, 2), 16000)
    (tmp_path / "wav.scp").write_text("../talk talk.wav\n")
    (tmp_path / "segments").write_text(f"a ../talk 0 {length}\nb ../talk {length} -1\n")
    (tmp_path / "text").write_text(f"a {' '.join(SAID)}\nb {' '.join(SAID)}\n")
    kikitori("align", model, tmp_path, tmp_path / "out")
    (path,) = (tmp_path / "out").rglob("*.TextGrid")
    grid = textgrid.openTextgrid(str(path), includeEmptyIntervals=False)
    assert grid.validate()
    assert grid.tierNames == ("a - words", "a - phones", "b - words", "b - phones")
    np.testing.assert_allclose(boundaries(grid.getTier("b - words").entries), np.array(times) + length, atol=0.05)


def test_sclite_accepts_our_ctm_and_agrees_with_our_wer(full, tmp_path):
    decode, text = full / "exp/vocabulary/decode_test_room_hall", full / "data/test_room_hall/text"
    references = read_transcripts(text)
    (tmp_path / "ref.stm").write_text(
        "".join(f"{k} 1 {k} 0 99 {' '.join(references[k])}\n" for k in sorted(references))
    )
    report = sctk("sclite", "-r", tmp_path / "ref.stm", "stm", "-h", decode / "ctm", "ctm", "-o", "dtl", "stdout")
    theirs = float(re.search(r"Percent Total Error\s+=\s+([\d.]+)", report)[1])
    assert 0 < error_rate(decode) == pytest.approx(theirs, abs=1.3)  # one word, for its other alignment costs
    assert kikitori("score", text, decode / "ctm").count((decode / "wer").read_text().splitlines()[0]) == 1


def test_score_joins_by_id_and_compares_systems(tmp_path):
    for name, text in (
        ("ref", "a x y\nb {z} <b>\nc w\n"),
        ("one", "b {z} <b>\na X, y\nd w\n"),
        ("two", "a x y\nb {z} <b>\nc w\n"),
    ):
        (tmp_path / name).write_text(text)
    output = kikitori("score", "ref", "one", "two", cwd=tmp_path)
    assert "%WER 40.00 [ 2 / 5, 0 ins, 1 del, 1 sub ]" in output
    assert "%WER 0.00" in output
    assert "An interval or a test needs at least 10 utterances" in output
    assert "no hypothesis for c" in output
    assert "no reference for d" in output
    assert "[ 1 / 3," in kikitori("score", "--normalise", "ref", "one", cwd=tmp_path)


def test_validate_reports_everything_at_once_and_fix_keeps_the_originals(tones, tmp_path):
    data = shutil.copytree(tones["--test"], tmp_path / "data")
    (data / "wav/empty.wav").touch()
    keys = list(read_transcripts(data / "text"))
    (data / "segments").write_text(
        "".join(f"{k} {k} 0 {'99' if i == 2 else 'x' if i == 3 else -1}\n" for i, k in enumerate(keys))
    )
    scp = (data / "wav.scp").read_text().splitlines()
    scp[4:6] = [f"{keys[4]} wav/empty.wav", f"{keys[5]} cat lost.wav |"]
    (data / "wav.scp").write_text("\n".join(scp))
    (data / "text").write_bytes(
        before := (data / "text").read_bytes() + f"{keys[0]} other words\r\nlost mu\r\n".encode()
    )
    output = kikitori("validate", "data", "--lexicon", tones["--lexicon"], ok=False, cwd=tmp_path)
    places = re.findall(r"^data/(\w+:\d+): ", output, re.M)
    assert sorted(places) == ["segments:3", "segments:4", "segments:5", "segments:6", "text:25", "text:26"], output
    assert "status 1" in output
    assert "validate --fix data" in output
    assert (data / "text").read_bytes() == before

    kikitori("validate", "--fix", data)
    assert (data / ".backup/1/text").read_bytes() == before
    assert list(read_transcripts(data / "text")) == [keys[1], *keys[6:]]
    assert "19 usable" in kikitori("validate", data)


def test_validate_a_folder(tones, tmp_path):
    folder = as_folder(tones["--test"], tmp_path, str)
    (folder / "t1/take 00.txt").unlink()
    (folder / "t2/take 00.txt").write_bytes("ok\nété".encode("latin-1"))
    (folder / "t0/take 00.txt").write_text("mu newword")
    output = kikitori("validate", folder, "--lexicon", tones["--lexicon"], ok=False)
    assert "take 00.WAV: there is no transcript" in output
    assert "take 00.txt:2: this is not utf-8" in output
    assert "newword (1)" in output
    assert "22 usable" in output


def test_help_and_importing_the_package_load_no_heavy_library():
    code = "import sys, kikitori.cli.main as m; m.build_parser(); print({'numpy', 'numba'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"


def test_every_model_folder_has_its_lexicon(trained):
    assert load_lexicon(trained / "exp/tri").vocabulary == sorted(WORDS)
    assert "decode.systems" in kikitori("transcribe", trained / "exp/tri", trained / "data/test", ok=False)
