import gzip
import random
import re
import xml.etree.ElementTree as ET
from urllib.parse import unquote, urlsplit

import pympi
import pysubs2
import pytest
import webvtt
from praatio import textgrid
from praatio.utilities.errors import ParsingError

from kikitori.base.errors import KikitoriError
from kikitori.io.annotations import Copy, Interval, Tier, annotation_bytes, joined, read_annotation, without_overlap

GRID = """File type = "ooTextFile"
Object class = "TextGrid"

0 10 <exists> 3 ! a comment with 4 "words"
"IntervalTier" "words" 0 10 3
0 1.23456789012 ""
1.23456789012 5 "café ""au""
lait! [1]"
5 10 " "
"IntervalTier" "words" 0 10 1
0 10 "3"
"TextTier" "tones" 0 10 2
1e-05 "H*"
4 ""
"""


def aligned(key, first, last, text):
    head = f'<ALIGNABLE_ANNOTATION ANNOTATION_ID="{key}" TIME_SLOT_REF1="ts{first}" TIME_SLOT_REF2="ts{last}">'
    return f"<ANNOTATION>{head}<ANNOTATION_VALUE>{text}</ANNOTATION_VALUE></ALIGNABLE_ANNOTATION></ANNOTATION>"


def referring(key, parent, text, previous=""):
    more = f' PREVIOUS_ANNOTATION="{previous}"' if previous else ""
    head = f'<REF_ANNOTATION ANNOTATION_ID="{key}" ANNOTATION_REF="{parent}"{more}>'
    return f"<ANNOTATION>{head}<ANNOTATION_VALUE>{text}</ANNOTATION_VALUE></REF_ANNOTATION></ANNOTATION>"


EAF = f"""<?xml version="1.0" encoding="UTF-8"?>
<!-- mine --><ANNOTATION_DOCUMENT AUTHOR="me" DATE="2020-01-01T00:00:00Z" FORMAT="2.8" VERSION="2.8">
<HEADER TIME_UNITS="milliseconds"><MEDIA_DESCRIPTOR MEDIA_URL="file:///C:/old/film.mp4" MIME_TYPE="video/mp4"/>
<MEDIA_DESCRIPTOR MEDIA_URL="file:///C:/old/my%20talk.wav" RELATIVE_MEDIA_URL="./my%20talk.wav" TIME_ORIGIN="500"
MIME_TYPE="audio/x-wav"/><PROPERTY NAME="lastUsedAnnotationId">40</PROPERTY></HEADER><TIME_ORDER>
<TIME_SLOT TIME_SLOT_ID="ts1" TIME_VALUE="1000"/><TIME_SLOT TIME_SLOT_ID="ts2"/>
<TIME_SLOT TIME_SLOT_ID="ts3" TIME_VALUE="1500"/><TIME_SLOT TIME_SLOT_ID="ts4" TIME_VALUE="2000"/>
<TIME_SLOT TIME_SLOT_ID="ts5" TIME_VALUE="3000"/></TIME_ORDER>
<TIER TIER_ID="anna" PARTICIPANT="Anna" LINGUISTIC_TYPE_REF="speech">
{aligned("a1", 1, 5, "café &amp; thé")}</TIER>
<TIER TIER_ID="timed" PARENT_REF="anna" LINGUISTIC_TYPE_REF="parts">
{aligned("a3", 2, 4, "b")}{aligned("a2", 1, 2, "a")}{aligned("a4", 4, 5, "c")}</TIER>
<TIER TIER_ID="gloss" PARENT_REF="words" LINGUISTIC_TYPE_REF="gloss">
{referring("a7", "a6", "Y")}{referring("a8", "a5", "X")}</TIER>
<TIER TIER_ID="words" PARENT_REF="anna" LINGUISTIC_TYPE_REF="symbols">
{referring("a6", "a1", "y", "a5")}{referring("a5", "a1", "x")}</TIER>
<TIER TIER_ID="inside" PARENT_REF="anna" LINGUISTIC_TYPE_REF="included">
{aligned("a9", 3, 4, "nod")}{aligned("a10", 4, 5, "")}</TIER>
<LINGUISTIC_TYPE LINGUISTIC_TYPE_ID="speech" TIME_ALIGNABLE="true"/>
<CONTROLLED_VOCABULARY CV_ID="mine"/></ANNOTATION_DOCUMENT>
"""
SRT = """1
00:00:01,000 --> 00:00:02,500 X1:1 X2:2
{\\an8}<i>café</i> &amp; <font color="red">thé</font>

<noise> a < b > c

2
00:00:03.5 --> 00:00:04,000
12
3
0:00:05,000-->0:00:06,000
R&D --> AT&T
"""
VTT = """WEBVTT - mine

NOTE a --> b

first
00:01.000 --> 00:02.000 align:start
Well, <v.loud Zoé B>café</v> <v Ben><ruby>two<rt>too</rt></ruby>
<v Zoé B>th<b>é</b> &lt;i&gt;

00:00:03.000 --> 00:00:04.000
<v Ben>no

00:00:04.000 --> 00:00:05.000
<v Ben>no
"""
SAMPLES = {"textgrid": GRID, "eaf": EAF, "srt": SRT, "vtt": VTT}
AWKWARD = [(0.5, 1.25, 'say "a < b" & c'), (1.25, 2.0, "two\nlines 語"), (3661.001, 3662.0, '"')]


