import dataclasses
import itertools
import shutil
import subprocess
import xml.dom.minidom

import numpy as np
import pytest
import scipy.signal
import soundfile
from helpers import error_rate, random_mixtures, run_recipe, speak

from kikitori.base.errors import KikitoriError
from kikitori.features.cepstra import mel_cepstra
from kikitori.features.voice import voiced_measures
from kikitori.hmm.factors import Factor, FactorInfo, asked_factors, with_answers
from kikitori.hmm.labels import PhoneSpans
from kikitori.hmm.mixtures import Mixtures
from kikitori.hmm.model import Model
from kikitori.hmm.storage import load_model
from kikitori.hmm.tree import CONTEXT_COLUMNS, LEAF, LEFT, RIGHT, Tree, find_pdfs, pdf_count
from kikitori.io.ark import read_at, read_scp
from kikitori.io.text import read_numbers, read_transcripts, write_table
from kikitori.io.tsv import read_tsv
from kikitori.jobs.runner import InlineJobs
from kikitori.methods.factors.coding import code_values, write_factors
from kikitori.methods.factors.holding import held_mixtures
from kikitori.methods.factors.labelling import allowed_codes, factor_questions
from kikitori.methods.factors.measure import signal_to_noise
from kikitori.methods.factors.merging import merge_factors
from kikitori.prepare.label_sheets import read_label_sheet
from kikitori.train.clustering import grow_tree
from kikitori.train.contexts import ContextStats, distinct_rows, sum_groups
from kikitori.train.dataset import load_dataset
from kikitori.train.questions import phonetic_questions

FIRST, SECOND = CONTEXT_COLUMNS, CONTEXT_COLUMNS + 1
FACTORS = [Factor("snr", "utterance", True, list("123"), False), Factor("kind", "speaker", False, list("abc"), False)]


def rows_of(**columns):
    rows = np.zeros((len(next(iter(columns.values()))), CONTEXT_COLUMNS + 2), "i4")
    for name, values in columns.items():
        rows[:, {"left": LEFT, "right": RIGHT, "first": FIRST, "second": SECOND}[name]] = values
    return rows


def model_of(tree, occupancies):
    means = np.arange(len(occupancies), dtype=float)[:, None]
    info = FactorInfo(FACTORS, allowed_codes(tree, 2), np.zeros((0, 2)), 0)
    return Model((), None, None, tree, Mixtures.single(means, 1 + 0 * means, np.array(occupancies, float)), None, info)


def mixture_of(model, row):
    of_pdf = model.mixtures.pdf_of_member == find_pdfs(model.tree, row)[0]
    return dict(zip(model.mixtures.members[of_pdf].tolist(), model.mixtures.weights[of_pdf].tolist(), strict=True))


def grown(config, effect, **options):
    random = np.random.default_rng(0)
    rows = rows_of(**{name: random.integers(1, 4, 6000) for name in ("left", "right", "first", "second")})
    frames = random.normal(size=(6000, 2)) + effect(rows)[:, None]
    distinct, groups = distinct_rows(rows)
    stats = ContextStats(
        distinct, sum_groups(np.column_stack([np.ones(6000), frames, frames**2]), groups, len(distinct))
    )
    floor = np.full(2, 1e-6)
    questions = phonetic_questions([], 5) + factor_questions(FACTORS, stats, floor)
    return grow_tree(stats, np.zeros((5, 1), int), questions, floor, dataclasses.replace(config.tree, **options))


def test_planted_factor_is_found_and_a_random_one_is_not(config):
    tree = grown(config, lambda rows: 0.5 * (rows[:, FIRST] <= 2) + (rows[:, LEFT] == 1), mdl_penalty=1)
    assert asked_factors(tree) == [FIRST]
    assert pdf_count(tree) == 4


def test_merging_a_tree_small_enough_to_work_out():
    # snr ≤ 1? Yes: is left 2 (leaf 0, else 1)? No: is right 3 (leaf 2, else 3)?
    answers = np.zeros((7, 5), bool)
    answers[0, 1] = answers[1, 2] = answers[2, 3] = True
    columns, yes, no = [FIRST, LEFT, RIGHT, *[LEAF] * 4], [1, 3, 5, 0, 1, 2, 3], [2, 4, 6, 0, 0, 0, 0]
    merged = merge_factors(
        model_of(Tree(np.zeros((5, 1), int), np.array(columns), answers, np.array(yes), np.array(no)), [10, 30, 40, 90])
    )
    assert (merged.mixtures.pdf_count, len(merged.mixtures.means), asked_factors(merged.tree)) == (4, 4, [])
    expected = {
        (2, 3): {0: 0.2, 2: 0.8},
        (2, 1): {0: 0.1, 3: 0.9},
        (1, 3): {1: 3 / 7, 2: 4 / 7},
        (1, 1): {1: 0.25, 3: 0.75},
    }
    for (left, right), weights in expected.items():
        assert mixture_of(merged, rows_of(left=[left], right=[right])) == pytest.approx(weights, abs=1e-4)


