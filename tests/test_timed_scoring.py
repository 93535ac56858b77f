import contextlib
import itertools
import math
import random
import re

import pytest
from helpers import kikitori, sctk, with_peak_memory

from kikitori.base.errors import KikitoriError
from kikitori.io.annotations import Interval, Tier, annotation_bytes
from kikitori.io.ctm import TimedWord, read_ctm, sorted_ctm_lines
from kikitori.io.files import write_lines
from kikitori.io.stm import read_stm
from kikitori.score import alternatives
from kikitori.score.alternatives import closest_reference, first_readings
from kikitori.score.errors import count_errors, edit_operations
from kikitori.score.timed import Segment, deal_words

STM = """;; LABEL "O" "Overall" "All"
call A anna 0.5 2 <O,F0> so (uh) { all right / alright / @ } {a/b} and/or {laugh}
call A anna 2 3 <O> ignore_time_segment_in_scoring
call B ben 0 1
call B ben 0 1 { x / {y / z} (w) } @
"""


def errors(reference, hypothesis):
    return count_errors(edit_operations(reference, hypothesis)).errors


def segments_of(stm):
    return [Segment(*row[:5], row.ignored) for row in stm]


def timed(*words):
    return [TimedWord(word, start, 0.2, 1.0) for word, start in words]


def sclite(folder, *flags):
    """By speaker: the words that it was dealt, and its errors."""
    report = sctk("sclite", "-r", folder / "r.stm", "stm", "-h", folder / "h.ctm", "ctm", *flags, "-o", "pra", "stdout")
    found = {}
    for block in report.split("\nid: (")[1:]:
        heard = re.search(r"^HYP:(.*)", block, re.MULTILINE)
        counts = re.search(r"#I\) \d+ (\d+) (\d+) (\d+)", block).groups()
        found[block.partition("-")[0]] = re.findall(r"\w+", heard[1].lower()) if heard else [], sum(map(int, counts))
    return found


def test_stm_with_all_its_marks(tmp_path):
    (tmp_path / "r.stm").write_text(STM)
    first, ignored, empty, nested = read_stm(tmp_path / "r.stm")
    assert first[1:6] == ("call", "A", 0.5, 2, "anna")
    assert first.labels == ("O", "F0")
    assert not first.ignored
    assert first.slots == (
        (("so",),),
        (("uh",), ()),
        (("all", "right"), ("alright",), ()),
        (("a",), ("b",)),
        (("and/or",),),
        (("{laugh}",),),
    )
    assert ignored.ignored
    assert ignored.slots == () == empty.slots
    assert not empty.ignored
    assert nested.slots == ((("x",), ("y", "w"), ("y",), ("z", "w"), ("z",)),)
    assert nested.key != empty.key


@pytest.mark.parametrize(
    "line",
    ["r 1 s 1", "r 1 0 1 a", "r 1 s 2 1 a", "r 1 s -1 1 a", "r 1 s nan 1", "r 1 s 0 1e6", "r 1 s 0 1 { a / b"]
    + [f"r 1 s 0 1 {words}" for words in ("a }", "{ " * 5000, "{ " + "(a) " * 99 + "}")],
    ids=lambda line: line[:20],
)
def test_a_bad_stm_line_is_named(tmp_path, line):
    (tmp_path / "r.stm").write_text(f"r 1 s 0 1 fine\n{line}\n")
    with pytest.raises(KikitoriError, match=r"r\.stm:2: "):
        read_stm(tmp_path / "r.stm")


def test_any_stm_gives_segments_or_an_error(tmp_path):
    draw, read = random.Random(0), 0
    for _ in range(400):
        tokens = STM.split(" ")
        for _ in range(draw.randint(1, 3)):
            tokens[draw.randrange(len(tokens))] = draw.choice([*"{}/@()<>\n", "{}", "{/}}", "()", "nan", "<>", ""])
        (tmp_path / "r.stm").write_text(" ".join(tokens))
        with contextlib.suppress(KikitoriError):
            for segment in read_stm(tmp_path / "r.stm"):
                assert all(segment.slots)
                assert all(closest_reference(segment.slots, ["a"]))
            read += 1
    assert 40 < read < 360