@pytest.fixture
def save(tmp_path):
    def save(format, content, name="a"):
        path = tmp_path / f"{name}.{format}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def plain(path, encoding=""):
    return [
        (tier.name, [interval[:3] for interval in tier.intervals]) for tier in read_annotation(path, encoding).tiers
    ]


def tier(name, intervals, **more):
    return Tier(name, [Interval(*fields) for fields in intervals], **more)


def in_praatio(path, empty=False):
    grid = textgrid.openTextgrid(str(path), empty, duplicateNamesMode="rename")
    return [[(entry[0], entry[-2], entry[-1]) for entry in tier.entries] for tier in grid.tiers]


def test_textgrid(save):
    path = save("TextGrid", GRID)
    assert plain(path) == [
        ("words", [(1.23456789012, 5, 'café "au"\nlait! [1]')]),
        ("words", [(0, 10, "3")]),
        ("tones", [(1e-5, 1e-5, "H*")]),
    ]
    tiers = read_annotation(path).tiers
    assert [tier.points for tier in tiers] == [False, False, True]
    assert tiers[1].intervals[0].where == f"{path}:11"


def test_elan(save):
    path = save("eaf", EAF)
    assert plain(path) == [
        ("anna", [(1.5, 3.5, "café & thé")]),
        ("timed", [(1.5, 2.5, "a"), (1.5, 2.5, "b"), (2.5, 3.5, "c")]),
        ("gloss", [(1.5, 3.5, "X"), (1.5, 3.5, "Y")]),
        ("words", [(1.5, 3.5, "x"), (1.5, 3.5, "y")]),
        ("inside", [(2, 2.5, "nod")]),
    ]
    (anna, timed, *_), media, offsets = read_annotation(path)
    assert media == ["my talk.wav", "C:/old/film.mp4", "C:/old/my talk.wav"]
    assert offsets == {"my talk.wav": 0, "film.mp4": -0.5}
    assert (anna[2:5], timed[2:5], anna.intervals[0].where) == (
        ("Anna", "", "speech"),
        ("", "anna", "parts"),
        f"{path}:10",
    )
    assert [interval[:3] for interval in joined(timed.intervals)] == [(1.5, 2.5, "a b"), (2.5, 3.5, "c")]


