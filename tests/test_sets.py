"""Every kind of set gives the same utterances."""

import csv
import dataclasses
import io
import json
import os
import shutil
import unicodedata
from pathlib import Path

import numpy as np
import pytest
import soundfile
from helpers import write_elan

from kikitori.base.errors import KikitoriError
from kikitori.io.annotations import Interval, Tier, annotation_bytes, read_annotation
from kikitori.io.audio import Clip
from kikitori.io.datadir import Utterance, data_dir_of
from kikitori.io.sets import read_source
from kikitori.io.sets.tiers import speech_tiers
from kikitori.prepare.holding_out import hold_out

TURNS = [("anna", 0.0, 1.0, 'Été, "one" & two'), ("bo", 1.0, 2.0, "three")]
TIERS = [Tier(who, [Interval(*rest)], who) for who, *rest in TURNS]


@pytest.fixture
def read(config):
    def run(source, problems=None, transcribed=True, **options):
        return read_source(source, dataclasses.replace(config.data, **options), problems, transcribed)

    return run


def record(*paths):
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(path, np.zeros(160), 16000, format="WAV")


def turns(data):
    return [(u.speaker, u.clip.start, u.clip.end, " ".join(u.words)) for u in data.utterances]


def tier(name, *spans, text="some words", **more):
    return Tier(name, [Interval(start, end, text) for start, end in spans], **more)


@pytest.mark.parametrize("format", ["textgrid", "eaf", "srt", "vtt"])
@pytest.mark.parametrize(("encoding", "end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r")])
def test_timed_transcripts(read, tmp_path, format, encoding, end):
    record(tmp_path / "talk.wav")
    text = annotation_bytes(format, TIERS, 2).decode().replace("\n", end)
    (tmp_path / f"talk.{format.upper()}").write_bytes(text.replace("UTF-8", encoding[:6].strip("-")).encode(encoding))
    expected = [("talk" if format == "srt" else who, *rest) for who, *rest in TURNS]
    for source in (tmp_path, tmp_path / "talk.wav", tmp_path / f"talk.{format.upper()}"):
        assert turns(read(source)) == expected
    assert [u.key for u in read(tmp_path, transcribed=False).utterances] == ["talk-00000000", "talk-00001000"]
    assert [u.key for u in read(tmp_path / "talk.wav", transcribed=False).utterances] == ["talk"]


def test_elan_finds_media_of_another_name_and_takes_the_text_below_its_ids(read, tmp_path):
    record(tmp_path / "media/ZOOM 01.wav", tmp_path / "media/film.mp4")
    write_elan(tmp_path / "notes/story.eaf", ["C:\\Users\\me\\ZOOM 01.wav", "film.mp4"], TURNS, under_ids=True)
    data = read(tmp_path)
    assert turns(data) == TURNS
    assert not data.skipped
    assert '"tx@anna"' in data.kind
    assert data.utterances[0].clip.source == str(tmp_path / "media/ZOOM 01.wav")
    write_elan(lone := tmp_path / "media/lone.eaf", ["file:///gone/ZOOM%2001.wav"], TURNS)
    assert turns(read(lone)) == TURNS
    lone.unlink()
    assert {u.words for u in read(tmp_path, tier=("ft",)).utterances} == {("a", "translation")}
    with pytest.raises(KikitoriError, match=r'story.eaf: no tier is nope.*"tx@anna"'):
        read(tmp_path, tier=("nope",))
    (tmp_path / "media/ZOOM 01.wav").unlink()
    (tmp_path / "media/film.mp4").unlink()
    assert "its recording is not there" in read(tmp_path).skipped["notes/story"]