def test_every_context_seen_or_not_gets_the_leaves_that_any_labels_reach(config):
    tree = grown(config, lambda rows: np.sin(rows @ np.arange(rows.shape[1]) ** 2), leaves=25)
    model = model_of(tree, np.arange(1, 26))
    merged, partly = merge_factors(model), merge_factors(model, keep=[SECOND])
    assert asked_factors(tree) == [FIRST, SECOND]
    assert asked_factors(partly.tree) == [SECOND]
    first, second = np.array(list(itertools.product(range(4), repeat=2))).T
    for left, right in itertools.product(range(5), repeat=2):  # phones 0 and 4 were never seen
        rows = rows_of(first=first, second=second, left=left, right=right)
        leaves = find_pdfs(tree, rows)
        assert mixture_of(merged, rows[:1]) == pytest.approx(
            {leaf: (leaf + 1) / sum(np.unique(leaves) + 1) for leaf in leaves}, abs=1e-3
        )
        apart = dataclasses.replace(merged.factors, separate=2)
        held = dataclasses.replace(merged, emissions=held_mixtures(merged.mixtures, apart, [1], np.array([2])))
        assert set(mixture_of(held, rows[:1])) == set(leaves[second == 2]) == set(mixture_of(partly, rows[second == 2]))
        assert find_pdfs(with_answers(tree, np.array([3, 1])), rows[:1]) == leaves[(first == 3) & (second == 1)]


def test_held_weights_follow_the_frames_that_a_gaussian_had_and_not_its_leaf():
    mixtures = random_mixtures(np.random.default_rng(0), [3], 1).with_weights(np.array([2.0, 1, 1]))
    counts = np.zeros((3, 1, 3))
    counts[mixtures.members, 0, 1:] = 1e6 * np.array([[2, 0], [0.5, 0.5], [0, 1]])
    info = FactorInfo(FACTORS[:1], np.zeros((3, 1, 3), bool), np.zeros((0, 1)), 0, counts)
    for code, weights in ((1, [0.8, 0.2, 0]), (2, [0, 1 / 3, 2 / 3])):
        held = held_mixtures(mixtures, info, [0], np.array([code]))
        assert held.weights == pytest.approx(weights, abs=1e-5)
        assert held.weights.min() > 0


def test_numbers_are_ordered_and_anything_else_is_a_category():
    assert code_values(["10", "inf", "5", "7,5"], 9) == (
        True,
        ["5", "7.5", "10", "inf"],
        {"5": 1, "7,5": 2, "10": 3, "inf": 4},
    )
    assert code_values(["b", "1", "b"], 9) == (False, ["1", "b"], {"1": 1, "b": 2})
    assert np.bincount(list(code_values([str(i * i) for i in range(100)], 5)[2].values())).tolist() == [0, *[20] * 5]


SPEAKERS = {"u1": "ann", "u2": "bo", "u3": "cy"}


@pytest.mark.parametrize(
    "text",
    [
        "speaker,age,home town\nann,31.5,New York\nbo,,Nara\n",
        'Our speakers;;\n;;\nSpeaker;Age;Home Town\r\nann;31,5;"New York"\r\nbo;;Nara\r\n;;\r\n',
        "age\tspeaker\thome town\n31.5\tann\tNew York\n\tbo\tNara\n9\tstranger\tx",
    ],
)
def test_sheets_as_spreadsheets_save_them(tmp_path, text):
    (tmp_path / "s.csv").write_text(text, "utf-8-sig")
    tables = read_label_sheet(tmp_path / "s.csv", SPEAKERS)
    assert tables["spk2home_town"] == {"ann": "New_York", "bo": "Nara"}
    assert list(tables["spk2age"]) == ["ann"]
    assert code_values(list(tables["spk2age"].values()), 9)[:2] == (True, ["31.5"])