def test_elan_times_are_those_of_the_media_at_hand(save):
    save("mp4", "", "film")
    annotation = read_annotation(save("eaf", EAF))
    assert annotation.offsets == {"my talk.wav": 0.5, "film.mp4": 0}
    assert annotation.tiers[0].intervals[0][:2] == (1, 3)


def test_subtitles(save):
    said = [(1, 2.5, "café & thé\n<noise> a < b > c"), (3.5, 4, "12"), (5, 6, "R&D --> AT&T")]
    assert plain(save("srt", SRT)) == plain(save("srt", SRT.replace("\n", "\r\r\n"))) == [("", said)]
    assert plain(save("vtt", VTT)) == [
        ("", [(1, 2, "Well,")]),
        ("Zoé B", [(1, 2, "café thé <i>")]),
        ("Ben", [(1, 2, "two"), (3, 4, "no"), (4, 5, "no")]),
    ]
    assert [tier.speaker for tier in read_annotation(save("vtt", VTT)).tiers] == ["", "Zoé B", "Ben"]


@pytest.mark.parametrize("format", ["vtt", "srt"])
@pytest.mark.parametrize("held", [True, False])
def test_rolling_captions_are_not_doubled(save, format, held):
    said, blocks = ["20 years", "no", "no", "still"], ["WEBVTT"] * (format == "vtt")
    for n, (above, line) in enumerate(zip([" ", *said], said, strict=False)):
        shown = line.replace(" ", f"<00:00:0{n}.500><c> ") if format == "vtt" else line
        blocks.append(f"00:00:0{n}.000 --> 00:00:0{n}.990\n{above}\n{shown}")
        blocks += [f"00:00:0{n}.990 --> 00:00:0{n + 1}.000\n{line}\n "] * held
    expected = [(n, n + (1 if held else 0.99), line) for n, line in enumerate(said)]
    assert plain(save(format, "\n\n".join(blocks) + "\n")) == [("", expected)]


def test_a_line_said_again_after_a_cleared_screen_is_kept(save):
    line = " \nthank<00:00.500><c> you</c>"
    cues = (f"00:00.000 --> 00:00.990\n{line}", "00:00.990 --> 00:01.000\n \n ", f"00:01.000 --> 00:02.000\n{line}")
    assert plain(save("vtt", "\n\n".join(["WEBVTT", *cues]))) == [("", [(0, 0.99, "thank you"), (1, 2, "thank you")])]


@pytest.mark.parametrize("format", SAMPLES)
def test_every_way_of_saving_gives_the_same(save, format):
    text = SAMPLES[format]
    expected = plain(save(format, text))
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-32", "utf-16-be", "cp1252"):
        for end in ("\n", "\r\n", "\r"):
            data = text.rstrip().replace("\n", end).encode(encoding)
            assert plain(save(format, data), encoding if encoding in ("cp1252", "utf-16-be") else "") == expected
    assert plain(save(f"{format.upper()}.gz", gzip.compress(text.encode()))) == expected
    with pytest.raises(KikitoriError, match=r"(?s):\d+: .*--encoding"):
        read_annotation(save(format, text.encode("latin-1")))


@pytest.mark.parametrize(("encoding", "word"), [("ISO-8859-1", "thé"), ("Shift_JIS", "聞き取り"), ("UTF-16", "ŋ")])
def test_xml_names_its_own_encoding(save, encoding, word):
    text = EAF.replace("UTF-8", encoding).replace("café &amp; thé", word)
    for data in (text.encode(encoding), text.encode()):
        assert plain(save("eaf", data), "koi8-r")[0] == ("anna", [(1.5, 3.5, word)])


