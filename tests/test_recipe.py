"""Whole runs on the tone corpus."""

import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import WORDS, error_rate, run_recipe, stages_run, write_tone_set

from kikitori.base.errors import KikitoriError
from kikitori.base.options import Schedule
from kikitori.features.frontend import FrontEnd
from kikitori.hmm.storage import load_model
from kikitori.io.ark import read_ark, write_ark
from kikitori.io.text import read_rows, read_transcripts
from kikitori.io.tsv import read_tsv
from kikitori.jobs.runner import Jobs
from kikitori.lang.arpa import write_arpa
from kikitori.lang.kneser_ney import train_kneser_ney
from kikitori.lang.lexicon import load_lexicon
from kikitori.train.dataset import load_dataset
from kikitori.train.trainer import Trainer

DECODE = "exp/final/decode_test"


def test_every_system_recognises_the_tones(trained):
    rows = read_tsv(trained / "exp/results.tsv")
    assert [(row["system"], row["final"]) for row in rows] == [("merged", "no"), ("sat", "no"), ("mmi", "yes")]
    assert all(float(row["wer_best"]) <= float(row["wer"]) < 5 for row in rows)


def test_ctm_has_the_true_times_and_the_lists_start_with_the_hypothesis(trained, tones):
    hypotheses, truth = read_transcripts(trained / DECODE / "hyp.txt"), read_transcripts(tones["--test"] / "true_times")
    rows = [row.fields for row in read_rows(trained / DECODE / "ctm")]
    offsets = []
    for key, words in read_transcripts(tones["--test"] / "text").items():
        of_key = [fields for fields in rows if fields[0] == key]
        assert [fields[4] for fields in of_key] == hypotheses[key]
        assert all(0 <= float(f[5]) <= 1 for f in of_key)
        if words == hypotheses[key]:
            found = np.ravel([(float(f[2]), float(f[2]) + float(f[3])) for f in of_key])
            offsets += np.abs(found - np.array(truth[key], float)).tolist()
    assert len(offsets) > 100
    assert np.percentile(offsets, 90) < 0.05
    firsts = {row.fields[0]: row.fields[2:] for row in reversed(list(read_rows(trained / DECODE / "nbest.txt")))}
    assert firsts == hypotheses


@pytest.mark.parametrize("jobs", [("--nj", 1), ("--nj", 40)], ids=["one job", "more jobs than speakers"])
def test_the_number_of_jobs_changes_nothing(trained, tones, tmp_path, jobs):
    run_recipe(tones, tmp_path, *jobs)
    for name in ("exp/mmi/model.npz", f"{DECODE}/hyp.txt", f"{DECODE}/ctm"):
        assert (tmp_path / name).read_bytes() == (trained / name).read_bytes()


@pytest.mark.parametrize("method", ["baum_welch", "viterbi"])
def test_embedded_training_never_lowers_the_likelihood(trained, config, tmp_path, method):
    lexicon, options = load_lexicon(trained / "data/lang"), dataclasses.replace(config.train, method=method, beam=1e4)
    with Jobs(2) as jobs:
        trainer = Trainer(lexicon, options, jobs, tmp_path)
        model, data = trainer.flat_start(load_dataset(trained / "data/train", lexicon))
        trainer.train(model, data, Schedule(passes=8, realign_every=1, gaussians=1, gaussians_at_one_hour=1))
    history = [float(row["log_likelihood"]) for row in read_tsv(tmp_path / "passes.tsv")][1:]
    assert np.diff(history).min() >= 0
    assert history[-1] > history[0] + 0.5


def test_mmi_objective_rises(trained):
    history = [float(row["objective"]) for row in read_tsv(trained / "exp/mmi/passes.tsv")]
    assert len(history) == 3
    assert np.diff(history).min() > 0


def test_pauses_are_counted(trained):
    # The corpus puts a pause after half of the words, and after the last one always.
    chances = [entry.silence_after for entry in load_lexicon(trained / "exp/ali").pronunciations[1:]]
    assert 0.55 < np.mean(chances) < 0.75
    assert len(set(chances)) > 3


