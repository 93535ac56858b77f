"""Kikitori replaces or deletes only what it wrote itself and nobody has changed since, and never an input."""

import os
import random
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT, WORDS, flags_of, kikitori, run_recipe, stages_run, start_recipe, wait_until

from kikitori.io.text import read_table, read_transcripts

FIRST_STAGES = ("--stop-stage", 2)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def attempt(*arguments):
    """Whether the command succeeds or not, it must not crash."""
    done = subprocess.run([sys.executable, "-m", "kikitori", *map(str, arguments)], capture_output=True, text=True)
    assert "Traceback" not in done.stderr, done.stderr
    return done


def fill(folder, names):
    """Returns what was written."""
    written = {folder / name: f"The user's {name}\n".encode() for name in names}
    for path, content in written.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)
        path.write_bytes(content)
    return written


def assert_unchanged(written):
    assert [path for path, content in written.items() if not path.is_file() or path.read_bytes() != content] == []


def names_in(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file())


@pytest.fixture
def folder(tones, tmp_path):
    """Three recordings, each with its transcript beside it."""
    folder = tmp_path / "set"
    folder.mkdir()
    for key, words in list(read_transcripts(tones["--test"] / "text").items())[:3]:
        shutil.copy(tones["--test"] / "wav" / f"{key}.wav", folder)
        (folder / f"{key}.txt").write_text(" ".join(words))
    return folder


def test_a_work_directory_full_of_the_users_files_under_every_name(full, full_flags, tmp_path):
    names = names_in(full)
    for work, chosen in (("all", names), ("unmarked", [name for name in names if ".kikitori" not in name])):
        written = fill(tmp_path / work, chosen)
        for stage in (0, 3, 10, 12):
            assert attempt("run", *flags_of(full_flags), "--work", tmp_path / work, "--stage", stage).returncode
        assert_unchanged(written)


def test_one_file_of_the_users_in_each_folder_is_named_before_any_work(full, full_flags, tmp_path):
    seeded, by_folder = random.Random(0), {}
    for name in names_in(full):
        by_folder.setdefault("/".join(name.split("/")[:2]), []).append(name)
    places = [place for place in by_folder if place.startswith("exp/") and "/." not in place]
    for number, place in enumerate(seeded.sample(places, 8)):
        written = fill(work := tmp_path / str(number), [seeded.choice(by_folder[place])])
        output = run_recipe(full_flags, work, ok=False)
        assert place in output
        assert not stages_run(output)
        assert_unchanged(written)


