"""Transcripts from Whisper, Word, CLAN, Aegisub, Audacity, FAVE and meeting tools, and Praat's trigraphs."""

import json
import random
import shutil
import subprocess

import docx
import numpy as np
import pytest
import soundfile
from helpers import kikitori

from kikitori.base.errors import KikitoriError
from kikitori.io.annotations import Interval, Tier, annotation_bytes, read_annotation
from kikitori.io.annotations.textgrid import _trigraphs
from kikitori.io.sets import read_source
from kikitori.lang.letters import letter_lexicon
from kikitori.lang.writing import Writing

TURNS = [("Anna", 0.0, 2.0, "café ami"), ("Ben", 2.0, 4.0, "ika mu")]
SEGMENTS = [{"start": start, "end": end, "text": f" {text}", "speaker": who} for who, start, end, text in TURNS]
FILES = {
    "whisper.json": json.dumps({"text": "", "segments": SEGMENTS}, indent=1, ensure_ascii=False),
    "saved again.csv": 'Talk\n\n"text";"end";"start"\n"café ami";2000.0;0\nika mu;4.0E+03;2000\n',
    "seconds.csv": "start,end,text\n0,2,café ami\n2,4,ika mu\n",
    "quoted labels.txt": '# Exported\n# today\n"0.0";"2.0";"café ami"\n2.0E+00;4,0;ika mu\n',
    "whisper.tsv": "start\tend\ttext\n0\t2000\tcafé ami\n2000\t4000\tika mu\n",
    "clan.cha": "@UTF8\n@Begin\n@Participants:\tANN Anna Adult, BEN Ben Adult\n"
    "*ANN:\tcafé [: x] 0is\n\tami@q \x150_2000\x15\n"
    "%com:\tloud\n*BEN:\t<ika> [/] mu \x152000_4000\x15\n@End\n",
    "aegisub.ass": "[Script Info]\n\n[Events]\n"
    "Format: Layer, Start, End, Style, Name, MarginL, MarginR, MarginV, Effect, Text\n"
    "Dialogue: 0,0:00:00.00,0:00:02.00,Default,Anna,0,0,0,,{\\i1}café{\\i0} ami\n"
    "Comment: 0,0:00:01.00,0:00:02.00,Default,,0,0,0,,no\n"
    "Dialogue: 0,0:00:02.00,0:00:04.00,Default,Ben,0,0,0,,ika mu\n",
    "audacity.txt": "0,000000\t2,000000\tcafé ami\n\\\t100.0\t900.0\n2,000000\t4,000000\tika mu\n",
    "fave.txt": "AN\tAnna\t0\t2\tcafé ami\nBE\tBen\t2\t4.0\tika mu\n",
    "meeting.txt": "A title\n\nAnna  0:00\ncafé ami\n\nBen  0:02\nika mu\n",
    "console.txt": "[00:00.000 --> 00:02.000]  café ami\n[00:02.000 --> 00:04.000]  ika mu\n",
}


@pytest.fixture
def read(tmp_path, config):
    soundfile.write(tmp_path / "talk.wav", np.random.default_rng(0).normal(0, 0.1, 64000), 16000)

    def read(suffix="", content=b""):
        if suffix:
            (tmp_path / f"talk.{suffix}").write_bytes(content)
        found = read_source(tmp_path, config.data).utterances
        return [(u.speaker, u.clip.start, u.clip.end or 4.0, " ".join(u.words)) for u in found]

    return read


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize(("encoding", "end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r")])
def test_each_format_gives_the_same_utterances(read, name, encoding, end):
    has_names = "Anna" in FILES[name]
    expected = [(who if has_names else "talk", *rest) for who, *rest in TURNS]
    assert read(name.partition(".")[2], FILES[name].replace("\n", end).encode(encoding)) == expected


@pytest.mark.parametrize("name", FILES)
def test_a_damaged_file_is_read_or_refused_by_name(read, name):
    draw, refused = random.Random(0), 0
    for _ in range(60):
        text, at = FILES[name], draw.randrange(len(FILES[name]))
        damaged = (
            text[:at] + draw.choice(["", "-", "9e99", ":", "\t", "\n", '"']) + text[at + draw.choice([1, 5, 999]) :]
        )
        try:
            assert all(
                0 <= start <= end or end == 4 for _, start, end, _ in read(name.partition(".")[2], damaged.encode())
            )
        except KikitoriError as error:
            refused += "talk." in str(error) or pytest.fail(str(error))
    assert refused < 60


