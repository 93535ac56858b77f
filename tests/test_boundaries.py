import random

import numpy as np
import pytest

from kikitori.base.errors import KikitoriError
from kikitori.io.alignments import read_alignments
from kikitori.io.annotations import Copy, Interval, Tier, annotation_bytes
from kikitori.io.audio import write_audio
from kikitori.score import boundaries
from kikitori.score.boundaries import compare_alignments, compare_files, pair_labels, pair_recordings, plain_phones

WRD = "1600 8000 she\n8000 16000 had\n16000 24000 your\n"


def labels(text, shift=0.0):
    return [Interval(n + shift, n + 1 + shift, label) for n, label in enumerate(text.split())]


def save(path, *tiers, original=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(annotation_bytes(path.suffix[1:].lower(), tiers, 9, copy=original and Copy(original)))
    return path


@pytest.mark.parametrize("name", ["a/sa1.TextGrid", "sa1.eaf", "words.ctm"])
def test_errors_worked_out_by_hand(tmp_path, name):
    for folder in ("ref/a", "hyp"):
        (tmp_path / folder).mkdir(parents=True)
    for file in ("SA1.WRD", "sa2.wrd", "sa2.phn"):
        (tmp_path / "ref/a" / file).write_text(WRD)
    heard = [(0, 0.11, "<sil>"), (0.11, 0.48, "“She"), (0.48, 1.04, "had,"), (1.04, 1.5, "you"), (1.5, 2, "go")]
    if name == "words.ctm":
        (tmp_path / "hyp" / name).write_text("".join(f"a_sa1 1 {a} {b - a:.3f} {w}\n" for a, b, w in heard))
        (tmp_path / "hyp/phones.ctm").write_text("a_sa1 1 0 1 sh\n")
    else:
        save(
            tmp_path / "hyp" / name,
            Tier("phones", labels("sh")),
            Tier("words", [Interval(*fields) for fields in heard]),
        )
    result = compare_files(tmp_path / "ref", tmp_path / "hyp")
    assert result.offsets.tolist() == [[10, -20], [-20, 40]]
    assert result.lines() == [
        "Boundary error of 2 words in 1 recording:",
        "all    mean 22.5 ms, median 20.0 ms, 25.0% within 10 ms, 75.0% within 25 ms, 100.0% within 50 ms",
        "starts mean 15.0 ms, median 15.0 ms, 50.0% within 10 ms, 100.0% within 25 ms, 100.0% within 50 ms",
        "ends   mean 30.0 ms, median 30.0 ms, 0.0% within 10 ms, 50.0% within 25 ms, 100.0% within 50 ms",
        "No partner: 1 word of the reference (33.3%), 2 of the hypothesis.",
        "No partner: 1 recording of the reference (a/sa2).",
    ]


def test_samples_count_at_the_rate_of_the_recording(tmp_path):
    (tmp_path / "a.1.wrd").write_text(WRD)
    assert read_alignments(tmp_path)["a.1"][0][:3] == (0.1, 0.5, "she")
    write_audio(tmp_path / "a.1.WAV", np.zeros(99), 8000)
    assert read_alignments(tmp_path)["a.1"][0][:3] == (0.2, 1.0, "she")
    (tmp_path / "b.wrd").write_text("0 5 a\n0.1 0.5 she\n")
    with pytest.raises(KikitoriError, match=r"b\.wrd:2: .*samples"):
        read_alignments(tmp_path)


def test_timit_phones_become_those_of_cmudict():
    timit = labels("h# dcl jh ix tcl t q ae kcl s epi el dx axr pau b h#")
    assert [phone[:3] for phone in plain_phones(timit, True)] == [
        *[(1, 3, "jh"), (3, 4, "ih"), (4, 6, "t"), (7, 8, "ae"), (8, 9, "k"), (9, 10, "s")],
        *[(11, 12, "l"), (12, 13, "t"), (13, 14, "er"), (15, 16, "b")],
    ]
    ours = labels("sil JH_B IH0_I T AE1 K S L T ER0 B sp")
    assert compare_alignments({"a": timit}, {"a": ours}, "phones").unpaired_labels == (0, 0)
    assert len(compare_alignments({"a": labels("q a 2")}, {"a": labels("q a 2")}, "phones").offsets) == 3


def test_tiers_are_found_by_name(tmp_path):
    names = ("anna - words", "ben - words 2", "ORT-MAU", "MAU", "notes")
    path = save(tmp_path / "a.TextGrid", *(Tier(name, labels(f"t{n}", n)) for n, name in enumerate(names)))
    for arguments, texts in {("words",): "t0 t1 t2", ("phones",): "t3", ("words", "notes"): "t4"}.items():
        assert [label.text for label in read_alignments(path, *arguments)["a"]] == texts.split()
    with pytest.raises(KikitoriError, match=r"'ORT-MAU', 'MAU', 'notes'.*--tier"):
        read_alignments(path, "words", "nots")
    save(tmp_path / "a.eaf", Tier("words", labels("a")))
    with pytest.raises(KikitoriError, match=r"a\.TextGrid and .*a\.eaf"):
        read_alignments(tmp_path)


def test_the_users_tier_is_not_compared_with_its_own_copy(tmp_path):
    mine = save(tmp_path / "mine.TextGrid", Tier("words", labels("a b")))
    copy = save(tmp_path / "copy.TextGrid", Tier("words", labels("a b", 0.03)), original=mine)
    assert compare_files(mine, copy).mean == compare_files(copy, copy).mean == 30


def test_a_stem_pairs_recordings_only_where_it_is_unique():
    pairs = pair_recordings(["a/sa1", "b/sa1", "b/sx9", "d/sa2", "e/sa2"], ["test/a/sa1", "c/sa1", "SX9", "sa2"])
    assert pairs == {"a/sa1": "test/a/sa1", "b/sx9": "SX9"}
    with pytest.raises(KikitoriError, match="no recording is in both"):
        compare_alignments({"a": labels("x")}, {"b": labels("x")})
    with pytest.raises(KikitoriError, match="no words in common"):
        compare_alignments({"a": labels("x")}, {"a": []})


def test_a_repeated_word_pairs_with_the_nearer_one():
    assert [pair_labels(labels("no no no"), labels("no", shift)) for shift in range(3)] == [[(n, 0)] for n in range(3)]


@pytest.mark.parametrize("cells", [4, 1 << 22])
def test_pairs_lie_on_a_path_of_least_edit_distance(monkeypatch, cells):
    kaldialign = pytest.importorskip("kaldialign")
    monkeypatch.setattr(boundaries, "_MAX_TABLE_CELLS", cells)
    draw = random.Random(0)
    for _ in range(200):
        said, heard = (draw.choices("abc", k=draw.randint(1, 12)) for _ in range(2))
        pairs = pair_labels(labels(" ".join(said)), labels(" ".join(heard), draw.random()))
        between = np.diff([(-1, -1), *pairs, (len(said), len(heard))], axis=0) - 1
        assert all(said[i] == heard[j] for i, j in pairs)
        assert between.min() >= 0
        assert between.max(axis=1).sum() == kaldialign.edit_distance(said, heard)["total"]
