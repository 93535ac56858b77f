"""Draft, correct, train again, align, search and measure, on a synthetic recording of two speakers."""

import csv
import json
import os
import re
import shutil
import subprocess
import sys
import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np
import pandas as pd
import pympi
import pytest
import soundfile
from helpers import ROOT, WORDS, kikitori, run_recipe, speak, write_elan
from praatio import textgrid

import kikitori as api
from kikitori.hmm.labels import phone_spans, word_spans
from kikitori.hmm.storage import load_model
from kikitori.io.annotations import Interval, Tier, annotation_bytes, read_annotation
from kikitori.io.annotations.authorship import as_draft, is_untouched_draft, without_draft_marks
from kikitori.io.ark import read_at, read_scp
from kikitori.io.sets import read_source

VOICES = {"ABI": 0.93, "Ko Ra": 1.07}
TRANSCRIBED, EMPTY = 40, 46  # turns; the rest has no annotation


def record(folder, count=60):
    """Writes story.wav, and returns its turns as (speaker, start, end, text)."""
    random, clips, turns = np.random.default_rng(5), [], []
    for _ in range(count):
        who, words = random.choice(list(VOICES)), random.choice(list(WORDS), random.integers(3, 6))
        samples, start = speak(words, random, VOICES[who])[0], sum(map(len, clips)) / 16000
        turns.append((str(who), round(start, 3), round(start + len(samples) / 16000, 3), " ".join(words)))
        clips += [samples, random.normal(0, 0.01, 160 * random.integers(50, 90))]
    folder.mkdir(parents=True)
    soundfile.write(folder / "story.wav", np.concatenate(clips), 16000)
    return turns


@pytest.fixture
def turns(tmp_path):
    turns = record(tmp_path / "recordings")
    written = [*turns[:TRANSCRIBED], *((*turn[:3], "") for turn in turns[TRANSCRIBED:EMPTY])]
    write_elan(tmp_path / "recordings/story.eaf", ["story.wav"], written, under_ids=True)
    return turns


@pytest.fixture
def model(trained):
    return trained / "exp/final"


def annotations(path):
    """All that have text, as pympi reads them."""
    elan = pympi.Eaf(str(path))
    return {(tier, *entry[:3]) for tier in elan.tiers for entry in elan.get_annotation_data_for_tier(tier) if entry[2]}


def edit(path, change):
    """Through pympi, which saves the file in its own way."""
    elan = pympi.Eaf(str(path))
    change(elan)
    path.unlink()
    elan.to_file(str(path))


def check_elan(path):
    """The rules that the schema cannot state: children lie within their parents, and no tier overlaps itself."""
    elan = pympi.Eaf(str(path))
    for name, (aligned, _, attributes, _) in elan.tiers.items():
        spans = sorted(entry[:2] for entry in elan.get_annotation_data_for_tier(name))
        assert all(start < end for start, end in spans)
        assert (np.diff(np.ravel(spans)) >= 0).all()
        if aligned and (parent := attributes.get("PARENT_REF")):
            assert elan.linguistic_types[attributes["LINGUISTIC_TYPE_REF"]]["CONSTRAINTS"] == "Included_In"
            outer = [entry[:2] for entry in elan.get_annotation_data_for_tier(parent)]
            assert all(any(a <= start and end <= b for a, b in outer) for start, end in spans)
    link = elan.media_descriptors[0]["RELATIVE_MEDIA_URL"]
    assert (path.parent / link).is_file()


def in_praat(path, script=""):
    """Opens the file, runs the script on it, and saves it again."""
    if not shutil.which("praat"):
        pytest.skip("needs Praat (Debian: praat)")
    path.with_suffix(".praat").write_text(f'Read from file: "{path}"\n{script}\nSave as text file: "{path}"\n')
    subprocess.run(["praat", "--run", path.with_suffix(".praat")], check=True, capture_output=True)


def drafts_of(path):
    return sorted((a, b, tier, text) for tier, a, b, text in annotations(path) if text.startswith("[draft"))


