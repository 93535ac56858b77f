"""Varied members, and the union of their lattices."""

import shutil
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
from helpers import ROOT, error_rate, flags_of, kikitori, run_recipe, stages_run

from kikitori.decode.hypotheses import hypothesis
from kikitori.decode.lattice import FIRST_SPELLED, Lattice, Weights, typed_lattice, write_lattices
from kikitori.decode.spellings import WordNames, read_in_common
from kikitori.hmm.storage import load_model
from kikitori.io.ark import read_scp
from kikitori.io.store import write_json
from kikitori.io.text import read_transcripts
from kikitori.io.tsv import read_tsv
from kikitori.methods.ensemble.union import united
from kikitori.train.accumulate import accumulate_pass
from kikitori.train.dataset import load_dataset

WEIGHTS = Weights(12, 0.5)


def lattice_of(times, links):
    """Of (target, source, word, graph cost, acoustic cost)."""
    targets, sources, words, graph, acoustic = np.array(sorted(links)).T
    finals, times = np.where(np.arange(len(times)) == len(times) - 1, 0.3, np.inf), np.array(times)
    lengths = times[targets.astype(int)] - times[sources.astype(int)]
    return typed_lattice(
        Lattice(times, finals, sources, targets, words, graph, acoustic, 0 * words + 1, words, lengths, words)
    )


def random_lattice(random):
    times = [0, *sorted(random.integers(1, 30, 3)), 30]
    spans = [(target, source) for target in range(1, 5) for source in range(max(target - 2, 0), target)]
    level = random.uniform(20, 60)
    costs = {(t, s): level * (times[t] - times[s]) + random.normal(0, 8) for t, s in spans}
    return lattice_of(times, [(*span, random.integers(2, 5), random.random(), cost) for span, cost in costs.items()])


def sentences(lattice):
    """The posterior of each, by listing the paths."""
    found, costs, waiting = Counter(), lattice.costs(WEIGHTS), [(0, (), 0.0)]
    for node, words, cost in waiting:
        found[words] += np.exp(-cost - lattice.finals[node])
        for link in np.flatnonzero(lattice.sources == node):
            waiting.append((lattice.targets[link], (*words, lattice.words[link]), cost + costs[link]))
    return {words: chance / found.total() for words, chance in found.items() if chance}


@pytest.mark.parametrize("seed", range(20))
def test_the_unions_posteriors_are_the_weighted_mean(seed):
    random = np.random.default_rng(seed)
    lattices, shares = [random_lattice(random) for _ in range(3)], random.uniform(0.5, 2, 3)
    expected, union = Counter(), united(lattices, shares, WEIGHTS)
    for lattice, share in zip(lattices, shares / shares.sum(), strict=True):
        expected.update({words: share * chance for words, chance in sentences(lattice).items()})
    assert sentences(union) == pytest.approx(dict(expected), abs=1e-4)
    assert (np.diff(union.times) >= 0).all()
    assert (np.diff(union.targets) >= 0).all()
    assert (union.sources < union.targets).all()
    assert (union.run_lengths == union.times[union.targets] - union.times[union.sources]).all()


def test_the_union_is_right_where_each_system_is_wrong_in_its_own_place():
    def system(wrong):
        links = [(n + 1, n, 2 + n, 0, 900) for n in range(3)]
        return lattice_of([0, 10, 20, 30], [*links, (wrong + 1, wrong, 9, -2, 900)])

    systems = [system(wrong) for wrong in range(3)]
    assert all(9 in hypothesis(lattice, WEIGHTS, True) for lattice in systems)
    assert hypothesis(united(systems, [1, 1, 1], WEIGHTS), WEIGHTS, True).tolist() == [2, 3, 4]


def test_systems_that_spell_one_word_give_it_one_number(tmp_path):
    for name, words in (("a", ["x", "y"]), ("b", ["z", "x"])):
        lattice = lattice_of(
            [0, 5, 9, 12], [(1, 0, FIRST_SPELLED, 0, 0), (2, 1, 2, 0, 0), (3, 2, FIRST_SPELLED + 1, 0, 0)]
        )
        write_lattices(tmp_path / name / "lat.1.npz", {"u": lattice})
        write_json(tmp_path / name / "spelled.1.json", "spelled words", {"words": words})
    a, b = read_in_common([tmp_path / name / "lat.1.npz" for name in "ab"], tmp_path / "lat.1.npz")
    names = WordNames(["<eps>", "<unk>", "and"], tmp_path / "lat.1.npz")
    assert [[names[word] for word in result["u"].words] for result in (a, b)] == [["x", "and", "y"], ["z", "and", "x"]]
    assert a["u"].words[0] == b["u"].words[2]