@pytest.mark.parametrize(
    ("tiers", "chosen"),
    [
        ([tier("A", (0, 5)), tier("B", (4, 9))], ["A", "B"]),
        ([tier("anna", (0, 60)), tier("bo", (9, 10))], ["anna", "bo"]),
        ([tier("sentence", (0, 5)), tier("words", (1, 2)), tier("phones", (1, 2))], ["sentence"]),
        (
            [tier("a - words", (0, 1)), tier("a - phones", (0, 1)), tier("b - words", (2, 3))],
            ["a - words", "b - words"],
        ),
        (
            [tier("Transcription", (0, 5)), tier("English", (0, 5)), tier("bell", (1, 1), points=True)],
            ["Transcription"],
        ),
        ([tier("x", (0, 5), speaker="p"), tier("y", (0, 5), parent="x"), tier("z", (0, 5), speaker="q")], ["x", "z"]),
        ([tier("Swahili", (0, 5)), tier("English", (0, 5))], None),
        ([tier("text", (0, 5)), tier("mystery", (6, 9))], None),
        ([tier("phones", (0, 5))], None),
    ],
)
def test_which_tiers_are_speech(tmp_path, tiers, chosen):
    if chosen:
        assert [tier.name for tier in speech_tiers(tiers, (), tmp_path / "a.eaf")] == chosen
    else:
        with pytest.raises(KikitoriError, match=f'unclear.*--tier.*"{tiers[-1].name}"'):
            speech_tiers(tiers, (), tmp_path / "a.eaf")


def test_a_tier_named_for_its_content_or_role_is_not_one_speaker_in_all_files(read, tmp_path):
    for name, tiers in {
        "a": ["text"],
        "b": ["Speaker 1", "Speaker 2"],
        "c": ["Speaker 1", "P07"],
        "d/e": ["x y"],
    }.items():
        record(tmp_path / f"{name}.wav")
        grid = annotation_bytes("textgrid", [tier(name, (n, n + 1)) for n, name in enumerate(tiers)], 2)
        (tmp_path / f"{name}.TextGrid").write_bytes(grid)
    assert [u.speaker for u in read(tmp_path).utterances] == [
        "a",
        "b-Speaker_1",
        "b-Speaker_2",
        "c-Speaker_1",
        "P07",
        "d",
    ]


def test_every_fixture_file_can_be_a_set(read, reference_data, tmp_path):
    record(tmp_path / "talk.wav")
    for path in (reference_data / "fixtures/annotations").glob("*/*.*"):
        copy = tmp_path / f"talk{''.join(path.suffixes[-2:] if path.suffix == '.gz' else path.suffixes[-1:])}"
        copy.write_bytes(path.read_bytes())
        intervals = {
            (i.start, i.end) for tier in read_annotation(copy).tiers if not tier.points for i in tier.intervals
        }
        clips = {(u.clip.start, u.clip.end) for u in read(copy, tier=("*",)).utterances}  # single words are joined
        assert {time for clip in clips for time in clip} <= {time for pair in intervals for time in pair}, path
        assert all(any(a <= start and end <= b for a, b in clips) for start, end in intervals), path


ROWS = [("s1", "a é.wav", '"Hello," he said; twice', "teens"), ("s2", "b.wav", "two, three", "")]


def table(delimiter, header=("Speaker ID", "File name", "Transcription", "age")):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([header, *ROWS])
    return text.getvalue()


TABLES = {
    "train.tsv": "client_id\tpath\tsentence\tage\tup_votes\n" + "".join("\t".join((*row, "2\n")) for row in ROWS),
    "metadata.csv": table(","),
    "semicolons.csv": "My recordings;;;\r\n\r\n" + table(";") + ";;;\r\n",
    "quoted.tsv": table("\t"),
    "metadata.jsonl": "".join(
        json.dumps(dict(zip(("speaker", "file_name", "text", "age"), r, strict=True))) + "\n" for r in ROWS
    ),
}


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_tables(read, tmp_path, name, encoding):
    record(tmp_path / unicodedata.normalize("NFD", "clips/a é.wav"), tmp_path / "clips/b.wav")
    (tmp_path / name).write_bytes(TABLES[name].encode(encoding))
    for source in (tmp_path, tmp_path / name):
        data = read(source, encoding="cp1252")
        assert turns(data) == [(who, 0, None, text) for who, _, text, _ in ROWS]
        assert not data.skipped
        assert data.labels == {"spk2age": {"s1": "teens"}}
        assert name in data.kind