def test_words_are_dealt_as_sclite_deals_them(tmp_path):
    """With gaps, overlaps, ignored segments and words on a boundary. Our CTM is made from parts in any order."""
    draw, lines, parts, numbers = random.Random(1), [], [], itertools.count()
    for recording, channel in itertools.product(range(60), "AB"):
        for start in sorted(draw.sample(range(80), draw.randint(1, 6))):
            text = "IGNORE_TIME_SEGMENT_IN_SCORING" if draw.random() < 0.2 else draw.choice(["", "a", "a b"])
            end = start + draw.randint(1, 20)
            lines.append(f"r{recording:02} {channel} s{next(numbers)} {start / 10} {end / 10} {text}")
        for start in draw.sample(range(100), 12):
            word = TimedWord(f"w{start}", start / 10, draw.randint(1, 8) / 10, 0.5)
            parts.append((f"r{recording:02}", channel, [word]))
    draw.shuffle(parts)
    write_lines(tmp_path / "r.stm", lines)
    write_lines(tmp_path / "h.ctm", sorted_ctm_lines(parts))
    stm = read_stm(tmp_path / "r.stm")
    whole = [Segment(f"whole {row.recording}", row.recording, "3", 0, 20) for row in stm]  # as sclite assumes
    dealt = deal_words(read_ctm(tmp_path / "h.ctm"), segments_of(stm) + whole)
    ours = {row.speaker: first_readings(dealt.slots[row.key]) for row in stm if not row.ignored}
    assert len(ours) > 250
    assert ours == {speaker: words for speaker, (words, _) in sclite(tmp_path).items()}


def test_no_word_is_lost_without_a_warning():
    segments = [
        Segment("one", "call", "A", 1, 2),
        Segment("skip", "call", "A", 3, 4, ignored=True),
        Segment("two", "call", "2", 0, 5),
        Segment("three", "call", "2", 4, math.inf),
        Segment("any", "talk", "", 0, 9),
        Segment("unheard", "quiet", "1", 0, 9),
    ]
    ctm = {
        ("call", "1"): timed(("early", 0), ("in", 1.2), ("gap", 2.5), ("skipped", 3.2)),
        ("CALL", "b"): timed(("x", 4.2), ("y", 99)),
        ("call", "3"): timed(("z", 0)),
        ("other", "1"): timed(("z", 0), ("z", 1)),
        ("talk", "A"): timed(("second", 2)),
        ("talk", "B"): timed(("first", 1)),
    }
    dealt = deal_words(ctm, segments)
    words = {key: first_readings(slots) for key, slots in dealt.slots.items()}
    assert words == {"one": ["early", "in"], "two": ["x"], "three": ["y"], "any": ["first", "second"]}
    assert dealt.between == ["early at 0.00 s of call"]
    assert dealt.ignored == ["gap at 2.50 s of call"]
    assert dealt.unknown == {"call 3": 1, "other 1": 2}
    assert dealt.overlapping == ["three"]
    assert [line[:7] for line in dealt.warnings()] == ["1 word ", "1 word ", "3 words", "1 segme"]
    assert deal_words({("call", "A"): timed(("in", 1.2))}, segments).warnings() == []


def random_slots(draw):
    def words(least):
        return tuple(draw.choices("abcd", k=draw.randint(least, 2)))

    return [(words(1), *(words(0) for _ in range(draw.randint(0, 2)))) for _ in range(draw.randint(0, 5))]


def test_the_closest_reference_is_the_best_of_all():
    draw = random.Random(2)
    for _ in range(300):
        slots, heard = random_slots(draw), draw.choices("abcd", k=draw.randint(0, 7))
        every = [list(itertools.chain(*choice)) for choice in itertools.product(*slots)]
        chosen = closest_reference(slots, heard)
        assert chosen in every
        assert errors(chosen, heard) == min(errors(words, heard) for words in every)
    assert closest_reference([[["two"], ["twice"]]], ["x"]) == ["two"]
    assert closest_reference([[[], ["a", "b"]]], ["a"]) == ["a", "b"]


def test_alternatives_give_the_errors_that_sclite_finds(tmp_path):
    """sclite weighs a substitution at 4 and the other errors at 3, so now and then it finds more than the fewest."""
    draw, lines, parts = random.Random(3), [], []
    for number in range(500):
        texts = (" / ".join(" ".join(words) or "@" for words in slot) for slot in random_slots(draw))
        said = " ".join(f"{{ {text} }}" if "/" in text else text for text in texts)
        lines.append(f"r{number:03} 1 s{number} 0 9 {draw.choice(['', '(a)'])} {said}")
        parts.append(
            (f"r{number:03}", "1", timed(*zip(draw.choices("abcd", k=draw.randint(1, 7)), range(7), strict=False)))
        )
    write_lines(tmp_path / "r.stm", lines)
    write_lines(tmp_path / "h.ctm", sorted_ctm_lines(parts))
    stm = read_stm(tmp_path / "r.stm")
    theirs = sclite(tmp_path, "-D")
    dealt = deal_words(read_ctm(tmp_path / "h.ctm"), segments_of(stm))
    heard = {key: first_readings(slots) for key, slots in dealt.slots.items()}
    more = [theirs[s.speaker][1] - errors(closest_reference(s.slots, heard[s.key]), heard[s.key]) for s in stm]
    assert min(more) == 0
    assert more.count(0) > 0.99 * len(more)


