"""`transcribe` follows what stages 10 and 11 decided, also where their scripts were edited."""

import json
import os
import shutil

import pytest
from helpers import COMBINING, kikitori, run_recipe, stages_run

import kikitori as api
from kikitori.io.ctm import read_ctm
from kikitori.io.text import read_transcripts
from kikitori.lang.arpa import read_arpa, write_arpa


@pytest.fixture
def work(combined, tmp_path):
    return shutil.copytree(combined, tmp_path / "work", symlinks=True)


@pytest.fixture
def run(work, tones, tmp_path):
    """Runs a copy of the recipe on `work`, from whose scripts the lines with the words in `without` are deleted."""
    kikitori("init", tmp_path / "recipe")

    def run(*flags, settings="", without="", test=True):
        for script in (tmp_path / "recipe/steps").glob("1[01]_*") if without else ():
            script.write_text("".join(line for line in script.read_text().splitlines(True) if without not in line))
        given = {flag: value for flag, value in tones.items() if test or flag != "--test"}
        environment = os.environ | {"KIKITORI_ROOT": str(tmp_path / "recipe")}
        return run_recipe(given, work, *flags, settings=COMBINING + settings, env=environment)

    return run


@pytest.fixture
def without_ami(work, tmp_path):
    """Settings under which rescoring drives a word out: the acoustics count for little, so the lattices are rich."""
    model = read_arpa(work / "data/lang/lm.arpa")
    for grams in model.orders:
        grams.update({gram: (-30.0, backoff) for gram, (_, backoff) in grams.items() if gram[-1] == "ami"})
    write_arpa(tmp_path / "rescore.arpa", model)
    return f"decode.rescore_lm = {tmp_path / 'rescore.arpa'}\ndecode.lm_weight = 150\n"


def transcribed(model, tones, tmp_path):
    kikitori("transcribe", model, tones["--test"], "-o", tmp_path / "heard", "--nj", 1)
    return read_transcripts(tmp_path / "heard")


def decoded(system):
    return read_transcripts(system / "decode_test/hyp.txt")


def count_of(word, transcripts):
    return sum(words.count(word) for words in transcripts.values())


@pytest.mark.parametrize("system", ["final", "rover"])
def test_transcribe_gives_the_words_times_and_confidences_of_stage_11(combined, tones, tmp_path, system):
    kikitori("transcribe", combined / "exp" / system, tones["--test"], "--format", "ctm", "-o", tmp_path / "ctm")
    assert (combined / "exp/final").resolve().name == "combined"
    heard, expected = (
        [word for _, words in sorted(read_ctm(path).items()) for word in words]
        for path in (tmp_path / "ctm", combined / "exp" / system / "decode_test/ctm")
    )
    assert [(word.word, word.confidence) for word in heard] == [(word.word, word.confidence) for word in expected]
    assert [word.start for word in heard] == pytest.approx([word.start for word in expected], abs=0.01)


def test_an_edited_stage_10_changes_transcribe_alike(run, work, tones, without_ami, tmp_path):
    final = work / "exp/final"
    run("--stop-stage", 11, settings=without_ami)
    rescored = decoded(final)
    assert transcribed(final, tones, tmp_path) == rescored

    run("--stop-stage", 11, settings=without_ami, without="rescore_lm()")
    assert count_of("ami", decoded(final)) > count_of("ami", rescored)
    assert transcribed(final, tones, tmp_path) == decoded(final)

    for path in work.glob("exp/combined/systems/*/steps.json"):  # as in a model of an earlier release
        path.unlink()
    assert transcribed(final, tones, tmp_path) == rescored


@pytest.mark.slow
def test_the_options_and_the_script_of_stage_11_change_transcribe_alike(run, work, tones, tmp_path):
    final = work / "exp/final"
    run("--stop-stage", 10, settings="decode.lm_weight = 150\n")
    run("--stop-stage", 11, settings="decode.lm_weight = 150\n")
    united = decoded(final)
    stricter = "decode.lm_weight = 150\ndecode.word_penalty = 8\nrover.base_weight = 0\n"
    run("--stage", 11, "--stop-stage", 11, settings=stricter)
    assert decoded(final) != united
    assert transcribed(final, tones, tmp_path) == decoded(final)

    run("--stage", 11, settings=stricter, without="unite(")
    assert final.resolve().name == "mmi"
    assert transcribed(final, tones, tmp_path) == decoded(work / "exp/mmi")


@pytest.mark.slow
def test_without_a_test_set_the_final_system_is_combined_and_has_the_steps_of_the_script(run, work, tones, tmp_path):
    expected = decoded(work / "exp/final")
    for folder in list(work.glob("exp/**/decode_test")):
        shutil.rmtree(folder)
    run(without="hold_factors()", test=False)
    assert (work / "exp/final").resolve().name == "combined"
    assert not list(work.glob("exp/**/decode_*/hyp.txt"))
    stored = [json.loads(path.read_text())["steps"] for path in work.glob("exp/final/systems/*/steps.json")]
    assert stored == [["search", "adapt_mixtures", "rescore_lm", "write_hypotheses"]] * 3
    assert transcribed(work / "exp/final", tones, tmp_path) == expected

    assert stages_run(run(test=False)) == []
    run(without="adapt_mixtures()", test=False)
    assert (work / "exp/final").resolve().name == "combined"


@pytest.mark.slow
def test_a_damaged_graph_is_built_again_and_a_copy_of_a_system_keeps_its_decode(run, work, tones, tmp_path):
    expected = decoded(work / "exp/final")
    shutil.copytree(work / "exp/mmi", work / "exp/mine")
    for path in (work / "exp/mmi/graph/arcs.npy", *work.glob("exp/graphs/*/arcs.npy")):
        path.write_bytes(path.read_bytes()[:200])
    message = kikitori("transcribe", work / "exp/mmi", tones["--test"], ok=False)
    assert "--stage 10 --overwrite" in message
    assert "Delete" not in message
    run("--stage", 10, "--stop-stage", 11, "--overwrite")
    assert transcribed(work / "exp/final", tones, tmp_path) == expected
    assert (work / "exp/mine/decode_test/hyp.txt").exists()


@pytest.mark.parametrize(("steps", "message"), [(["search", "guess"], "later release"), (["search"], "be repeated")])
def test_steps_that_cannot_be_repeated_are_refused(combined, tones, tmp_path, steps, message):
    path = shutil.copytree(combined / "exp/mmi", tmp_path / "model") / "steps.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"steps": steps}))
    with pytest.raises(api.KikitoriError, match=message):
        api.load(path.parent).transcribe(next(tones["--test"].rglob("*.wav")))
