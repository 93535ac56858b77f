import dataclasses
import itertools
import shutil

import numpy as np
import pytest
import soundfile
from helpers import error_rate, kikitori, run_recipe, speak

from kikitori.base.errors import KikitoriError
from kikitori.hmm.storage import load_model
from kikitori.io.text import read_transcripts
from kikitori.io.tsv import read_tsv
from kikitori.jobs.runner import Jobs
from kikitori.lang.kana import kana_to_phones
from kikitori.lang.lexicon import Pronunciation, load_lexicon, make_lexicon
from kikitori.methods.vocabulary.assembly import UnitPool, assemble_model, select_units
from kikitori.methods.vocabulary.positions import load_positions
from kikitori.methods.vocabulary.selection import EDGE, ContextIndex
from kikitori.methods.vocabulary.units import closes_syllable, demisyllables, in_units, unit_kind
from kikitori.methods.vocabulary.word_lists import read_vocabulary
from kikitori.train.dataset import load_dataset
from kikitori.train.trainer import Trainer


def chosen(training, word, place, prefers_right=False, reach=99, least=1):
    words = [f"{EDGE}{word}{EDGE}" for word in training]
    unit = ContextIndex(words, [0] * len(words), [1] * len(words), reach).longest(
        f"{EDGE}{word}{EDGE}", place + 1, least, prefers_right
    )
    text = unit.text.replace(EDGE, "#")
    return f"{text[: unit.left]}({text[unit.left]}){text[unit.left + 1 :]}"


def test_longest_context_wins_within_the_reach():
    training = ["-bcd-", "-abc-", "-cdef"]
    assert chosen(training, "abcdef", 2) == "(c)def#"
    assert chosen(training, "abcdef", 2, reach=1) == "b(c)d"
    assert chosen(training, "abcdef", 2, reach=0) == "(c)"


def test_rule_one_balanced_contexts_come_first():
    for prefers_right in (False, True):
        assert chosen(["-abc-", "-bcd-", "-cde-"], "zabcdez", 3, prefers_right) == "b(c)d"


def test_rules_two_and_three_cv_looks_back_and_vc_ahead():
    training = ["-abcd-", "-bcde-"]
    assert chosen(training, "zabcdez", 3, closes_syllable("k+a", "demisyllables")) == "ab(c)d"
    assert chosen(training, "zabcdez", 3, closes_syllable("a-k", "demisyllables")) == "b(c)de"


def test_too_few_samples_shorten_the_context_down_to_none():
    training = ["abcd", "-bc-", "-c-"]
    assert [chosen(training, "abcd", 2, least=n) for n in (1, 2, 3, 4)] == ["#ab(c)d#", "b(c)", "(c)", "(c)"]


def test_selection_matches_trying_every_context():
    random = np.random.default_rng(0)
    for _ in range(200):
        word, *training = ("".join(random.choice(list("ab"), random.integers(1, 7))) for _ in range(5))
        place, right, text = int(random.integers(len(word))), bool(random.integers(2)), f"#{word}#"
        options = [
            (
                a + b,
                -abs(a - b),
                b if right else a,
                f"{text[place + 1 - a : place + 1]}({word[place]}){text[place + 2 : place + 2 + b]}",
            )
            for a, b in itertools.product(range(place + 2), range(len(word) - place + 1))
            if not a + b or any(text[place + 1 - a : place + 2 + b] in f"#{word}#" for word in training)
        ]
        assert chosen(training, word, place, right) == max(options)[3]


@pytest.mark.parametrize(
    ("kana", "units"),
    [
        ("かた", "k+a a-t t+a a-#"),
        ("あおい", "#+a a-o o-i i-#"),
        ("きって", "k+i i-qt t+e e-#"),
        ("ほんとう", "h+o o-N N-t t+o o-o o-#"),
    ],
)
def test_demisyllables(kana, units):
    assert " ".join(demisyllables(kana_to_phones(kana))) == units


@pytest.mark.parametrize("reach", [0, 1, 99])
def test_summed_statistics_equal_a_real_pass_with_the_same_units_tied(full, config, tmp_path, reach):
    base, stats, words = (
        load_model(full / "exp/units"),
        load_positions(full / "exp/units"),
        load_lexicon(full / "exp/units"),
    )
    pool = UnitPool(base, stats, "phones", words.phones, reach)
    units, lexicon = select_units(pool, words, "phones", 1)
    counts, transitions = pool.sums(units)

    # A model with those units as its phones, each starting as a copy of its context-free unit.
    options = dataclasses.replace(config.vocabulary, context={0: "none", 1: "neighbours", 99: "word"}[reach])
    tied = assemble_model(base, stats, words, "phones", options).model
    free = [0, 1, *(ord(unit.within(0).text) - 1 for unit in units)]
    columns = [
        base.tree.yes[base.tree.roots[phone, k]]
        for phone in free
        for k in range(np.diff(base.topology.state_offsets)[phone])
    ]
    copies = dataclasses.replace(base.emissions, weights=np.ascontiguousarray(base.emissions.weights[:, columns]))
    tied = dataclasses.replace(tied, emissions=copies, topology=pool.topology(units))
    with Jobs(2) as jobs:
        data = load_dataset(full / "data/train_multi", lexicon)
        real = Trainer(lexicon, config.train, jobs, tmp_path).accumulate(tied, data, "pass", soft=True)
    assert len(units) == {0: 6, 1: 19, 99: 20}[reach]
    assert real.frames > 20000
    np.testing.assert_allclose(counts.toarray(), real.emissions.counts, atol=1e-3)
    np.testing.assert_allclose(transitions, real.transitions, atol=1e-3)