def test_word_is_read_with_its_tables_and_changes(read, tmp_path):
    document = docx.Document()
    paragraph = document.add_paragraph("café ")
    for tag, text in (("ins", "ami"), ("moveFrom", "gone")):
        change = docx.oxml.OxmlElement(f"w:{tag}")
        change.append(paragraph.add_run(text)._r)
        paragraph._p.append(change)
    for cell, text in zip(document.add_table(1, 2).rows[0].cells, ("ika", "mu"), strict=True):
        cell.text = text
    document.save(tmp_path / "talk.docx")
    assert read() == [("talk", 0, 4, "café ami \n ika mu")]
    with pytest.raises(KikitoriError, match="no Word document"):
        read("docx", (tmp_path / "talk.docx").read_bytes()[:900])


def test_prose_with_numbers_has_no_times(read):
    assert [turn[3] for turn in read("txt", b"John 3:16\nsays\nMark 4:12\n1.5 2.5 3")] == [
        "John 3:16 \n says \n Mark 4:12 \n 1.5 2.5 3"
    ]


def test_a_file_that_is_no_transcript_is_named(read, tmp_path):
    (tmp_path / "talk.odt").write_bytes(b"PK\x03\x04")
    assert read("json", b'{"recorder": "H4n"}') == []
    assert "talk.json, talk.odt is in no format" in kikitori("validate", tmp_path, ok=False)


def test_an_extract_may_start_before_0_and_the_last_cue_may_be_empty(read, tmp_path):
    grid = 'File type = "ooTextFile"\nObject class = "TextGrid"\n'
    grid += '-1 4 <exists> 1 "IntervalTier" "tx" -1 4 1 -1 4 "\\sh\\sw\\ng"'
    assert read("TextGrid", grid.encode()) == [("talk", 0, 4, "ʃəŋ")]
    (tmp_path / "talk.TextGrid").unlink()
    assert read("vtt", b"WEBVTT\n\n00:00.000 --> 00:03.000\na b\n\n00:03.000 --> 00:04.000\n") == [
        ("talk", 0, 3, "a b")
    ]


@pytest.mark.skipif(not shutil.which("praat"), reason="needs Praat (Debian: praat)")
def test_trigraphs_are_read_as_praat_shows_them(tmp_path):
    text = "".join(f"\\{name}" for name in _trigraphs())
    (path := tmp_path / "a.TextGrid").write_bytes(annotation_bytes("textgrid", [Tier("tx", [Interval(0, 1, text)])], 1))
    script = f'Read from file: "{path}"\nt$ = Get label of interval: 1, 1\nwriteInfo: backslashTrigraphsToUnicode$(t$)'
    (tmp_path / "show.praat").write_text(script)
    shown = subprocess.check_output(["praat", "--run", tmp_path / "show.praat"], text=True)
    assert read_annotation(path).tiers[0].intervals[0].text == shown.strip()


@pytest.mark.parametrize(
    ("reference", "heard", "language", "line"),
    [
        ("call (555) 010-4477", "call five five five oh one oh double four double seven", "en", "%WER 0.00"),
        ("Henry VIII, Dr. Lee of the BBC", "henry the eighth doctor lee of the b b c", "en", "%WER 0.00"),
        ("Ludwig XIV. z.B. (lacht)", "ludwig der vierzehnte zum beispiel", "de", "%WER 0.00"),
        ("we (lay still) and [did not] talk", "we and did not talk", "en", "%WER 0.00"),
        ("今天天气很好", "今天 天气 很 好", "zh", "%CER 0.00"),
    ],
)
def test_any_way_to_say_it_is_right(tmp_path, reference, heard, language, line):
    (tmp_path / "ref").write_text(f"a {reference}\n")
    (tmp_path / "hyp").write_text(f"a {heard}\n")
    assert line in kikitori("score", tmp_path / "ref", tmp_path / "hyp", "--language", language)


def test_an_acronym_may_be_spelled_out():
    assert "KTRZ K EY1 T IY1 AA1 R Z IY1" in kikitori("pronounce", "english", "KTRZ").splitlines()


def test_letters_as_phones_for_capitals_tones_and_a_script_without_spaces(caplog):
    def lexicon(text, **writing):
        entries = letter_lexicon([text.split()], [], 0.5, Writing(**writing)).pronunciations[1:]
        return {entry.word: " ".join(entry.phones) for entry in entries}

    assert list(lexicon("Fuß FUSS fuß Masse Maße", language="de")) == ["fuß", "masse", "maße"]
    assert lexicon("ma55 ma7a") == {"ma55": "m a55", "ma7a": "m a 7 a"}
    assert lexicon("ma3a", letters="3") == {"ma3a": "m a 3 a"}
    assert list(lexicon("今天，很好")) == ["今天", "很好"]
    assert "no word boundaries" in caplog.text
