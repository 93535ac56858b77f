"""kikitori search, and hearing "none of these" beside a list of words."""

import functools
import io
import itertools
import shutil
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import soundfile
from helpers import kikitori, speak, write_elan
from scipy import sparse

import kikitori as api
from kikitori.decode.lattice import Lattice, Weights, typed_lattice
from kikitori.io.annotations import read_annotation
from kikitori.io.text import read_transcripts
from kikitori.search.matching import WEIGHTS, Matcher
from kikitori.search.networks import WORD_EDGE, draw_paths


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    """Of the index alone; the kernels stay where they are."""
    from kikitori.kernels.cache import CACHE_ROOT

    monkeypatch.setenv("NUMBA_CACHE_DIR", CACHE_ROOT)
    monkeypatch.setenv("KIKITORI_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache/search"


@pytest.mark.parametrize("seed", range(5))
def test_the_best_match_is_that_of_a_plain_recursion(seed):
    random = np.random.default_rng(seed)
    posteriors = random.dirichlet(np.full(5, 0.3), 12)
    posteriors[7] = 0
    matcher, phones = Matcher(sparse.csr_array(posteriors)), [WORD_EDGE, *random.integers(2, 5, 3), WORD_EDGE]

    @functools.cache
    def cost(count, end):
        if not count:
            return 0.0
        phone = phones[count - 1]
        ways = [cost(count - 1, end) - np.log(WEIGHTS.edge if phone == WORD_EDGE else WEIGHTS.deletion)]
        if end and posteriors[end - 1].any():
            passing = np.array([1, WEIGHTS.edge, *[WEIGHTS.insertion] * 3])
            ways.append(cost(count - 1, end - 1) - min(np.log(posteriors[end - 1] @ matcher._said[:, phone]), 0))
            ways.append(cost(count, end - 1) - np.log(posteriors[end - 1] @ passing))
        return min(ways)

    matches = list(matcher.matches(phones, 0))
    assert matches[0].cost == pytest.approx(min(cost(len(phones), end) for end in range(13)))
    assert not any(match.first <= 7 <= match.last for match in matches)
    assert all(a.last < b.first or b.last < a.first for a, b in itertools.combinations(matches, 2))


def test_paths_are_drawn_as_often_as_their_posteriors_say():
    sources, targets = np.array([(0, 1), (0, 1), (0, 2), (1, 2), (1, 3), (2, 3)]).T
    costs, none = np.random.default_rng(0).uniform(0, 2, 6), np.zeros(6)
    finals = [np.inf, np.inf, 1.0, 0.0]
    lattice = typed_lattice(Lattice(np.arange(4), finals, sources, targets, none, costs, none, none, [], [], []))
    paths, counts = draw_paths(lattice, lattice.costs(Weights(1)), 20000)
    drawn = sum(np.bincount(path, minlength=6) * count for path, count in zip(paths, counts, strict=True)) / 20000
    np.testing.assert_allclose(drawn, lattice.posteriors(Weights(1)), atol=0.015)


def test_words_and_phrases_are_found_and_the_index_is_kept(combined, tones, tmp_path, cache):
    said = read_transcripts(tones["--test"] / "text")
    command = ("search", combined / "exp/final", tones["--test"], "Kusa", phrase := " ".join(said["t0-00"][:2]))
    assert "Listening to 24 recordings" in kikitori(*command, "-o", tmp_path / "hits.csv")
    hits = pd.read_csv(tmp_path / "hits.csv")
    assert list(hits)[:6] == ["recording", "speaker", "word", "start", "end", "confidence"]
    assert hits.confidence.is_monotonic_decreasing
    for query in ("Kusa", phrase):
        truth = +Counter(
            {key: f" {'  '.join(words)} ".count(f" {query.lower().replace(' ', '  ')} ") for key, words in said.items()}
        )
        best = hits[hits.word == query][: truth.total()]
        assert truth
        assert Counter(best.recording) == truth
        assert best.confidence.min() > 0.5
    times = read_transcripts(tones["--test"] / "true_times")
    for hit in hits[(hits.word == "Kusa") & (hits.confidence > 0.5)].itertuples():
        assert (
            np.abs(np.array(times[hit.recording], float).reshape(-1, 2) - (hit.start, hit.end)).max(axis=1).min() < 0.1
        )
    pd.testing.assert_frame_equal(pd.read_table(io.StringIO(kikitori(*command))), hits)
    (index,) = cache.glob("*/*.npz")
    index.write_bytes(index.read_bytes()[:500])
    assert "Listening" in kikitori(*command)


def test_a_new_word_is_found_between_the_annotations_and_marked_on_a_tier(trained, tmp_path):
    random = np.random.default_rng(0)
    first, (second, times) = speak(["ami", "ika"], random)[0], speak(["sumi", "kusami", "aki"], random)
    (data := tmp_path / "data").mkdir()
    soundfile.write(data / "a.wav", np.concatenate([first, random.normal(0, 0.01, 48000 - len(first)), second]), 16000)
    write_elan(data / "a.eaf", ["a.wav"], [("Anna", 0, 1.5, "ami ika")])
    (tmp_path / "words").write_text("kusami k u s a m i\n")
    recogniser = api.load(trained / "exp/final", lexicon=tmp_path / "words")
    best, *_ = recogniser.search(data, "kusami", tmp_path / "out", "eaf")
    assert (best["speaker"], best["start"], best["end"]) == (
        "Anna",
        *map(pytest.approx, np.add(times[1], 3), [0.03] * 2),
    )
    shutil.copy(tmp_path / "out/a.eaf", data / "a.eaf")
    recogniser.search(data, "ika", tmp_path / "again", "eaf", min_confidence=0.5)
    tiers = {
        tier.name: [one.text[:4] for one in tier.intervals] for tier in read_annotation(tmp_path / "again/a.eaf").tiers
    }
    assert tiers == {"default": [], "Anna": ["ami "], "hits": ["ika "]}


def test_a_list_of_one_word_is_not_heard_in_other_speech(trained, tones, tmp_path):
    (tmp_path / "words").write_text("kusa\n")
    rows = api.load(trained / "exp/final", vocabulary=tmp_path / "words").transcribe_files(tones["--test"])
    said = read_transcripts(tones["--test"] / "text")
    assert Counter(row["utterance"] for row in rows) == +Counter({key: w.count("kusa") for key, w in said.items()})


def test_a_lexicon_may_be_a_bare_list_where_the_model_can_spell(trained, tmp_path):
    soundfile.write(tmp_path / "a.wav", speak(["miku", "sama"], np.random.default_rng(0))[0], 16000)
    (tmp_path / "words").write_text("miku\nSama\n")
    assert (
        api.load(trained / "exp/final", lexicon=tmp_path / "words").transcribe(tmp_path / "a.wav").text == "miku sama"
    )
    (tmp_path / "words").write_text("miku\nxylo\n")
    with pytest.raises(api.KikitoriError, match="words:2: xylo has no phones"):
        api.load(trained / "exp/final", lexicon=tmp_path / "words")