LONG = ("x" * 1000 + "\n") * 1001
FAULTS = [
    *(("textgrid", '0 10 "3"', new, 11) for new in ('10 0 "3"', '-1 10 "3"', 'nan 10 "3"', '0 1e5 "3"', '0 "3"')),
    ("textgrid", '"3"', f'"{LONG}"', 11),
    ("textgrid", '4 ""\n', '4 "cut', 14),
    ("textgrid", "0 10 2", "0 10 1", 14),
    ("textgrid", "0 10 2", "0 10 999999999", 14),
    ("textgrid", 'File type = "ooTextFile"', "ooBinaryFile\0", 1),
    *(("eaf", '"1500"', new, 7) for new in ('"nan"', '"-1"')),
    *(("eaf", '"3000"', new, 10) for new in ('"900"', '"90000000"', '""')),
    ("eaf", "thé", LONG, 10),
    ("eaf", "thé", "<a>" * 5000, 10),
    ("eaf", "thé", "&unknown;", 10),
    ("eaf", 'REF1="ts3"', 'REF1="ts9"', 18),
    ("eaf", '_ID="a9"', '_ID="a1"', 18),
    ("eaf", '_REF="a6"', '_REF="a7"', 14),
    ("eaf", '_REF="a6"', '_REF="a99"', 14),
    ("eaf", '_ANNOTATION="a5"', '_ANNOTATION="a6"', 14),
    ("eaf", "</ANNOTATION_DOCUMENT>\n", "", 20),
    ("eaf", "UTF-8", "rot13", 1),
    ("eaf", "milliseconds", "PAL-frames", 3),
    ("eaf", "<!-- mine -->", '<!DOCTYPE a [<!ENTITY b "c">]>', 2),
    ("eaf", "<!-- mine -->", '<!DOCTYPE a SYSTEM "other.dtd">', 2),
    *(("srt", "00:00:03.5 -->", new, 8) for new in ("00:00:09.5 -->", "-00:00:03.5 -->", "nan -->", "00:00:03.5 ->")),
    *(("srt", "00:00:04,000", new, 8) for new in ("25:00:00,000", "00:61:04,000", "")),
    ("srt", "00:00:03.5 --> 00:00:04,000\n", "", 8),
    ("srt", "0:00:05,000-->", "0:00:05,000 ", 11),
    ("srt", "\nR&D --> AT&T\n", "", 11),
    ("srt", "AT&T\n", "AT&T\n\n4", 14),
    ("srt", "AT&T\n", LONG, 11),
    *(("vtt", "00:00:03.000 -->", new, 10) for new in ("00:00:03.000 ->", "3 s -->", "from", "00:00:09.000 -->")),
    ("vtt", "00:00:03.000 --> 00:00:04.000\n", "", 10),
    ("vtt", " --> 00:00:05.000\n<v Ben>no\n", "", 13),
    ("vtt", VTT, "", 1),
]


@pytest.mark.parametrize(("format", "old", "new", "line"), FAULTS, ids=lambda value: str(value)[:20])
def test_a_fault_is_an_error_with_its_line(save, format, old, new, line):
    assert SAMPLES[format].count(old) == 1
    with pytest.raises(KikitoriError, match=rf"a\.{format}:{line}: "):
        read_annotation(save(format, SAMPLES[format].replace(old, new)))


def test_xml_on_one_long_line_with_a_long_chain(save):
    chain = "".join(referring(f"b{n}", "a1", "w" * 300, f"b{n - 1}" if n else "") for n in reversed(range(3000)))
    text = EAF.replace("<LINGUISTIC_TYPE ", f'<TIER TIER_ID="long">{chain}</TIER><LINGUISTIC_TYPE ').replace("\n", " ")
    assert len(text) > 1_000_000
    assert len(plain(save("eaf", text))[-1][1]) == 3000