@pytest.mark.slow
def test_the_loop_runs_twice_and_no_annotation_of_the_users_changes(tones, turns, tmp_path, config):
    data, work = tmp_path / "recordings", tmp_path / "work"
    for number, trained_on in enumerate((TRANSCRIBED, TRANSCRIBED + 3)):
        output = run_recipe({"--train": data, "--config": tones["--config"]}, work)
        assert f"{trained_on} utterances, 2 speakers" in output
        users = {entry for entry in annotations(data / "story.eaf") if not is_untouched_draft(entry[3])}
        kikitori("transcribe", work / "exp/final", data, "--complete", "-o", drafted := tmp_path / f"drafts{number}")
        kikitori("align", work / "exp/final", drafted / "story.eaf", aligned := tmp_path / f"aligned{number}")
        assert users <= annotations(drafted / "story.eaf")
        assert {entry for entry in users if entry[0][:2] in ("re", "tx", "ft")} <= annotations(aligned / "story.eaf")
        check_elan(drafted / "story.eaf")
        check_elan(aligned / "story.eaf")
        elan = pympi.Eaf(str(aligned / "story.eaf"))
        assert len(elan.tiers) == 1 + 2 * 5
        assert elan.tiers["words@Ko Ra"][2]["PARENT_REF"] == "ref@Ko Ra"
        assert elan.tiers["phones@Ko Ra"][2]["PARTICIPANT"] == "Ko Ra"
        if number:
            break
        drafts = drafts_of(aligned / "story.eaf")
        assert np.mean([d[2] == f"tx@{turn[0]}" for d, turn in zip(drafts, turns[TRANSCRIBED:], strict=True)]) >= 0.9
        right = [without_draft_marks(d[3]) == turn[3] for d, turn in zip(drafts, turns[TRANSCRIBED:], strict=True)]
        assert np.mean(right) > 0.7

        # One is accepted, one corrected within its tag, one typed anew, and one only gets more spaces.
        texts = [drafts[0][3].partition("] ")[2], drafts[1][3] + "!", turns[TRANSCRIBED + 2][3], drafts[3][3] + " "]
        content = (aligned / "story.eaf").read_text()
        for draft, text in zip(drafts, texts, strict=False):
            content = content.replace(f">{draft[3]}<", f">{text}<")
        (data / "story.eaf").write_text(content)

        def move(elan):
            nonlocal moved
            slot = next(iter(elan.tiers["words@ABI"][0].values()))[0]
            moved = elan.timeslots[slot] = elan.timeslots[slot] + 60

        moved = 0
        edit(data / "story.eaf", move)

    assert moved in [entry[1] for entry in annotations(aligned / "story.eaf") if entry[0] == "words@ABI"]
    assert moved in [entry[1] for entry in annotations(aligned / "story.eaf") if entry[0] == "phones@ABI"]
    first = next(u for u in read_source(work / "data/recordings", config.data).utterances if u.speaker == "ABI")
    (labels,) = read_at([read_scp(work / "exp/ali/ali.scp")[first.key]], "integers")
    spans = phone_spans(load_model(work / "exp/ali").topology, labels)
    frame = spans.starts[word_spans(spans)[0][0]]
    assert first.clip.start + 0.0075 + frame / 100 == pytest.approx(moved / 1000, abs=0.006)

    if not (schemas := os.environ.get("KIKITORI_ELAN_SCHEMAS")):
        pytest.skip("the last check needs ELAN's schemas, in the folder that KIKITORI_ELAN_SCHEMAS names")
    from lxml import etree

    for path in (tmp_path / "drafts0/story.eaf", tmp_path / "aligned0/story.eaf", aligned / "story.eaf"):
        etree.XMLSchema(file=f"{schemas}/EAFv2.8.xsd").assertValid(etree.parse(path))


def test_transcribe_says_what_it_passes_over_and_its_draft_is_no_truth(model, turns, tmp_path):
    data = tmp_path / "recordings"
    assert "6 empty annotations. To fill them in, give --complete" in kikitori("transcribe", model, data)
    (data / "story.eaf").rename(tmp_path / "story.eaf")
    kikitori("transcribe", model, data / "story.wav", "--format", "eaf", "-o", data / "story.eaf")
    assert "only drafts that nobody has checked" in kikitori("validate", data, ok=False)
    assert "has no words" in kikitori("score", data / "story.eaf", tmp_path / "story.eaf", ok=False)
    assert float(kikitori("score", tmp_path / "story.eaf", data / "story.eaf").split("%WER")[1].split()[0]) < 10