def test_ljspeech_is_one_voice_and_a_spreadsheet_may_have_times(read, tmp_path):
    record(tmp_path / "lj/wavs/LJ1.0.wav", tmp_path / "lj/wavs/b.wav", tmp_path / "sheet/t.wav")
    (tmp_path / "lj/metadata.csv").write_text('LJ1.0|"In 2|"In two\nb|so|\n')
    assert turns(read(tmp_path / "lj")) == [("lj", 0, None, '"In two'), ("lj", 0, None, "so")]
    for text in ('"b"|"so be it"|\n||\n', "b\tso be it\n", 'sep=,\nb.wav,"so be it",\n'):
        (tmp_path / "lj/metadata.csv").write_text(text)
        assert read(tmp_path / "lj").transcripts == {"wavs/b": ["so", "be", "it"]}
    (tmp_path / "sheet/lengths.csv").write_text("t.wav,64\n")
    (tmp_path / "sheet/list.csv").write_text("file;start;end;text\nt.wav;0,5;1:02,5;one\nt.wav;63;64;two\n")
    assert turns(read(tmp_path / "sheet")) == [("t", 0.5, 62.5, "one"), ("t", 63, 64, "two")]


def test_faults_of_tables_are_named(read, tmp_path):
    record(tmp_path / "a.wav", tmp_path / "b.wav", tmp_path / "c.wav")
    (tmp_path / "train.csv").write_text("file,text\na.wav,one\nb.wav,\n")
    assert {key: why.rpartition(": ")[2] for key, why in read(tmp_path).skipped.items()} == {
        "b": "the row has no text",
        "c": "there is no transcript of it in train.csv (to use only what that lists, give it as the set)",
    }
    for content, message in {
        "a.wav,one\na.wav,two": r"test.csv:3: a.wav is also at .*test.csv:2",
        'a.wav,"one\nb.wav,two': "test.csv:2: a cell opens with a quotation mark",
        "a.wav,one, two": "test.csv:2: more cells than columns",
    }.items():
        (tmp_path / "test.csv").write_text(f"file,text\n{content}\n")
        with pytest.raises(KikitoriError, match=message):
            read(tmp_path / "test.csv")
    (tmp_path / "test.csv").write_text("file,text\nc.wav,three\n")
    with pytest.raises(KikitoriError, match=r"several tables of transcripts: test.csv, train.csv"):
        read(tmp_path)


def test_two_transcripts_are_reported_only_if_they_differ(read, tmp_path, caplog):
    record(tmp_path / "talk.wav")
    (tmp_path / "talk.txt").write_text("Été one, two!\nthree")
    (tmp_path / "talk.lab").write_text("été one two three")
    (tmp_path / "talk.en.vtt").write_bytes(annotation_bytes("vtt", TIERS, 2))
    assert turns(read(tmp_path)) == TURNS
    assert not caplog.text
    (tmp_path / "talk.txt").write_text("a note")
    assert "talk.lab and talk.txt differ" in read(tmp_path).skipped["talk"]
    (tmp_path / "talk.lab").unlink()
    assert turns(read(tmp_path)) == [("talk", 0, None, "a note")]
    assert "talk.en.vtt and talk.txt differ" in caplog.text