@pytest.mark.slow
def test_other_options_together(tones, tmp_path):
    (tmp_path / "questions").write_text("vowels: a i u\nk s\n")
    write_arpa(tmp_path / "big.arpa", train_kneser_ney(read_transcripts(tones["--train"] / "text").values(), WORDS, 4))
    (tmp_path / "lexicon").write_text(tones["--lexicon"].read_text() + "never z a\n")
    settings = f"""
        features.kind = plp
        features.normalise = utterance
        features.normalise_frames = speech
        train.method = baum_welch
        language.order = 2
        language.questions = {tmp_path}/questions
        tree.context = 5
        tree.leaves = 90
        sat.enabled = false
        decode.systems = mono
        decode.phones = true
        decode.mbr = true
        decode.rescore_lm = {tmp_path}/big.arpa
    """
    output = run_recipe(tones | {"--lexicon": tmp_path / "lexicon"}, tmp_path / "w", settings=settings)
    assert "no training frames: z" in output
    summary = json.loads((tmp_path / "w/exp/final/model.json").read_text())["summary"]
    assert (summary["context"], summary["pdfs"], summary["speaker_adapted"]) == (5, 90, False)
    assert error_rate(tmp_path / "w" / DECODE) < 8
    assert error_rate(tmp_path / "w" / DECODE / "phones", "per") < 8


def test_word_list_gives_one_word_each(work, tones):
    run_recipe(tones, work, "--stage", 10, settings="decode.grammar = word_list\ndecode.beam = 500\ndecode.systems =")
    assert {len(words) for words in read_transcripts(work / DECODE / "hyp.txt").values()} == {1}
    assert [row["system"] for row in read_tsv(work / "exp/results.tsv")] == ["mmi"]


@pytest.mark.slow
def test_only_what_depends_on_a_change_runs_again(tones, tmp_path):
    work = tmp_path / "w"
    run_recipe(tones, work)
    assert stages_run(run_recipe(tones, work)) == []
    assert stages_run(run_recipe(tones, work, "--stage", 5)) == [5]
    assert stages_run(run_recipe(tones, work, settings="score.lm_weights = 10")) == [11, 12]
    write_arpa(tmp_path / "lm", train_kneser_ney([], WORDS, 1))
    assert stages_run(run_recipe(tones, work, "--lm", tmp_path / "lm")) == [0, 10, 11, 12]
    write_tone_set(tmp_path / "more", ["x"], 3, np.random.default_rng(9))
    flags = (tones, work, "--lm", tmp_path / "lm", "--test", tmp_path / "more")
    assert not {3, 4, 5, 6, 7} & set(stages_run(run_recipe(*flags)))
    shutil.rmtree(work / "exp/mmi")
    assert "Stage 7 (refine) would run: exp/mmi/model.json is missing" in run_recipe(*flags, "--dry-run")
    assert not (work / "exp/mmi").exists()


def test_missing_input_names_the_stage_that_makes_it(work, tones):
    shutil.rmtree(work / "exp/ali")
    assert "which stage 4 (align) makes" in run_recipe(tones, work, "--stage", 5, ok=False)


def test_damaged_or_newer_model_is_a_clear_error(work):
    header = work / "exp/sat/model.json"
    header.write_text(header.read_text().replace('"version": 2', '"version": 99'))
    with pytest.raises(KikitoriError, match="Upgrade"):
        load_model(work / "exp/sat")
    (work / "exp/tri/model.npz").write_bytes((work / "exp/tri/model.npz").read_bytes()[:999])
    with pytest.raises(KikitoriError, match="damaged"):
        load_model(work / "exp/tri")


def test_features_that_were_made_anew_are_not_taken_from_the_cache(work, trained):
    folder, features_read = work / "data/test", []
    (folder / "feats.scp").write_text((folder / "feats.scp").read_text().replace(str(trained), str(work)))
    for _ in range(2):
        data = load_dataset(folder)
        features_read.append(data.batches[0].features(FrontEnd.spliced(data.options, 13, 0)).copy())
        archive = Path(data.items[0].features.path)
        write_ark(archive, [(key, 2 * matrix) for key, matrix in read_ark(archive)])
    assert np.abs(features_read[1] - features_read[0]).max() > 1