def test_a_textgrid_is_completed_and_keeps_the_boundaries_that_praat_moved(model, tmp_path):
    turns = record(data := tmp_path / "recordings", 20)
    tiers = [Tier(who, [Interval(*turn[1:]) for turn in turns[:12] if turn[0] == who]) for who in VOICES]
    tiers.append(Tier("notes", [Interval(1, 2, "a door")]))
    (data / "story.TextGrid").write_bytes(
        annotation_bytes("textgrid", tiers, soundfile.info(data / "story.wav").duration)
    )
    kikitori("transcribe", model, data / "story.wav", "--complete", "-o", tmp_path / "drafts")
    in_praat(tmp_path / "drafts/story.TextGrid")
    found = read_annotation(tmp_path / "drafts/story.TextGrid").tiers
    drafts = [(tier.name, *one[:2]) for tier in found for one in tier.intervals if is_untouched_draft(one.text)]
    moments = [(who, time) for who, start, end, _ in turns[12:] for time in np.arange(start + 0.2, end - 0.2, 0.05)]
    assert np.mean([[name for name, a, b in drafts if a <= time < b] == [who] for who, time in moments]) > 0.9

    def aligned(number):
        kikitori("align", model, data, tmp_path / f"out{number}")
        in_praat(shutil.copy(tmp_path / f"out{number}/story.TextGrid", data / "story.TextGrid"))
        return {tier.name: tier for tier in read_annotation(data / "story.TextGrid").tiers}

    before = aligned(0)
    assert [tier.moved for tier in before.values()] == [None] * 3 + [frozenset()] * 4
    assert "12 usable" in kikitori("validate", data)
    grid = textgrid.openTextgrid(str(data / "story.TextGrid"), True)
    words, phones = (list(grid.getTier(f"ABI - {kind}").entries) for kind in ("words", "phones"))
    word = next(n for n, entry in enumerate(words) if len(entry.label) > 2)
    phone = next(n for n, entry in enumerate(phones) if entry.start > 8 and entry.label and phones[n + 1].label == "u")
    times = round(words[word].end - 0.123456, 6), round(phones[phone].end + 0.03, 6)
    for name, entries, n, time in (("words", words, word, times[0]), ("phones", phones, phone, times[1])):
        entries[n : n + 2] = entries[n]._replace(end=time), entries[n + 1]._replace(start=time)
        grid.replaceTier(f"ABI - {name}", grid.getTier(f"ABI - {name}").new(entries=entries))
    grid.save(str(data / "story.TextGrid"), "short_textgrid", True)
    for number in (1, 2):
        after = aligned(number)
        assert list(after) == list(before)
        assert sorted(after["ABI - words"].moved) == pytest.approx(times[:1], abs=1e-5)
        assert sorted(after["ABI - phones"].moved) == pytest.approx(times[1:], abs=1e-5)
        assert min(abs(one.end - times[0]) for one in after["ABI - phones"].intervals) < 1e-4
        assert [one.text for one in after["ABI - phones"].intervals] == [
            i.text for i in before["ABI - phones"].intervals
        ]


def test_a_word_that_was_placed_by_hand_takes_its_neighbours_along(model, tmp_path):
    """Two of three equal words are transcribed, and the user says that they are the other two."""
    random = np.random.default_rng(0)
    clips = [speak(["kusa"], random) for _ in range(3)]
    starts = np.cumsum([0, *(len(samples) for samples, _ in clips)])[:3] / 16000 + [times[0][0] for _, times in clips]
    words = list(zip(starts, [np.ptp(times) for _, times in clips], strict=True))
    (data := tmp_path / "data").mkdir()
    soundfile.write(data / "a.wav", np.concatenate([samples for samples, _ in clips]), 16000)
    (data / "a.txt").write_text("kusa kusa")
    kikitori("align", model, data, tmp_path / "first")
    grid = textgrid.openTextgrid(str(tmp_path / "first/a.TextGrid"), False)
    for chosen in (0, 1):
        entries = [(round(start, 3), round(start + length, 3), "kusa") for start, length in words[chosen:][:2]]
        grid.replaceTier("words", grid.getTier("words").new(entries=entries))
        grid.save(str(data / "a.TextGrid"), "long_textgrid", True)
        rows = pd.DataFrame(api.load(model).align_files(data)).dropna(subset="start")
        assert list(rows.groupby("word_number").start.min()) == [entry[0] for entry in entries]
        assert (rows.end - rows.start).between(0.05, 0.15).all()


def test_a_textgrid_from_elan_has_the_utterances_and_a_tier_with_glosses_stays(model, turns, tmp_path, config):
    data = tmp_path / "recordings"
    kikitori("align", model, data, tmp_path / "grid", "--format", "textgrid")
    in_praat(tmp_path / "grid/story.TextGrid")
    names = [tier.name for tier in read_annotation(tmp_path / "grid/story.TextGrid").tiers]
    assert sorted(names) == sorted(f"{kind}@{who}" for kind in ("tx", "words", "phones") for who in VOICES)

    def gloss(elan):
        elan.add_tier("gloss@ABI", "below", "words@ABI")
        elan.add_ref_annotation(
            "gloss@ABI", "words@ABI", elan.get_annotation_data_for_tier("words@ABI")[0][0] + 5, "grass"
        )

    kikitori("align", model, data, tmp_path / "first")
    edit(shutil.copy(tmp_path / "first/story.eaf", data / "story.eaf"), gloss)
    assert len(read_source(data, config.data).utterances) == TRANSCRIBED
    kikitori("align", model, data, tmp_path / "second")
    before, after = (pympi.Eaf(str(folder / "story.eaf")).tiers for folder in (data, tmp_path / "second"))
    assert all(before[name][:2] == after[name][:2] for name in ("gloss@ABI", "words@ABI"))
    slots = {slot.get("TIME_SLOT_ID") for slot in ET.parse(tmp_path / "second/story.eaf").iter("TIME_SLOT")}
    assert slots == set(re.findall(r'TIME_SLOT_REF\d="(\w+)"', (tmp_path / "second/story.eaf").read_text()))