def test_transcripts_in_another_folder_and_earlier_results(read, tmp_path):
    record(tmp_path / "audio/a.wav", tmp_path / "audio/bo/b.wav", tmp_path / "c.wav")
    for name in ("text/a.txt", "text/b.lab", "c.txt"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("one")
    (tmp_path / "text/c.TextGrid").write_bytes(annotation_bytes("textgrid", TIERS, 2))
    data = read(tmp_path)
    assert data.speakers == {"audio/a": "audio/a", "audio/bo/b": "bo", "c": "c"}
    assert not data.skipped


def test_no_file_that_may_be_audio_is_passed_over_in_silence(read, tmp_path, caplog):
    record(tmp_path / "a.wav", tmp_path / "a.mp4", tmp_path / "b.dat", tmp_path / "exp/x.wav")
    (tmp_path / "exp/run.conf").touch()
    (tmp_path / "a.txt").write_text("one")
    (tmp_path / "photo.png").write_bytes(b"\x89PNG")
    data = read(tmp_path)
    assert list(data.transcripts) == ["a"]
    assert list(data.skipped) == ["b"]
    assert "passed over a.mp4" in caplog.text


@pytest.mark.parametrize("pattern", ["^[^_]+", r"(s\d+)_", r"(?P<speaker>s\d\d)(_)"])
def test_the_speaker_in_a_files_name(read, tmp_path, pattern):
    for name in ("s01_a", "s01_b", "all/s02_a"):
        record(tmp_path / f"{name}.wav")
        (tmp_path / f"{name}.txt").write_text("one")
    assert sorted(read(tmp_path, speaker_pattern=pattern).speakers.values()) == ["s01", "s01", "s02"]
    for wrong, message in (("s01", "finds no speaker in all/s02_a"), ("(", "no regular expression")):
        with pytest.raises(KikitoriError, match=message):
            read(tmp_path, speaker_pattern=wrong)


@pytest.mark.parametrize("name", [*TABLES, "lj.csv", "b.eaf", "b.textgrid", "b.srt", "b.vtt", "b.txt"])
def test_any_bytes_give_utterances_or_a_clear_error(read, tmp_path, name):
    record(tmp_path / "a é.wav", tmp_path / "b.wav")
    format, random, usable = name.partition(".")[2], np.random.default_rng(0), 0
    timed = name.startswith("b.") and format != "txt"
    original = annotation_bytes(format, TIERS, 2) if timed else TABLES.get(name, "b|one|two\nc|x|y\n").encode()
    for _ in range(150):
        data = bytearray(original)
        for place in random.integers(len(data), size=random.integers(1, 4)):
            data[place : place + random.integers(4)] = random.choice(
                [*'",\t|\n/.<0 \\', "", "..", "\0", "é", "x" * 300]
            ).encode()
        (tmp_path / name).write_bytes(data)
        try:
            utterances = read(tmp_path).utterances
        except KikitoriError:
            continue
        usable += bool(utterances)
        assert all(len(f"{u.key} {u.speaker} {u.clip.recording}".split()) == 3 for u in utterances)
    assert usable > 5


@pytest.mark.parametrize(
    ("speakers", "recordings", "whole", "note"),
    [(10, 20, "speaker", "whole speakers"), (2, 10, "recording", "too few speakers"), (1, 1, "", "last 20 utterances")],
)
def test_holding_out(caplog, speakers, recordings, whole, note):
    caplog.set_level("INFO")
    clips = [Clip(f"r{n % recordings}", "x.wav", n, n + 1) for n in range(100)]
    data = data_dir_of([Utterance(f"u{n}", f"s{n % speakers}", ("a",), clip) for n, clip in enumerate(clips)])
    train, test = hold_out(data, 0.2, "test")
    assert len(test.utterances) == 20
    assert sorted([*train.transcripts, *test.transcripts]) == sorted(data.transcripts)
    groups = [
        {u.speaker if whole == "speaker" else u.clip.recording for u in part.utterances} for part in (train, test)
    ]
    assert note in caplog.text
    assert not whole or groups[0].isdisjoint(groups[1])


def sources(data, root):
    """By its words, the file that each utterance got."""
    return {" ".join(u.words): os.path.relpath(u.clip.source, root) for u in data.utterances}


@pytest.mark.parametrize(
    ("table", "recordings", "rows"),
    [
        # A row whose file is missing keeps its own path, which the check of the audio then reports.
        ("t.csv", "bob/001.wav", "anna/001.wav"),
        ("t.csv", "bob/001.wav", "anna/001.wav bob/001.wav"),
        ("t.csv", "bob/001.wav anna/002.wav", "anna/001.wav anna/002.wav"),
        ("t.csv", "001.wav", "anna/001.wav"),
        ("t.csv", "clips/001.wav", "anna/001.wav"),
        ("t.csv", "bob/wav/001.wav", "anna/wav/001.wav"),
        ("t.csv", "day2/anna/001.wav", "day1/anna/001.wav"),
        ("t.csv", "clips/002.wav recordings/001.wav", "clips/001.wav clips/002.wav"),
        ("t.csv", "002.wav old/001.wav", "001.wav 002.wav"),
        ("t.csv", "bob/001.wav bob/002.wav", "001.wav bob/002.wav"),
        ("t.csv", "anna/001.wav bob/001.wav", "001.wav"),
        ("t.csv", "bob/001.wav", "/gone/anna/001.wav"),
        ("t.csv", "001.wav", "/gone/anna/001.wav /gone/bob/001.wav"),
        ("anna/t.csv", "anna/002.wav bob/001.wav", "001.wav"),
        ("bob/t.csv", "bob/001.wav anna/002.wav", "../anna/001.wav"),
        # These are all there.
        ("t.csv", "anna/001.wav bob/001.wav", "anna/001.wav bob/001.wav"),
        ("meta/t.csv", "anna/001.wav bob/001.wav", "../anna/001.wav ../bob/001.wav"),
    ],
)
def test_a_row_never_gets_another_file(read, tmp_path, table, recordings, rows):
    record(*(tmp_path / name for name in recordings.split()))
    path = tmp_path / table
    path.parent.mkdir(exist_ok=True)
    path.write_text("file,text\n" + "".join(f"{row},{row}\n" for row in rows.split()))
    for source in (tmp_path, path):
        assert sources(read(source), tmp_path) == {
            row: os.path.relpath(path.parent / row, tmp_path) for row in rows.split()
        }


@pytest.mark.parametrize(
    ("table", "rows"),
    [
        ("meta/t.csv", {"anna/001.wav": "Ton/anna/001.wav", "bob/001.wav": "Ton/bob/001.wav"}),
        ("meta/t.csv", {"a.wav": "Ton/a.wav", "b": "Ton/more/b.wav"}),
        ("t.csv", {"/gone/anna/001.wav": "anna/001.wav", "D:\\old\\bob\\001.wav": "bob/001.wav"}),
        ("t.csv", {"/gone/corpus/a.wav": "a.wav", "/gone/corpus/b.wav": "audio/b.wav"}),
        ("t.csv", {"a.mp3": "clips/a.wav", "B.MP3": "clips/b.mp3"}),
        ("t.csv", {"old_name/wavs/a.wav": "wavs/a.wav"}),
        ("t.csv", {"anna\\001": "anna/001.flac", "bob/001": "bob/001.flac"}),
    ],
)
def test_a_table_finds_recordings_that_lie_apart_or_have_moved(read, tmp_path, table, rows):
    record(*(tmp_path / name for name in rows.values()))
    (tmp_path / table).parent.mkdir(exist_ok=True)
    (tmp_path / table).write_text("file,text\n" + "".join(f"{row},{row}\n" for row in rows))
    data = read(tmp_path)
    assert sources(data, tmp_path) == rows
    assert not data.skipped


def test_absolute_paths_in_a_table_mean_the_files_of_the_set_or_of_its_copy(read, tmp_path, monkeypatch):
    record(tmp_path / "set/anna/1.wav")
    (tmp_path / "set/t.csv").write_text(f"file,text\n{tmp_path}/set/anna/1.wav,one\n")
    shutil.copytree(tmp_path / "set", tmp_path / "copy")
    monkeypatch.chdir(tmp_path)
    for name in ("set", "copy"):
        data = read(Path(name))
        assert sources(data, tmp_path) == {"one": f"{name}/anna/1.wav"}
        assert not data.skipped
    (tmp_path / "copy/anna/1.wav").write_bytes(b"another recording")
    assert sources(read(Path("copy")), tmp_path) == {"one": "set/anna/1.wav"}


@pytest.mark.parametrize(
    ("elan", "link", "recording", "found"),
    [
        ("anna/001.eaf", "001.wav", "bob/001.wav", False),
        ("anna/story.eaf", "file:///gone/anna/001.wav", "bob/001.wav", False),
        ("001.eaf", "./anna/001.wav", "bob/001.wav", False),
        ("bob/story.eaf", "../anna/001.wav", "bob/001.wav", False),
        ("notes/story.eaf", "../anna/001.wav", "001.wav", False),
        ("notes/story.eaf", "file:///gone/Ton/anna/001.wav", "Ton/anna/001.wav", True),
        ("anna/story.eaf", "file:///C:/Users/me/Desktop/001.wav", "anna/001.wav", True),
        ("ELAN/story.eaf", "./001.wav", "anna/001.wav", True),
        ("anna/story.eaf", "../Media/001.wav", "anna/001.wav", True),
        ("anna/001.eaf", "renamed.wav", "anna/001.wav", True),
    ],
)
def test_a_link_in_elan_never_gets_another_file(read, tmp_path, elan, link, recording, found):
    record(tmp_path / recording)
    write_elan(tmp_path / elan, [link], TURNS)
    data = read(tmp_path)
    assert {u.clip.source for u in data.utterances} == ({str(tmp_path / recording)} if found else set())
    assert any("its recording is not there" in reason for reason in data.skipped.values()) != found


@pytest.mark.parametrize("suffix", [".txt", ".srt"])
@pytest.mark.parametrize(
    "pairs",
    [
        {"anna/001": None, "anna/002": "anna/002", None: "bob/001"},
        {"anna/001": None, "bob/002": "bob/002", None: "bob/001"},
        {"text/anna/001": None, "text/bob/002": "audio/bob/002", None: "audio/bob/001"},
        {"text/anna/001": None, "text/bob/001": "audio/bob/001"},
        {"Texte/anna/001": "Ton/anna/001", "Texte/bob/001": "Ton/bob/001"},
        {"Texte/a": "Ton/a", "Texte/b": "Ton/bob/b"},
        {"a": "a", "b": "audio/b"},
    ],
)
def test_a_transcript_in_another_folder_never_gets_another_speakers_file(read, tmp_path, pairs, suffix):
    record(*(tmp_path / f"{name}.wav" for name in pairs.values() if name))
    for name in filter(None, pairs):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / f"{name}{suffix}").write_text("1\n0:00:00,000 --> 0:00:01,000\n" * (suffix == ".srt") + f"{name}\n")
    assert sources(read(tmp_path), tmp_path) == {text: f"{name}.wav" for text, name in pairs.items() if text and name}