def test_an_emphasised_utterance_counts_as_so_many_copies(trained):
    model, data = load_model(trained / "exp/ali"), load_dataset(trained / "data/train")
    data = data.with_alignments(read_scp(trained / "exp/ali/ali.scp"))
    chosen = {item.key for item in data.items[::3]}
    whole, part, weighted = (
        accumulate_pass(part.batches, model, None).emissions.moments
        for part in (data, data.select(chosen), data.emphasising(chosen, 3))
    )
    copies = whole + 2 * part
    np.testing.assert_allclose(weighted, copies * whole[:, 0].sum() / copies[:, 0].sum(), rtol=1e-3, atol=0.02)


@pytest.mark.slow
def test_varied_members_differ_and_their_union_is_the_final_system(tones, tmp_path):
    settings, work = (
        "codebooks.systems = semicontinuous\ncodebooks.size = 16\nrover.systems = semicontinuous\n"
        "decode.phones = true\nensemble.enabled = true\nensemble.vector_size = 32\ndecode.mbr = true\ndecode.systems =",
        tmp_path / "w",
    )
    run_recipe(tones, work, settings=settings)
    exp = work / "exp"
    models = [load_model(path.parent) for path in (exp / "mmi/model.json", *exp.glob("ensemble/N*/model.json"))]
    assert len({model.front_end.projection.tobytes() for model in models}) == 4
    assert len({model.tree.answers.tobytes() for model in models}) == 4
    frames = [model.mixtures.occupancies.sum() for model in models]
    assert frames == pytest.approx([frames[0]] * 4, rel=0.02)
    rows = {row["system"]: row for row in read_tsv(exp / "results.tsv")}
    assert rows["combined"]["final"] == "yes"
    assert max(float(row["wer"]) for row in rows.values()) < 15
    assert error_rate(exp / "final/decode_test", "wer_best") < 5
    for name in (
        "ctm",
        "nbest.txt",
        "confusion_networks.txt",
        "words.txt",
        "lat.1.npz",
        "phones/per",
        "../model.json",
        "../graph",
    ):
        assert (exp / "final/decode_test" / name).exists()

    assert stages_run(run_recipe(tones, work, settings=settings)) == []
    assert stages_run(run_recipe(tones, work, "--stage", 10, settings=settings))[:2] == [10, 11]
    assert (exp / "final").resolve().name == "combined"

    shutil.copytree(exp / "final", tmp_path / "model")
    kikitori("transcribe", tmp_path / "model", tones["--test"], "-o", tmp_path / "heard")
    assert read_transcripts(tmp_path / "heard") == read_transcripts(exp / "final/decode_test/hyp.txt")
    assert (tmp_path / "model/systems/semicontinuous/graph").exists()
    assert "rover.systems names tri" in run_recipe(tones, work, settings=f"{settings}\nrover.systems = tri", ok=False)
    run_recipe(tones, work, settings=f"{settings}\nensemble.enabled = false")
    assert (exp / "final").resolve().name == "mmi"
    assert not (exp / "combined").exists()


@pytest.mark.slow
def test_configurations_are_compared_on_held_out_speakers(tones, tmp_path):
    quick = "mmi.enabled = false\nsat.enabled = false\nalign.check = false\n"
    (tmp_path / "usual.conf").write_text(quick)
    (tmp_path / "terse.conf").write_text(
        f"{quick}decode.word_penalty = 1000\ndecode.lattice_beam = 100\ndecode.beam = 100\n"
    )
    flags = flags_of({flag: value for flag, value in tones.items() if flag != "--test"})
    files = [tmp_path / "usual.conf", tmp_path / "terse.conf"]
    subprocess.run([sys.executable, ROOT / "utils/compare.py", tmp_path, *files, "--", *flags], check=True)
    usual, terse = read_tsv(tmp_path / "results.tsv")
    assert float(usual["wer"]) < 10 < float(terse["wer"])
    assert float(terse["p_usual"]) < 0.01
    held, used = (read_transcripts(tmp_path / "work/data" / name / "spk2utt") for name in ("train_test", "train"))
    assert held
    assert not held.keys() & used.keys()


def test_a_member_is_stored_without_a_graph_and_still_transcribes_alone(full, tones, tmp_path):
    member = next(full.glob("exp/ensemble/N*"))
    assert not (member / "graph").exists()
    kikitori("transcribe", member, tones["--test"], "-o", tmp_path / "heard")
    heard, said = read_transcripts(tmp_path / "heard"), read_transcripts(tones["--test"] / "text")
    assert sum(heard[key] == words for key, words in said.items()) > 0.8 * len(said)
