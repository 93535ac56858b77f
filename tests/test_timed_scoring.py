import contextlib
import itertools
import math
import random
import re

import pytest
from helpers import sctk

from kikitori.base.errors import KikitoriError
from kikitori.io.ctm import TimedWord, read_ctm, sorted_ctm_lines
from kikitori.io.files import write_lines
from kikitori.io.stm import read_stm
from kikitori.score.errors import count_errors, edit_operations
from kikitori.score.timed import Segment, closest_reference, deal_words

STM = """;; LABEL "O" "Overall" "All"
call A anna 0.5 2 <O,F0> so (uh) { all right / alright / @ } {a/b} and/or {laugh}
call A anna 2 3 <O> ignore_time_segment_in_scoring
call B ben 0 1
call B ben 0 1 { x / {y / z} (w) } @
"""


def errors(reference, hypothesis):
    return count_errors(edit_operations(reference, hypothesis)).errors


def segments_of(stm):
    return [Segment(*own[:5], own.ignored) for own in stm]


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
    assert first[1:6] == ("call", "A", 0.5, 2, "anna") and first.labels == ("O", "F0") and not first.ignored
    assert first.slots == (
        (("so",),),
        (("uh",), ()),
        (("all", "right"), ("alright",), ()),
        (("a",), ("b",)),
        (("and/or",),),
        (("{laugh}",),),
    )
    assert ignored.ignored and ignored.slots == () == empty.slots and not empty.ignored
    assert nested.slots == ((("x",), ("y", "w"), ("y",), ("z", "w"), ("z",)),) and nested.key != empty.key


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
                assert all(segment.slots) and all(closest_reference(segment.slots, ["a"]))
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
    dealt = deal_words(read_ctm(tmp_path / "h.ctm"), segments_of(stm))
    ours = {own.speaker: dealt.words[own.key] for own in stm if not own.ignored}
    assert len(ours) > 250 and ours == {speaker: words for speaker, (words, _) in sclite(tmp_path).items()}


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
    assert dealt.words == {"one": ["early", "in"], "two": ["x"], "three": ["y"], "any": ["first", "second"]}
    assert dealt[1:] == (["early at 0.00 s of call"], ["gap at 2.50 s of call"], {"call 3": 1, "other 1": 2}, ["three"])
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
        assert chosen in every and errors(chosen, heard) == min(errors(own, heard) for own in every)
    assert closest_reference([[["two"], ["twice"]]], ["x"]) == ["two"]
    assert closest_reference([[[], ["a", "b"]]], ["a"]) == ["a", "b"]


def test_alternatives_give_the_errors_that_sclite_finds(tmp_path):
    """sclite weighs a substitution at 4 and the other errors at 3, so now and then it finds more than the fewest."""
    draw, lines, parts = random.Random(3), [], []
    for number in range(500):
        texts = (" / ".join(" ".join(words) or "@" for words in slot) for slot in random_slots(draw))
        text = " ".join(f"{{ {own} }}" if "/" in own else own for own in texts)
        lines.append(f"r{number:03} 1 s{number} 0 9 {draw.choice(['', '(a)'])} {text}")
        parts.append(
            (f"r{number:03}", "1", timed(*zip(draw.choices("abcd", k=draw.randint(1, 7)), range(7), strict=False)))
        )
    write_lines(tmp_path / "r.stm", lines)
    write_lines(tmp_path / "h.ctm", sorted_ctm_lines(parts))
    stm, theirs = read_stm(tmp_path / "r.stm"), sclite(tmp_path, "-D")
    heard = deal_words(read_ctm(tmp_path / "h.ctm"), segments_of(stm)).words
    more = [theirs[s.speaker][1] - errors(closest_reference(s.slots, heard[s.key]), heard[s.key]) for s in stm]
    assert min(more) == 0 and more.count(0) > 0.99 * len(more)