def test_names_keep_their_spaces_and_ids_do_not_collide(read, tmp_path):
    names = ["a b", "a_b", "a  b", unicodedata.normalize("NFD", "day 1/é.x")]
    for number, name in enumerate(names):
        record(tmp_path / f"{name}.wav")
        (tmp_path / f"{name}.txt").write_text(f"w{number}")
    data = read(tmp_path)
    assert data.names == dict(zip(["a_b++", "a_b", "a_b+", "day_1/é.x"], names, strict=True))
    assert {data.names[u.clip.recording]: u.words for u in data.utterances} == {
        name: (f"w{number}",) for number, name in enumerate(names)
    }


def test_a_set_knows_every_file_that_it_was_read_from(read, tmp_path):
    folder = tmp_path / "set"
    record(*(folder / name for name in ("a.wav", "a.mp4", "b.wav", "no text.wav")), tmp_path / "far.wav")
    texts = {"a.txt": "one", "a.srt": "damaged", "t.csv": "file,text\nb,two\n../far.wav,three", "utt2mood": "a glad"}
    for name, text in texts.items():
        (folder / name).write_text(text)
    (folder / "a.TextGrid").write_bytes(annotation_bytes("textgrid", TIERS, 2))
    expected = {*folder.iterdir(), tmp_path / "far.wav"}
    (folder / "README.txt").write_text("not a transcript")
    assert read(folder).inputs == expected

    (kaldi := tmp_path / "kaldi").mkdir()
    (kaldi / "wav.scp").write_text(f"a {folder}/a.wav\nb sox '{folder}/no text.wav' -t wav - |\n")
    (kaldi / "text").write_text("a one\nb two\n")
    assert read(kaldi, transcribed=False).inputs == {*kaldi.iterdir(), folder / "a.wav", folder / "no text.wav"}
