"""The model `any`, on synthetic speech of languages that it was not trained on, and on VoxAngeles."""

import json
from pathlib import Path

import numpy as np
import pytest
import soundfile
from helpers import QUICK, kikitori, run_recipe, script

import kikitori as package
from kikitori.api.system import System
from kikitori.io.tsv import read_tsv
from kikitori.lang.ipa import SOUNDS

MODELS = Path(package.__file__).parent / "models"
SWAHILI = "nyumba chakula shamba mtoto jambo kitabu simba maji samaki ndizi chumvi shule njia mama jana kesho".split()  # noqa: SIM905


@pytest.fixture(scope="module")
def voice():
    pytest.importorskip("espeakng_loader")
    return script("demo").Synthesiser()


def spoken(voice, language, words, random):
    """The samples of the words spliced together, and the start and end of each."""
    voice.ipa("", language)  # selects the voice
    pieces = [np.zeros(4000)]
    for word in words:
        loud = np.flatnonzero(np.abs(samples := voice.speak(word, 170, int(random.integers(35, 65)))) > 200)
        pieces += [0.5 * samples[loud[0] : loud[-1]], np.zeros(random.choice([0, 0, 5000]))]
    samples = np.concatenate([*pieces, np.zeros(4000)])
    times = np.cumsum([len(piece) for piece in pieces])[:-1].reshape(-1, 2) / 16000
    return (samples + random.normal(0, 40, len(samples))) / 32768, times


@pytest.fixture(scope="module")
def swahili(voice, tmp_path_factory):
    """A folder of sentences, and the true times of their words."""
    folder, random, times = tmp_path_factory.mktemp("swahili"), np.random.default_rng(0), {}
    for name in (f"s{number:02d}" for number in range(20)):
        samples, times[name] = spoken(voice, "sw", words := random.choice(SWAHILI, 5), random)
        soundfile.write(folder / f"{name}.wav", samples, 16000)
        (folder / f"{name}.txt").write_text(" ".join(words).capitalize() + ".")
    return folder, times


def aligned(out):
    return {path.stem: json.loads(path.read_bytes())["utterances"][0] for path in out.glob("*.json")}


def mean_error(results, times):
    return np.abs([[(w["start"], w["end"]) for w in results[key]["words"]] - times[key] for key in times]).mean()


def test_it_has_every_sound_and_all_models_are_small():
    assert set(System(MODELS / "any").model.phones) == {"SIL", "SPN", *SOUNDS}
    assert sum(path.stat().st_size for path in MODELS.rglob("*")) < 25e6


def test_it_aligns_a_latin_spelling_and_writes_what_it_heard(swahili, tmp_path):
    folder, times = swahili
    output = kikitori("align", "any", folder, tmp_path, "--format=json")
    results = aligned(tmp_path)
    assert "Warning" not in output
    assert mean_error(results, times) < 0.025
    for result in results.values():
        assert "".join(phone["label"] for phone in result["phones"]) == result["text"].lower()[:-1].replace(" ", "")
    table = dict(line.split("\t")[:2] for line in (tmp_path / "spelling.tsv").read_text().splitlines())
    assert (table["ch"], table["sh"]) == ("t͡ʃ", "ʃ")

    # A corrected table is used, and is not written over.
    (tmp_path / "spelling.tsv").write_text(corrected := "mb\tᵐb\nh\th\n")
    kikitori("align", "any", folder, tmp_path, "--format=json", "--spelling", tmp_path / "spelling.tsv")
    labels = {phone["label"] for result in aligned(tmp_path).values() for phone in result["phones"]}
    assert labels & {"mb", "ch", "sh"} == {"mb"}
    assert (tmp_path / "spelling.tsv").read_text() == corrected


def test_a_wrong_transcript_is_reported_and_keeps_its_times(swahili, tmp_path):
    (data := tmp_path / "data").mkdir()
    for path in swahili[0].iterdir():
        (data / path.name).write_bytes(path.read_bytes())
    (data / "s03.txt").write_text("piripiri wiki fupi huyu ubovu lulu")
    assert "s03" in kikitori("align", "any", data, tmp_path / "out", "--format=json")
    assert {row["recording"] for row in read_tsv(tmp_path / "out/problems.tsv")} == {"s03"}
    confidences = [word["confidence"] for word in aligned(tmp_path / "out")["s03"]["words"]]
    assert len(confidences) == 6
    assert np.median(confidences) < 0.2  # one or two may fit by chance


@pytest.mark.parametrize(
    ("language", "words", "written"), [("el", "σπίτι θάλασσα", "σπίτι θάλασσα"), ("cs", "čáp šest", "[t͡ʃaːp] /ʃɛst/")]
)
def test_two_words_alone_align_in_another_script_and_in_ipa(voice, language, words, written):
    samples, times = spoken(voice, language, words.split(), np.random.default_rng(1))
    result = package.load("any").align(samples, written, 16000)
    assert result.text == written
    assert np.abs([(word.start, word.end) for word in result.words] - times).mean() < 0.03


def test_other_uses_are_refused_with_the_remedy(swahili, tmp_path):
    recording = swahili[0] / "s00.wav"
    (tmp_path / "table").write_text("mb\n")
    assert "can only align" in kikitori("transcribe", "any", recording, "--lm", swahili[0] / "s00.txt", ok=False)
    refusal = kikitori("align", "english", recording, tmp_path / "out", "--spelling", tmp_path / "table", ok=False)
    assert "kikitori align any" in refusal


def test_a_recipe_with_little_speech_starts_from_it_and_says_that_it_is_little(swahili, tmp_path):
    folder, times = swahili
    settings = QUICK.replace("mono.little_minutes = 0", "")
    output = run_recipe({"--train": folder}, tmp_path / "work", "--stop-stage=4", settings=settings)
    assert "too little for a good model" in output
    assert "starts from an alignment by the model any" in output
    assert "does not fit" not in output
    kikitori("align", tmp_path / "work/exp/tri", folder, tmp_path / "out", "--format=json")
    assert mean_error(aligned(tmp_path / "out"), times) < 0.025


def test_czech_phones_are_within_18_ms_of_the_audited_ones(reference_data, tmp_path):
    root = reference_data / "corpora" / "voxangeles"
    kikitori("align", "any", root / "ces", tmp_path, "--format=json")
    found = [(p["start"], p["end"]) for _, result in sorted(aligned(tmp_path).items()) for p in result["phones"]]
    true = [(row["start"], row["end"]) for row in read_tsv(root / "phones.tsv") if row["recording"].startswith("ces")]
    assert np.abs(found - np.array(true, float)).mean() < 0.018