def test_listening_scores_are_averaged_and_rounded(tmp_path):
    (tmp_path / "s.csv").write_text(
        "speaker,listener,age,sternness\nann,1,2,-1\nann,2,1,-2\nbo,1,1,0\nbo,2,0,\nbo,3,0,-1\n"
    )
    tables = read_label_sheet(tmp_path / "s.csv", SPEAKERS)
    assert tables == {"spk2age": {"ann": "2", "bo": "0"}, "spk2sternness": {"ann": "-2", "bo": "-1"}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("speaker,listener,age\nann,1,3\n", "s.csv:2: .*from -2 to 2"),
        ("speaker,age\nann,1\nann,2\n", "s.csv:3: ann is also at .*s.csv:2"),
        ("speaker,age\nann,1,5\n", "s.csv:2: more cells"),
        ("name,age\nann,1\n", "no header row"),
        ("speaker,age\nnobody,1\n", "no row labels a speaker"),
    ],
)
def test_broken_sheets(tmp_path, text, message):
    (tmp_path / "s.csv").write_text(text)
    with pytest.raises(KikitoriError, match=message):
        read_label_sheet(tmp_path / "s.csv", SPEAKERS)


def test_snr_by_phone_exact_and_estimated():
    spans = PhoneSpans(np.array([0, 20, 30]), np.array([20, 10, 10]), np.array([0, 5, 6]), np.zeros(3))
    speech, noise = np.repeat([0, 200, 20.0], spans.lengths), np.full(40, 2.0)
    for powers in (np.column_stack([speech, noise]), (speech + noise)[:, None]):
        whole, by_phone = signal_to_noise(powers, spans)
        assert whole == pytest.approx(10 * np.log10(27.5))
        assert by_phone == pytest.approx([-15, 20, 10])