def test_a_long_reference_that_is_cut_in_parts_gives_as_few_errors(monkeypatch):
    draw = random.Random(4)
    slots = [[[f"w{draw.randrange(99)}"] for _ in range(draw.choice([1, 1, 2]))] for _ in range(900)]
    heard = [draw.choice(slot)[0] if draw.random() < 0.8 else "x" for slot in slots if draw.random() < 0.95]
    whole = errors(closest_reference(slots, heard), heard)
    monkeypatch.setattr(alternatives, "MAX_CELLS", 10_000)
    monkeypatch.setattr(alternatives, "_PART_CELLS", 10_000)
    assert errors(closest_reference(slots, heard), heard) == whole


def write_cues(path, *cues):
    path.write_bytes(annotation_bytes(path.suffix[1:].lower(), [Tier("text", [Interval(*cue) for cue in cues])], 99))


@pytest.mark.parametrize("reference", ["r.stm", "talk.TextGrid", "talk.srt"])
@pytest.mark.parametrize("hypothesis", ["h.ctm", "heard/talk.vtt"])
def test_words_outside_the_transcribed_time_are_no_insertions(tmp_path, reference, hypothesis):
    """sclite finds the same once it is told to ignore that time, and three insertions more if it is not."""
    words = timed(("early", 2), ("a", 10), *(("x", time) for time in range(11, 16)), ("late", 30), ("later", 31))
    write_lines(tmp_path / "h.ctm", sorted_ctm_lines([("talk", "1", words)]))
    (tmp_path / "heard").mkdir()
    write_cues(tmp_path / "heard/talk.vtt", *((word.start, word.start + 0.2, word.word) for word in words))
    segment = "talk 1 anna 10 16 a b c d e f"
    ignored = "talk 1 nobody {} IGNORE_TIME_SEGMENT_IN_SCORING"
    write_lines(tmp_path / "r.stm", [ignored.format("0 10"), segment, ignored.format("16 99")])
    assert sclite(tmp_path)["anna"][1] == 5
    write_lines(tmp_path / "r.stm", [segment])
    assert sclite(tmp_path)["anna"][1] == 8
    if reference != "r.stm":
        write_cues(tmp_path / reference, (10, 16, "a b c d e f"))
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    output = kikitori("score", reference, hypothesis, cwd=tmp_path)
    assert "%WER 83.33 [ 5 / 6, 0 ins, 0 del, 5 sub ]" in output
    assert "3 words outside the transcribed time" in output
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


def test_a_word_just_outside_counts_if_it_is_right_and_one_in_a_short_pause_always(tmp_path):
    write_cues(tmp_path / "talk.srt", (10, 12, "a b"), (14, 16, "c d"), (60, 62, "e"))
    words = timed(("a", 9.5), ("b", 11), ("inserted", 13), ("c", 14), ("d", 16.2), ("untranscribed", 30), ("e", 61))
    write_lines(tmp_path / "h.ctm", sorted_ctm_lines([("talk", "1", words)]))
    assert "[ 1 / 5, 1 ins, 0 del, 0 sub ]" in kikitori("score", "talk.srt", "h.ctm", cwd=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("pair", ["r.stm h.ctm", "talk.eaf heard", "timed/talk.TextGrid h.ctm"])
def test_an_utterance_of_100000_words_is_scored_in_500_mb(tmp_path, pair):
    draw = random.Random(5)
    vocabulary = ["".join(draw.choices("abcdefghij", k=7)) for _ in range(5000)]
    said = draw.choices(vocabulary, k=100_000)
    heard = [word if number % 10 else "wrong" for number, word in enumerate(said)]
    write_lines(tmp_path / "text", [f"talk {' '.join(said)}"])
    write_lines(tmp_path / "heard", [f"talk {' '.join(heard)}"])
    choices = (word if number % 50 else f"{{ other / {word} }}" for number, word in enumerate(said))
    write_lines(tmp_path / "r.stm", [f"talk 1 anna 0 40000 {' '.join(choices)}"])
    write_lines(tmp_path / "h.ctm", (f"talk 1 {0.4 * number:.1f} 0.3 {word}" for number, word in enumerate(heard)))
    reference = tmp_path / pair.split()[0]
    if reference.parent.name == "timed":
        reference.parent.mkdir()
        write_cues(reference, *((0.4 * number, 0.4 * number + 0.3, word) for number, word in enumerate(said)))
    elif reference.stem == "talk":
        write_cues(reference, (0, 40000, " ".join(said)))
    output, megabytes = with_peak_memory("score", *pair.split(), cwd=tmp_path)
    assert "%WER 10.00 [ 10000 / 100000, 0 ins, 0 del, 10000 sub ]" in output
    print("MB", pair, megabytes)
    assert megabytes < 500