@pytest.mark.parametrize("format", SAMPLES)
def test_any_input_gives_an_annotation_or_an_error(save, format):
    draw, read = random.Random(0), 0
    pieces = re.findall(r"\w+|\W", SAMPLES[format])
    odd = ["", "\n", "\n\n", "nan", "-1", "1e999", "9" * 5000, "²", "\0", '"', "<", "&#0;", "&#9999999;", "%00", "-->"]
    for _ in range(400):
        changed = pieces[: draw.randrange(1, len(pieces))] if draw.random() < 0.1 else list(pieces)
        for _ in range(draw.randint(1, 3)):
            changed[draw.randrange(len(changed))] = draw.choice(draw.choice([odd, pieces]))
        path = save(format, "".join(changed))
        try:
            tiers = read_annotation(path).tiers
        except KikitoriError as error:
            assert re.match(rf"{re.escape(str(path))}:\d+: ", str(error))
            continue
        read += 1
        assert all(
            0 <= interval.start <= interval.end <= 86400 and interval.text
            for tier in tiers
            for interval in tier.intervals
        )
        if format in ("srt", "vtt"):
            assert plain(save(format, annotation_bytes(format, [], 99, copy=Copy(path)), "copy")) == plain(path)
            continue
        copy = save(format, annotation_bytes(format, [tier("new", [(90, 91, "new")])], 99, copy=Copy(path)), "copy")
        before = sorted(interval[:3] for tier in tiers for interval in tier.intervals)
        assert sorted(interval for _, intervals in plain(copy) for interval in intervals) == sorted(
            [*before, (90, 91, "new")]
        )
    assert 10 < read < 390


@pytest.mark.parametrize("intervals", [AWKWARD, []])
def test_what_we_write_opens_in_other_programs(save, tmp_path, intervals):
    tiers, media = [tier('a "<&', intervals, speaker="Zoé <&>")], tmp_path / "my #1? 100%25 é.wav"
    paths = {format: save(format, annotation_bytes(format, tiers, 4000, media)) for format in SAMPLES}
    assert all([interval for _, found in plain(path) for interval in found] == intervals for path in paths.values())
    assert in_praatio(paths["textgrid"]) == [intervals]
    assert textgrid.openTextgrid(str(paths["textgrid"]), True).validate()
    in_ms = [(round(1000 * start), round(1000 * end), text) for start, end, text in intervals]
    eaf = pympi.Eaf(str(paths["eaf"]))
    assert eaf.get_annotation_data_for_tier('a "<&') == in_ms
    assert eaf.get_parameters_for_tier('a "<&')["PARTICIPANT"] == "Zoé <&>"
    assert read_annotation(paths["eaf"]).media == [str(media)]
    assert unquote(urlsplit(eaf.media_descriptors[0]["MEDIA_URL"]).path) == str(media)
    assert [(cue.start, cue.end, cue.plaintext) for cue in pysubs2.load(str(paths["srt"])) if cue.text] == in_ms
    assert [(cue.start, cue.end) for cue in pysubs2.load(str(paths["vtt"]))] == [interval[:2] for interval in in_ms]
    if intervals:
        assert webvtt.read(str(paths["vtt"]))[0].text == 'say "a &lt; b" &amp; c'
        assert read_annotation(paths["vtt"]).tiers[0].speaker == "Zoé <&>"


def test_a_file_without_tiers_is_valid(save):
    paths = {format: save(format, annotation_bytes(format, [], 0)) for format in SAMPLES}
    assert not any(intervals for path in paths.values() for _, intervals in plain(path))
    assert in_praatio(paths["textgrid"]) == [[]]
    assert not pympi.Eaf(str(paths["eaf"])).tiers


