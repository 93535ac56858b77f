"""Words that the lexicon lacks, and other lexicons and language models for one call."""

import itertools
import json

import numpy as np
import pytest
import soundfile
from helpers import WORDS, kikitori, run_recipe, speak

from kikitori.io.text import read_transcripts
from kikitori.lang.arpa import read_arpa, write_arpa
from kikitori.lang.kneser_ney import train_kneser_ney
from kikitori.lang.lexicon import load_lexicon

LETTERS = str.maketrans("aiusmk", "eoyzbc")  # the spelling; the phones stay those of the tones


@pytest.fixture(scope="module")
def guessing(tones, tmp_path_factory):
    """A run whose lexicon is large enough to learn from, and lacks "sumi", which training has, and "kumi"."""
    folder = tmp_path_factory.mktemp("guessing")
    words = {*WORDS, *("".join(letters) for letters in itertools.product("smk", "aiu", "smk", "aiu"))} - {
        "sumi",
        "kumi",
        "maku",
    }
    (folder / "lexicon").write_text("".join(f"{word.translate(LETTERS)} {' '.join(word)}\n" for word in words))
    (folder / "train").mkdir()
    for name in ("wav.scp", "utt2spk"):
        (folder / "train" / name).write_text((tones["--train"] / name).read_text())
    texts = {
        key: " ".join(words).translate(LETTERS) for key, words in read_transcripts(tones["--train"] / "text").items()
    }
    (folder / "train/text").write_text("".join(f"{key} {text}\n" for key, text in texts.items()))
    write_arpa(folder / "lm", train_kneser_ney([], [word.translate(LETTERS) for word in (*WORDS, "kumi")], 1))
    flags = {"--train": folder / "train", "--lexicon": folder / "lexicon", "--lm": folder / "lm"}
    output = run_recipe(flags | {"--config": tones["--config"]}, folder / "w", settings="mmi.enabled = no")
    assert "Guessed the pronunciation of 2 words: cybo, zybo" in output
    return folder / "w"


def said(folder, *words):
    soundfile.write(folder / "a.wav", speak(words, np.random.default_rng(1))[0], 16000)
    (folder / "a.txt").write_text(" ".join(words).translate(LETTERS))
    return folder / "a.wav"


def test_guesses_serve_training_and_the_language_model(guessing, tmp_path):
    assert {"zybo s u m i", "cybo k u m i"} <= set((guessing / "data/lang/guessed.txt").read_text().splitlines())
    assert (guessing / "data/train/oov.txt").read_text() == ""
    assert (guessing / "exp/final/pronouncer.npz").exists()
    assert "cybo" in read_arpa(guessing / "data/lang/lm.arpa").vocabulary
    assert kikitori("transcribe", guessing / "exp/final", said(tmp_path, "sumi", "kumi")) == "a zybo cybo\n"


def test_align_guesses_and_lists_a_word_unless_it_is_given(guessing, tmp_path):
    def phones(*more):
        kikitori("align", guessing / "exp/final", audio, tmp_path / "out", "--format", "json", "--overwrite", *more)
        return "".join(
            phone["label"] for phone in json.loads((tmp_path / "out/a.json").read_text())["utterances"][0]["phones"]
        )

    audio = said(tmp_path, "ami", "maku", "ika", "kusa")
    assert phones() == "amimakuikakusa"
    assert "becy m a k u" in (tmp_path / "out/guessed.txt").read_text()
    (tmp_path / "out/guessed.txt").write_text("becy m a k u u\n")
    assert phones("--lexicon", tmp_path / "out/guessed.txt") == "amimakuuikakusa"
    (tmp_path / "a.txt").write_text("ebo Qq! oce cyze")
    (tmp_path / "extra").write_text("QQ M A1 K U0\n")
    assert phones("--lexicon", tmp_path / "extra") == "amimakuikakusa"
    (tmp_path / "extra").write_text("qq zh a\n")
    output = kikitori("align", guessing / "exp/final", audio, tmp_path / "o", "--lexicon", tmp_path / "extra", ok=False)
    assert "the model has no phone zh" in output


def test_corrected_guesses_serve_the_recipe_at_the_end_of_its_lexicon_and_not_in_its_place(guessing, tones, tmp_path):
    corrected = "zybo s u m i\ncybo k u m a\n"
    flags = {"--train": guessing.parent / "train", "--lm": guessing.parent / "lm", "--config": tones["--config"]}
    flags["--lexicon"] = tmp_path / "lexicon"
    flags["--lexicon"].write_text(corrected)
    assert "add corrected guesses to the end of yours" in run_recipe(flags, tmp_path, "--stop-stage", 0, ok=False)
    flags["--lexicon"].write_text((guessing.parent / "lexicon").read_text() + corrected)
    run_recipe(flags, tmp_path, "--stop-stage", 0)
    lexicon = load_lexicon(tmp_path / "data/lang")
    assert lexicon.words == load_lexicon(guessing / "data/lang").words
    assert lexicon.phones_of("cybo") == [tuple("kuma")]


def test_pronounce(guessing):
    assert kikitori("pronounce", guessing / "exp/final", "Becy").startswith("Becy m a k u\n")
    output = kikitori("pronounce", guessing / "exp/tri", "ebo", "qq", ok=False)
    assert output.startswith("ebo a m i\n")
    assert "No guess for qq" in output


def test_transcribe_with_further_words_or_another_model(guessing, tmp_path):
    model, audio = guessing / "exp/final", said(tmp_path, "ami", "kusumi")
    before = {path: path.read_bytes() for path in model.glob("*.*")}
    assert "cyzybo" not in load_lexicon(model).word_ids
    (tmp_path / "extra").write_text("Qq k u s u m i\n")
    assert kikitori("transcribe", model, audio, "--lexicon", tmp_path / "extra").endswith("a ebo qq\n")
    write_arpa(tmp_path / "lm", train_kneser_ney([], ["EBO", "CYZYBO", "OCE"], 1))
    for system in (model, guessing / "exp/tri"):
        assert kikitori("transcribe", system, audio, "--lm", tmp_path / "lm").endswith("a ebo cyzybo\n")
    assert before == {path: path.read_bytes() for path in model.glob("*.*")}