@pytest.mark.slow
def test_each_stage_leaves_every_changed_file_alone(full, full_flags, tmp_path):
    """A run that goes through has touched nothing of the user's, wherever in the work directory that is."""
    seeded, work, finished = random.Random(1), tmp_path / "work", set()
    for stage in range(13):
        shutil.copytree(full, work, symlinks=True)
        edited = [work / name for name in names_in(work) if "/." not in name and name.endswith((".log", ".tsv"))]
        added = [path / "mine.txt" for path in work.rglob("*") if path.is_dir() and not path.is_symlink()]
        names = [str(path.relative_to(work)) for path in (*edited, *added) if "/.stamps" not in str(path)]
        written = fill(work, seeded.sample(names, len(names) // 2))
        flags = ("run", *flags_of(full_flags), "--work", work, "--stage", stage, "--stop-stage", stage)
        while (done := attempt(*flags)).returncode:  # the user moves away what the message names, and what is near it
            assert_unchanged(written)
            named = [path for path in written if f"{path} " in done.stderr]
            assert named, done.stderr
            tops = [work.joinpath(*path.relative_to(work).parts[:2]) for path in named]
            for path in [path for path in written if any(map(path.is_relative_to, tops))]:
                path.unlink()
                del written[path]
        assert_unchanged(written)
        finished |= {stage} if written else set()
        shutil.rmtree(work)
    assert len(finished) > 8


def test_an_output_folder_full_of_the_users_files_under_every_name(trained, folder, tmp_path):
    model, out = trained / "exp/final", tmp_path / "out"
    suffixes = ("TextGrid", "eaf", "srt", "vtt", "json")
    names = [f"{path.stem}.{suffix}" for path in folder.glob("*.wav") for suffix in suffixes]
    names += ["words.ctm", "phones.ctm", "problems.tsv", "guessed.txt", "unknown.txt", "hyp.txt", "README.md", "run.sh"]
    written = fill(out, [*names, *(path.name for path in model.iterdir() if path.is_file())])
    ctm, chosen = model / "decode_test/ctm", random.Random(2).sample(suffixes, 2)
    commands = [("align", model, folder, out, "--format", format) for format in (*chosen, "ctm")]
    commands += [("transcribe", model, folder, "-o", out, "--format", format) for format in chosen[:1]]
    commands += [("transcribe", model, folder, "-o", out / "hyp.txt"), ("rover", ctm, ctm, "-o", out / "words.ctm")]
    for command in (*commands, ("export", model, out), ("init", out)):
        assert attempt(*command).returncode, command
        assert_unchanged(written)


def test_no_input_is_replaced_even_with_overwrite(trained, tones, folder, tmp_path):
    model, (first, second, _) = trained / "exp/final", sorted(folder.glob("*.wav"))
    (table := folder / "metadata.csv").write_text(f"file,text\n{first.name},mu\n")
    (text := tmp_path / "lm.txt").write_text("mu ami\n")
    ctm = shutil.copy(model / "decode_test/ctm", tmp_path)
    kaldi = shutil.copytree(tones["--test"], tmp_path / "kaldi")
    before = contents(tmp_path)
    for arguments in (
        ("transcribe", model, table, "-o", table),
        ("transcribe", model, kaldi, "-o", kaldi / "text"),
        ("transcribe", model, second, "--lm", text, "-o", text),
        ("transcribe", model, second, "-o", first),  # as `-o *.wav` comes out
        ("rover", ctm, ctm, "-o", ctm),
    ):
        assert "never" in kikitori(*arguments, "--overwrite", ok=False)
    assert contents(tmp_path) == before


def test_aligning_again_replaces_only_untouched_results(trained, folder):
    model = trained / "exp/final"
    first, second, third = sorted(folder.glob("*.wav"))
    first.rename(folder / "guessed.wav")
    first.with_suffix(".txt").rename(folder / "guessed.txt")
    third.rename(folder / "a b.wav")
    third.with_suffix(".txt").rename(later := folder.parent / "a b.txt")
    transcripts = contents(folder)
    attempt("align", model, folder, folder)
    later.rename(folder / later.name)
    assert "Aligned 3 utterances" in kikitori("align", model, folder, folder)
    assert (folder / "a b.TextGrid").exists()
    assert_unchanged(transcripts)

    grid = second.with_suffix(".TextGrid")
    grid.write_text(corrected := grid.read_text().replace('"words"', '"my words"'))
    for more in ((), ("--overwrite",)):
        assert str(grid) in kikitori("align", model, folder, folder, *more, ok=False)
        assert grid.read_text() == corrected


def test_a_recording_that_can_no_longer_be_read_keeps_its_result_and_its_problems(trained, folder, tmp_path):
    first = min(folder.glob("*.wav"))
    first.with_suffix(".txt").write_text(first.with_suffix(".txt").read_text() + " kusa sumi" * 8)
    attempt("align", trained / "exp/final", folder, tmp_path / "out")
    before = (tmp_path / "out/problems.tsv").read_text()
    assert first.stem in before
    first.write_bytes(b"")
    kikitori("align", trained / "exp/final", folder, tmp_path / "out", ok=False)
    assert (tmp_path / "out/problems.tsv").read_text() == before


def test_two_sets_cannot_share_a_result(trained, folder, tmp_path):
    other = shutil.copytree(folder, tmp_path / "other")
    kikitori("align", trained / "exp/final", folder, tmp_path / "out")
    assert "other recordings" in kikitori("align", trained / "exp/final", other, tmp_path / "out", ok=False)


def test_recordings_under_exp_are_never_deleted(tones, folder, tmp_path):
    source = shutil.copytree(folder, tmp_path / "work/exp/final")
    before = contents(source)
    output = kikitori("run", "--train", source, "--work", tmp_path / "work", "--overwrite", ok=False)
    assert "is an input" in output
    assert contents(source) == before


def test_overwrite_takes_over_a_folder_and_a_script_alone_asks_too(work, tones):
    written = fill(work, ["exp/tree/final.mdl"])
    script = [sys.executable, ROOT / "steps/05_tree.py", "--work", work]
    assert "final.mdl exists" in subprocess.run(script, capture_output=True, text=True).stderr
    assert_unchanged(written)
    run_recipe(tones, work, "--stage", 5, "--stop-stage", 5, "--overwrite")
    assert not (work / "exp/tree/final.mdl").exists()


def test_a_copy_of_a_system_keeps_its_decodes(work, tones):
    shutil.copytree(work / "exp/mmi", work / "exp/mmi_of_last_week")
    kept = contents(work / "exp/mmi_of_last_week")
    run_recipe(tones, work, "--stage", 10, "--stop-stage", 11)
    assert_unchanged(kept)


def test_an_edited_language_model_is_decoded_with_and_stays(tones, tmp_path):
    run_recipe(tones, tmp_path / "work", "--stop-stage", 10, settings=(off := "sat.enabled = no\nmmi.enabled = no"))
    with (arpa := tmp_path / "work/data/lang/lm.arpa").open("a") as file:  # in place, so in its hard links too
        file.write("\n")
    assert 10 in stages_run(run_recipe(tones, tmp_path / "work", "--stop-stage", 10, settings=off))
    assert f"{arpa} was changed" in run_recipe(tones, tmp_path / "work", "--stage", 0, settings=off, ok=False)


def test_corrected_guesses_stay(tones, tmp_path):
    seeded = random.Random(0)
    words = {"".join(seeded.choices("aiusmk", k=5)) for _ in range(1500)} | WORDS.keys() - {"kusa"}
    lines = (f"{word} {' '.join(2 * letter for letter in word)}\n" for word in sorted(words))
    (lexicon := tmp_path / "lexicon.txt").write_text("".join(lines))
    flags, guessed = tones | {"--lexicon": lexicon}, tmp_path / "work/data/lang/guessed.txt"
    run_recipe(flags, tmp_path / "work", "--stop-stage", 0)
    assert guessed.read_text().startswith("kusa")
    guessed.write_text("kusa k u s u\n")
    assert "guessed.2.txt" in run_recipe(flags, tmp_path / "work", "--stage", 0, "--stop-stage", 0)
    assert guessed.read_text() == "kusa k u s u\n"


def test_sets_under_data_are_used_in_place_or_copied_but_never_changed(tones, tmp_path):
    for name in ("train", "test"):
        shutil.copytree(tones[f"--{name}"], tmp_path / "data" / name)
    text = tmp_path / "data/train/text"
    text.write_text(text.read_text().replace(" mu", " Mu,"))
    before = contents(tmp_path)
    flags = tones | {f"--{name}": tmp_path / "data" / name for name in ("train", "test")}
    assert "goes on with its copy data/train_checked" in run_recipe(flags, tmp_path, *FIRST_STAGES)
    assert (tmp_path / "data/train_checked/feats.scp").exists()
    assert (tmp_path / "data/test/feats.scp").exists()
    assert not (tmp_path / "data/test_checked").exists()
    assert stages_run(run_recipe(flags, tmp_path, *FIRST_STAGES)) == []
    run_recipe(flags, tmp_path, "--stage", 0, *FIRST_STAGES)
    assert_unchanged(before)


def test_the_work_directory_may_be_the_folder_of_recordings(folder):
    (folder / "data").mkdir()
    for path in list(folder.glob("*00.*")):
        path.rename(folder / "data" / path.name)
    for expected in ([0, 1, 2], []):
        assert stages_run(kikitori("run", "--train", folder, "--work", folder, *FIRST_STAGES)) == expected
    kikitori("run", "--train", folder, "--work", folder, "--stage", 0, *FIRST_STAGES)
    assert len(read_table(folder / "data/set/text")) == 3


def test_every_train_is_trained_on(tones, folder, tmp_path):
    other = shutil.copytree(folder, tmp_path / "other")  # with the same names
    run_recipe(tones, tmp_path / "work", "--train", folder, "--train", other, *FIRST_STAGES)
    features = read_table(tmp_path / "work/data/train+set+other/feats.scp")
    assert len(features) == len(read_table(tones["--train"] / "text")) + 6


def test_an_edit_that_keeps_size_and_time_is_seen(folder, tmp_path):
    transcript, flags = min(folder.glob("*.txt")), {"--train": folder}
    transcript.write_text("mu ami")
    run_recipe(flags, tmp_path / "work", "--stop-stage", 0)
    status = transcript.stat()
    transcript.write_text("ami mu")
    os.utime(transcript, ns=(status.st_atime_ns, status.st_mtime_ns))
    run_recipe(flags, tmp_path / "work", "--stop-stage", 0)
    assert read_transcripts(tmp_path / "work/data/set/text")[transcript.stem] == ["ami", "mu"]


def test_an_edit_while_stage_0_runs_is_seen(folder, tmp_path):
    transcript, flags = min(folder.glob("*.txt")), {"--train": folder}
    run = start_recipe(flags, tmp_path / "work", "--stop-stage", 0)
    wait_until(lambda: any(tmp_path.glob("work/data/set/log/*")))  # the transcripts have been read
    transcript.write_text("ami mu")
    run.communicate()
    run_recipe(flags, tmp_path / "work", "--stop-stage", 0)
    assert read_transcripts(tmp_path / "work/data/set/text")[transcript.stem] == ["ami", "mu"]


def test_windows_is_told_to_use_wsl():
    code = "import os, runpy; del os.fork; runpy.run_module('kikitori', run_name='__main__')"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 1
    assert "WSL" in done.stderr
    assert len(done.stderr.splitlines()) == 1