@pytest.mark.parametrize("format", SAMPLES)
def test_no_interval_is_cut_or_lost_whatever_its_text(save, format):
    draw = random.Random(1)
    words = ["<i>", "<v a>", "&amp;", "-->", "{\\i1}", "{b}", '"', "!", "7", "NOTE", "]]>", "00:00:01,000", "a\nb"]
    for _ in range(40):
        starts = [draw.randrange(9) for _ in range(6)]
        intervals = [(n, n + draw.randint(1, 3), " ".join(draw.choices(words, k=draw.randint(1, 3)))) for n in starts]
        found = plain(save(format, annotation_bytes(format, [tier("words", intervals)], 5)))
        assert sorted(interval for _, layer in found for interval in layer) == sorted(intervals)
        if format in ("textgrid", "eaf"):
            depth = max(sum(start <= time < end for start, end, _ in intervals) for time in starts)
            assert [name for name, _ in found] == ["words", *(f"words {n}" for n in range(2, depth + 1))]
    ((_, ((start, end, _),)),) = plain(save(format, annotation_bytes(format, [tier("words", [(5, 5, "a")])], 5)))
    assert start == 5 < end <= 5.001


def test_utterances_stay_whole_on_a_layer():
    groups = [[(0, 1), (4, 5)], [(2, 3)], [], [(5 - 1e-9, 6)]]
    assert without_overlap([[Interval(*times, "a") for times in group] for group in groups]) == [[0, 3], [1]]


def test_a_copy_of_a_textgrid_keeps_everything(save):
    ours = [tier("words", [(1, 3, "a"), (2, 10.0004, "b")])]
    original = save("textgrid", GRID.replace("1e-05", "0.001"))
    copy = save("TextGrid", annotation_bytes("textgrid", ours, 10.0004, copy=Copy(original)), "copy")
    assert [name for name, _ in plain(copy)] == ["words", "words", "tones", "words (aligned)", "words (aligned) 2"]
    assert in_praatio(copy, empty=True) == [
        [(0, 1.23456789012, ""), (1.23456789012, 5, 'café "au"\nlait! [1]'), (5, 10, "")],
        [(0, 10, "3")],
        [(0.001, 0.001, "H*"), (4, 4, "")],
        [(0, 1, ""), (1, 3, "a"), (3, 10, "")],
        [(0, 2, ""), (2, 10, "b")],
    ]


def elements(path):
    return [(element.tag, element.attrib, (element.text or "").strip()) for element in ET.parse(path).iter()]


@pytest.mark.parametrize("name", ["my talk", "renamed"])
def test_a_copy_of_an_elan_file_keeps_everything_and_finds_its_media(save, tmp_path, name):
    original, media = save("eaf", EAF), save("wav", "", name)
    (tmp_path / "out").mkdir()
    copy = save("eaf", annotation_bytes("eaf", [tier("words", [(1.5, 2, "a")])], 9, media, Copy(original)), "out/copy")
    assert plain(copy) == [*plain(original), ("words (aligned)", [(1.5, 2, "a")])]
    assert str(media) in read_annotation(copy).media
    assert "<!-- mine -->" in copy.read_text()
    changed = [tag for tag, *rest in elements(original) if (tag, *rest) not in elements(copy)]
    assert changed == ["ANNOTATION_DOCUMENT", *["MEDIA_DESCRIPTOR"] * (name == "my talk"), "PROPERTY"]
    assert elements(original)[0][1].items() < elements(copy)[0][1].items()
    eaf = pympi.Eaf(str(copy))
    assert eaf.get_annotation_data_for_tier("words (aligned)") == [(1000, 1500, "a")]
    assert list(eaf.tiers["words (aligned)"][0]) == ["a41"]
    assert eaf.properties == [("lastUsedAnnotationId", "41")]
    parts = ["HEADER", "TIME_ORDER", *["TIER"] * 6, "LINGUISTIC_TYPE", "CONTROLLED_VOCABULARY"]
    assert [element.tag for element in ET.parse(copy).getroot()] == parts


def test_a_copy_of_subtitles_changes_nothing_but_their_times(save):
    path = save("vtt", VTT)
    copy = annotation_bytes("vtt", [], 9, copy=Copy(path, times={f"{path}:6": (1.5, 2.25), f"{path}:13": (4.5, 6)}))
    times = {"00:01.000 --> 00:02.000": (1.5, 2.25), "00:00:03.000 --> 00:00:04.000": (3.5, 4.5)}
    times["00:00:04.000 --> 00:00:05.000"] = (4.5, 6)
    expected = VTT
    for old, new in times.items():
        expected = expected.replace(old, "00:00:{:06.3f} --> 00:00:{:06.3f}".format(*new))
    assert copy.decode() == expected