def test_weights_are_the_sums_normalised_and_smoothing_leans_on_the_shorter_context(full, config):
    base, stats, words = (
        load_model(full / "exp/units"),
        load_positions(full / "exp/units"),
        load_lexicon(full / "exp/units"),
    )

    def build(context, smoothing):
        options = dataclasses.replace(config.vocabulary, context=context, smoothing=smoothing)
        model, lexicon, _ = assemble_model(base, stats, words, "phones", options)
        first = lexicon.phones.index(lexicon.pronunciations[1].phones[0])
        weights = model.emissions.weights
        np.testing.assert_allclose(np.add.reduceat(weights, model.emissions.offsets[:-1]), 1, atol=0.01)
        return weights[:, model.tree.yes[model.tree.roots[first, 0]]]

    free, by_word, leaning = build("none", 0), build("word", 0), build("word", 1e9)
    np.testing.assert_allclose(leaning, free, atol=1e-4)
    assert np.abs(by_word - free).max() > 0.02


def test_a_new_vocabulary_needs_no_training(full, full_flags, tmp_path):
    assert error_rate(full / "exp/vocabulary/decode_test") < 10
    assert "kumi" in load_lexicon(full / "exp/vocabulary").vocabulary
    work = shutil.copytree(full, tmp_path / "w", symlinks=True)
    (tmp_path / "words").write_text("AMI\nmasu m a s u\n")
    run_recipe(full_flags | {"--vocabulary": tmp_path / "words"}, work, "--stage", 9)
    output = (work / "exp/log/09_adapt.log").read_text() + (work / "exp/log/10_decode.log").read_text()
    assert "log-likelihood" not in output
    assert "with mmi" not in output
    assert "with vocabulary" in output
    assert load_lexicon(work / "exp/vocabulary").vocabulary == ["ami", "masu"]
    assert {"unit": "#,(a),m", "samples": "1"} in read_tsv(work / "exp/vocabulary/units.tsv")


def test_word_lists(tmp_path):
    lexicon = make_lexicon([Pronunciation(w, tuple(kana_to_phones(w)), 1, 0.5) for w in ("あいさつ", "ほんね")], 0.5)
    assert unit_kind("auto", lexicon) == "demisyllables"
    (tmp_path / "words").write_text("ほんね\nキャベツ\n")
    assert read_vocabulary(tmp_path / "words", lexicon).spell(["キャベツ"]) == ["ky", "a", "b", "e", "ts", "u"]
    (tmp_path / "words").write_text("ほんね\n漢字\nx zz\n")
    with pytest.raises(KikitoriError, match=r"(?s)words:2: 漢字 is not.*words:3: .*no phone zz"):
        read_vocabulary(tmp_path / "words", lexicon)


def test_diphones_join_each_phone_to_the_next():
    lexicon = in_units(make_lexicon([Pronunciation("six", ("S", "IH", "K", "S"), 1, 0.5)], 0.5), "diphones")
    assert lexicon.spell(["six"]) == ["#+S", "S+IH", "IH+K", "K+S", "S+#"]


@pytest.mark.parametrize("system", ["final", "vocabulary"])
def test_a_model_folder_alone_hears_a_new_list_of_words(full, tmp_path, system):
    shutil.copytree(full / "exp" / system, tmp_path / "model", ignore=shutil.ignore_patterns("decode_*"))
    (tmp_path / "words").write_text("AMI\nmasu m a s u\nkimu k i m u\nsaki s a k i\n")
    random, said = np.random.default_rng(0), [["masu", "ami"], ["saki"], ["kimu", "masu", "saki"], ["ami", "kimu"]]
    (tmp_path / "audio").mkdir()
    for number, words in enumerate([*said, ["kusa"]]):
        soundfile.write(tmp_path / f"audio/{number}.wav", speak(words, random)[0], 16000)
    flags = ("--vocabulary", "words", "--same-speaker", "-o", "heard")
    kikitori("transcribe", "model", "audio", *flags, cwd=tmp_path)
    *heard, outside = read_transcripts(tmp_path / "heard").values()
    assert heard == said
    assert set(outside) <= {"ami", "masu", "kimu", "saki"}
    (tmp_path / "words").write_text("ami\nzaza z a\n")
    assert "words:2: the lexicon has no phone z" in kikitori(
        "transcribe", "model", "audio", *flags, cwd=tmp_path, ok=False
    )


@pytest.mark.parametrize(
    ("kana", "phones"),
    [
        ("とうきょう", "t o: ky o:"),
        ("せんせい", "s e N s e:"),
        ("まっちゃ", "m a q ch a"),
        ("しんよう", "sh i N y o:"),
        ("おおい", "o: i"),
        ("つづく", "ts u z u k u"),
        ("コーヒー", "k o: h i:"),
        ("フェリー", "f e r i:"),
        ("ひをふく", "h i o f u k u"),
        ("ゃ", None),
        ("漢字", None),
    ],
)
def test_kana(kana, phones):
    assert kana_to_phones(kana) == (phones and phones.split())