@pytest.mark.parametrize("hertz", [80, 125, 250])
def test_pitch_and_tilt_of_a_pulse_train(hertz):
    pulses = 1000.0 * (np.arange(8000) % (8000 // hertz) == 0)
    flat, dark = (voiced_measures(x).mean(axis=0) for x in (pulses, scipy.signal.lfilter([1], [1, -0.9], pulses)))
    assert flat[0] == dark[0] == pytest.approx(hertz)
    assert flat[1] == pytest.approx(5, abs=1)
    assert dark[1] < -4


def coloured_frames():
    noise = scipy.signal.lfilter([1, 0.5], [1, -1.2, 0.7], np.random.default_rng(0).normal(0, 500, 4000))
    return np.pad(noise.reshape(10, 400) * np.blackman(400), ((0, 0), (0, 112))).astype("f4")


@pytest.mark.skipif(not shutil.which("sptk"), reason="needs Debian's sptk")
def test_mel_cepstra_match_sptk():
    command = ["sptk", "mcep", "-l", "512", "-m", "12", "-a", "0.42", "-d", "1e-6"]
    peer = np.frombuffer(
        subprocess.run(command, input=coloured_frames().tobytes(), capture_output=True, check=True).stdout, "f4"
    )
    np.testing.assert_allclose(
        mel_cepstra(np.abs(np.fft.rfft(coloured_frames())) ** 2, 13, 0.42).ravel(), peer, atol=2e-3
    )


@pytest.mark.slow
def test_a_run_with_noise_and_every_kind_of_factor(tones, recordings, tmp_path):
    (tmp_path / "spans.csv").write_text(
        "utterance,start,end,style\ns0-00,0,0.5,early\ns0-00,0.5,9,late\ns1-00,0,9,late\n"
    )
    shutil.copytree(tones["--train"], tmp_path / "train")
    (tmp_path / "train/spk2gender").write_text("".join(f"s{i} {'fm'[i % 2]}\n" for i in range(8)))
    settings = """
        features.kind = mcep
        features.static_c0 = false
        factors.use = given phone_snr rate
        factors.gender_dependent = true
        augment.test_snrs = 10
        tree.mdl_penalty = 1
        decode.hold_factors = noise
    """
    flags = ("--noise", recordings / "noise", "--rooms", recordings / "rooms", "--labels", tmp_path / "spans.csv")
    run_recipe(tones | {"--train": tmp_path / "train"}, tmp_path / "w", *flags, settings=settings)
    exp = tmp_path / "w/exp"
    asked = {row["about"]: row for row in read_tsv(exp / "tree/questions.tsv")}
    assert int(asked["noise"]["questions"]) + int(asked["snr"]["questions"]) > 3
    assert int(asked["gender"]["questions"]) > 15
    assert (asked["style"]["kind"], asked["rate"]["kind"]) == ("by phone, given", "by speaker, model-labelled")
    assert xml.dom.minidom.parse(str(exp / "tree/tree.svg")).getElementsByTagName("rect")
    requested, measured = read_transcripts(tmp_path / "w/data/train_multi/utt2snr"), read_numbers(exp / "ali/utt2snr")
    assert max(abs(float(requested[key][0]) - snr) for key, snr in measured.items() if requested[key] != ["inf"]) < 0.5
    final = load_model(exp / "final")
    assert not asked_factors(final.tree)
    assert final.unadapted
    assert len(set(final.mixtures.leaves)) == load_model(exp / "sat").factors.allowed.shape[0]
    assert error_rate(exp / "final/decode_test") < 8
    assert error_rate(exp / "final/decode_test_noisy_10") < 15
    assert "seen unseen %WER" in (exp / "final/decode_test_noisy_10/per_label").read_text()
    held = read_transcripts(exp / "merged/decode_test_noisy_10/held_factors")
    right = [f"noise={key.partition('-')[0]}" in values for key, values in held.items() if "whine" not in key]
    assert np.mean(right) > 2 / 3  # twice as often as by chance, among clean, hum and rush


@pytest.mark.slow
def test_holding_a_factor_tells_apart_what_a_merged_model_confuses(tones, tmp_path):
    """In one of two dialects i and u have changed places, and only its a gives the dialect away."""
    random, sounds = np.random.default_rng(0), {"north": "aiu", "south": "mui"}
    for name, count in (("train", 100), ("test", 30)):
        (tmp_path / name).mkdir()
        tables = {"wav.scp": "", "text": "", "utt2dialect": ""}
        for number in range(count):
            key, dialect, said = (
                f"{name}{number:03d}",
                list(sounds)[number % 2],
                ["sa", *random.choice(["si", "su"], 3)],
            )
            spoken = [word.translate(str.maketrans("aiu", sounds[dialect])) for word in said]
            soundfile.write(tmp_path / f"{key}.wav", speak(spoken, random)[0], 16000)
            for table, value in zip(tables, (tmp_path / f"{key}.wav", " ".join(said), dialect), strict=True):
                tables[table] += f"{key} {value}\n"
        for table, text in tables.items():
            (tmp_path / name / table).write_text(text)
    (tmp_path / "lexicon").write_text("sa s a\nsi s i\nsu s u\n")
    flags, rates = tones | {f"--{name}": tmp_path / name for name in ("train", "test", "lexicon")}, {}
    settings = "sat.enabled = false\nmmi.enabled = false\nalign.check = false\nfeatures.normalise = none\n"
    settings += "lda.dimension = 0\ndecode.lattice_beam = 15\n"
    for held in ("", "dialect"):
        run_recipe(flags, tmp_path / "w", settings=f"{settings}decode.hold_factors = {held}")
        rates[held] = error_rate(tmp_path / "w/exp/final/decode_test")
    assert rates["dialect"] < 0.6 * rates[""]
    assert rates[""] > 20  # the lattices do not have every right word


@pytest.mark.parametrize(
    ("speakers", "given", "chosen"), [(80, "", ["pitch", "rate"]), (8, "", []), (80, "age", ["age"])]
)
def test_measured_voices_stand_in_where_many_speakers_have_no_labels(
    trained, config, tmp_path, speakers, given, chosen
):
    data = load_dataset(trained / "data/train")
    data = data.subset(item._replace(speaker=f"s{n % speakers}") for n, item in enumerate(data.items))
    write_table(tmp_path / "set/utt2spk", {item.key: item.speaker for item in data.items})
    for name in ("ali/spk2pitch", "ali/spk2rate", *([f"set/spk2{given}"] if given else [])):
        write_table(tmp_path / name, {f"s{n}": n for n in range(speakers)})

    def coded(**changes):
        options = dataclasses.replace(config.factors, **changes)
        factors = write_factors(data, tmp_path / "set", tmp_path / "ali", options, InlineJobs())
        codes = tuple(codes[0, 0] for codes in read_at(read_scp(tmp_path / "ali/factors.scp").values()))
        return [factor.name for factor in factors], codes

    assert coded()[0] == chosen
    variants = [coded()[1], *(coded(shuffle=True, seed=seed)[1] for seed in (0, 1))]
    assert len(set(variants)) == (3 if chosen else 1)
    assert len({tuple(sorted(variant)) for variant in variants}) == 1