def test_what_praatio_misreads(save):
    """If one of these fails, see whether praatio can now be the reader."""
    long = annotation_bytes("textgrid", [tier("words", [(0.5, 1, "a"), (1, 2, "b")])], 2).decode()
    assert in_praatio(save("TextGrid", long.replace("xmin = 0.5", "xmin = -0.5")))[0][0] == (0.5, 1, "a")
    early = save("TextGrid", long.replace("0.5", "1e-05"))
    assert plain(early)[0][1][0] == (1e-5, 1, "a")
    with pytest.raises(ParsingError):
        in_praatio(early)
    textgrid.openTextgrid(str(save("TextGrid", long)), True).save(str(short := early), "short_textgrid", True)
    short.write_text(short.read_text().removesuffix('"b"\n'))
    assert in_praatio(short) == [[(0.5, 1, "a")]]
    with pytest.raises(KikitoriError, match="cut off"):
        plain(short)


def test_what_pysubs2_misreads(save):
    """If one of these fails, see whether pysubs2 can now be the reader."""
    named = save("vtt", "WEBVTT\n\n00:01.000 --> 00:02.000\na\n\nNOTE b\n\nc\n00:03.000 --> 00:04.000\nd\n")
    assert pysubs2.load(str(named))[0].plaintext.split() == ["a", "NOTE", "b", "c"]
    assert plain(named) == [("", [(1, 2, "a"), (3, 4, "d")])]
    damaged = save("srt", "1\n00:00:01,000 --> 00:00:02,000\na\n\n2\n00:00:03,000 --> 00:04\nb\n")
    assert len(pysubs2.load(str(damaged))) == 1


def test_files_of_praatio_are_read_as_it_reads_them(reference_data):
    paths = list((reference_data / "fixtures/annotations/praatio").glob("*.TextGrid"))
    assert len(paths) >= 7
    assert all([intervals for _, intervals in plain(path)] == in_praatio(path) for path in paths)


def test_the_file_of_pympi_is_read_as_it_reads_it(reference_data, save):
    path = reference_data / "fixtures/annotations/pympi/sample_3.0.eaf.gz"
    eaf = pympi.Eaf(str(save("eaf", gzip.decompress(path.read_bytes()))), suppress_version_warning=True)
    assert [name for name, _ in plain(path)] == list(eaf.tiers)
    for name, ours in plain(path):
        theirs = [entry[:3] for entry in eaf.get_annotation_data_for_tier(name) if entry[2].strip()]
        assert [interval[2] for interval in ours] == [entry[2].strip() for entry in theirs]
        for interval, other in zip(ours, theirs, strict=True):  # it has None for an unaligned slot
            assert all(ms is None or ms / 1000 == time for time, ms in zip(interval[:2], other[:2], strict=True))


def test_files_of_webvtt_py_are_read_as_it_reads_them(reference_data):
    def seconds(time):
        return round(sum(float(part) * 60**n for n, part in enumerate(reversed(time.split(":")))), 3)

    paths = list((reference_data / "fixtures/annotations/webvtt-py").glob("*.*t"))
    assert len(paths) >= 9
    for path in paths:
        cues = (webvtt.read if path.suffix == ".vtt" else webvtt.from_srt)(str(path))
        theirs = [(seconds(cue.start), seconds(cue.end), cue.text.strip()) for cue in cues]
        if path.name == "youtube_dl.vtt":  # it gives rolling captions as they are shown
            theirs = [theirs[0], (286.47, 304.08, "what"), (304.08, 305.4, theirs[-1][2])]
        assert plain(path) == [("", theirs)]