@pytest.mark.parametrize(
    ("text", "is_draft"),
    [
        (as_draft("café u(?)"), True),
        (as_draft("café u(?)").replace("é", "e\u0301") + "\n", True),
        (f"{as_draft('a')} {as_draft('b')} c", True),
        (as_draft("café u(?)").removesuffix("(?)"), False),
        ("a " + as_draft("b"), False),
        ("café u(?)", False),
    ],
)
def test_a_draft_is_the_users_once_it_is_touched(text, is_draft):
    assert is_untouched_draft(text) == is_draft
    assert not set(without_draft_marks(text)) & set("[]?")


def test_tables_open_in_pandas_and_r_and_words_stay_text(model, tmp_path):
    (data := tmp_path / "data").mkdir()
    soundfile.write(data / "a.wav", speak(["kusa", "ami", "mu", "ika"], np.random.default_rng(0))[0], 16000)
    (data / "a.txt").write_text('"Kusa, =ami null ika# sumi sumi kusa aki aki sumi')
    (tmp_path / "lexicon").write_text("null m u\n")
    for format in ("tsv", "csv", "json"):
        kikitori("align", model, data, tmp_path / "out", "--format", format, "--lexicon", tmp_path / "lexicon")
    table = pd.read_csv(tmp_path / "out/alignment.csv")
    pd.testing.assert_frame_equal(table, pd.read_table(tmp_path / "out/alignment.tsv"))
    columns = "recording speaker utterance word word_start word_end phone start end confidence problem"
    assert list(table)[:11] == columns.split()
    spoken = table.dropna(subset="phone")
    assert list(spoken.groupby("word_number").word.first()) == ['"Kusa,', "'=ami", "'null", "ika#"]
    assert "".join(spoken.phone) == "kusaamimuika"
    assert list(table.problem.dropna()) == ["unspoken"]
    (utterance,) = json.loads((tmp_path / "out/a.json").read_text())["utterances"]
    assert [phone["word"] + 1 for phone in utterance["phones"]] == list(spoken.word_number)
    rows = pd.DataFrame(api.load(model, lexicon=tmp_path / "lexicon").align_files(data))
    assert list(rows.dropna(subset="start").start) == list(spoken.start)
    if not shutil.which("Rscript"):
        pytest.skip("the last check needs R (Debian: r-base-core)")
    script = 'cat(read.delim("alignment.tsv")$word, sep = "\\n")'
    words = subprocess.check_output(["Rscript", "-e", script], cwd=tmp_path / "out", text=True).splitlines()
    assert words == list(table.word)


def test_the_api_names_its_arguments(model, turns, tmp_path):
    data, recogniser = tmp_path / "recordings", api.load(model)
    rows = recogniser.complete(data, tmp_path / "drafts")
    assert {row["speaker"] for row in rows} == set(VOICES)
    (tmp_path / "drafts/story.eaf").write_text("mine")
    failures = {
        "overwrite=": lambda: recogniser.complete(data, tmp_path / "drafts"),
        "tier=": lambda: api.load(model, tier="nothing").align_files(data),
        "lm=": lambda: api.load("english").transcribe(data / "story.wav"),
        "spelling=": lambda: api.load("english", spelling=data / "story.eaf"),
        "lexicon=": lambda: recogniser.search(data, "xyz"),
        "format=": lambda: recogniser.align_files(data, tmp_path / "out", "doc"),
    }
    for name, call in failures.items():
        with pytest.raises(api.KikitoriError, match=name) as error:
            call()
        assert " --" not in str(error.value)


@pytest.mark.slow
def test_the_commands_of_the_walk_through_run(tones, turns, tmp_path):
    kikitori("init", tmp_path / "recipe")
    (tmp_path / "recipe/conf/pretrained.conf").write_text(tones["--config"].read_text())  # no encoder is fetched
    shutil.move(tmp_path / "recordings", tmp_path / "recipe")
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/elan.md").read_text(), re.DOTALL)
    script = "set -e\n" + "".join(blocks).replace("./run.sh", "kikitori run").replace("ngai", next(iter(WORDS)))
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    environment = {
        **os.environ,
        "PATH": path,
        "KIKITORI_ROOT": str(tmp_path / "recipe"),
        "KIKITORI_CACHE": str(tmp_path),
    }
    done = subprocess.run(
        ["bash", "-c", script], cwd=tmp_path / "recipe", env=environment, capture_output=True, text=True
    )
    assert not done.returncode, done.stderr
    with (tmp_path / "recipe/table/alignment.tsv").open() as table:
        assert {row["speaker"] for row in csv.DictReader(table, delimiter="\t")} == set(VOICES)
