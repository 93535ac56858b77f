"""Times in a transcript are hints, the audio decides what was said, and a recording may have several channels."""

import numpy as np
import pandas as pd
import pympi
import pysubs2
import pytest
import soundfile
from helpers import WORDS, kikitori, speak, write_elan

import kikitori as api
from kikitori.io.annotations import Interval, Tier, annotation_bytes


@pytest.fixture(scope="module")
def aligner(trained):
    return api.load(trained / "exp/final")


@pytest.fixture
def lines(tmp_path):
    """Writes talk.wav, and returns each sentence as its words, each an Interval."""
    random, clips, lines = np.random.default_rng(1), [], []
    for _ in range(14):
        words = random.choice([word for word in WORDS if len(word) > 2], random.integers(3, 6))
        (samples, times), offset = speak(words, random), sum(map(len, clips)) / 16000
        lines.append([Interval(offset + a, offset + b, str(word)) for (a, b), word in zip(times, words, strict=True)])
        clips.append(samples)
    soundfile.write(tmp_path / "talk.wav", np.concatenate(clips), 16000)
    return lines


def cue(words):
    return Interval(words[0].start, words[-1].end, " ".join(word.text for word in words))


def check(rows, lines, tolerance=0.05):
    table = pd.DataFrame(rows)
    words = table.drop_duplicates(["utterance", "word_number"]).sort_values("word_start")
    assert not table.problem.any()
    assert list(words.word) == [word.text for line in lines for word in line]
    np.testing.assert_allclose(words.word_start, [word.start for line in lines for word in line], atol=tolerance)


CHANGES = {
    "late": lambda time, side, random: time + 0.25,
    "too long": lambda time, side, random: time + side,
    "seconds late": lambda time, side, random: time + 3,
    "jittered": lambda time, side, random: max(time + random.uniform(-0.45, 0.45), 0),
    "drifting": lambda time, side, random: time * 1.1,
    "one cuts into a word": lambda time, side, random: time - 0.2 * (side and 9 < time < 11),
}


@pytest.mark.parametrize("change", CHANGES)
def test_subtitles_come_out_retimed_with_their_cues(aligner, lines, tmp_path, change):
    random, subtitles = np.random.default_rng(0), pysubs2.SSAFile()
    for one in map(cue, lines):
        start, end = (round(1000 * CHANGES[change](time, side, random)) for side, time in enumerate(one[:2]))
        subtitles.append(pysubs2.SSAEvent(start, end, text=r"{\i1}" + one.text.replace(" ", r"{\i0}\N", 1)))
    subtitles.insert(3, pysubs2.SSAEvent(subtitles[2].end, subtitles[2].end + 100, text="[music]"))
    subtitles.save(str(tmp_path / "talk.srt"))
    check(aligner.align_files(tmp_path / "talk.wav", tmp_path / "out", "srt"), lines)
    retimed = pysubs2.load(str(tmp_path / "out/talk.srt"))
    assert sorted(event.text for event in retimed) == sorted(event.text for event in subtitles)
    times = [(event.start / 1000, event.end / 1000) for event in retimed if event.text != "[music]"]
    np.testing.assert_allclose(times, [cue(line)[:2] for line in lines], atol=0.06)


def test_a_tier_of_words_gets_phones_for_each(aligner, lines, tmp_path):
    tier = Tier("words", [word for line in lines for word in line])
    (tmp_path / "talk.TextGrid").write_bytes(annotation_bytes("textgrid", [tier], 40))
    check(aligner.align_files(tmp_path / "talk.wav"), lines)


def test_the_speech_around_a_few_annotations_is_no_problem_and_takes_no_word(aligner, lines, tmp_path):
    write_elan(tmp_path / "talk.eaf", ["talk.wav"], [("A", *cue(line)[:3]) for line in lines[1::4]])
    check(aligner.align_files(tmp_path / "talk.wav"), lines[1::4])


def test_words_beyond_their_annotation_keep_their_times_on_a_tier_of_their_own(aligner, lines, tmp_path):
    turns = [("A", *cue(line)[:3]) for line in lines]
    turns[5] = ("A", lines[5][1].start, *turns[5][2:])
    write_elan(tmp_path / "talk.eaf", ["talk.wav"], turns)
    check(aligner.align_files(tmp_path / "talk.wav", tmp_path / "out"), lines)
    elan = pympi.Eaf(str(tmp_path / "out/talk.eaf"))
    assert [elan.tiers[name][2].get("PARENT_REF") for name in ("words", "words 2")] == ["A", None]
    assert [entry[2] for entry in elan.get_annotation_data_for_tier("words 2")] == [word.text for word in lines[5]]


def test_text_that_whisper_made_up_is_reported_and_costs_no_other_word(aligner, lines, tmp_path):
    segments = [
        {"start": round(cue(line).start), "end": round(cue(line).end), "text": cue(line).text} for line in lines
    ]
    segments.append({"start": segments[-1]["end"], "end": 60, "text": " aki ami" * 5})
    pd.Series({"segments": segments}).to_json(tmp_path / "talk.json")
    with pytest.warns(UserWarning, match="No result for 1 utterance"):
        *rows, last = aligner.align_files(tmp_path / "talk.wav")
    check(rows, lines)
    assert (last["word"], last["problem"]) == (segments[-1]["text"].strip(), "mismatch")


def test_the_lines_of_a_script_become_the_cues(aligner, lines, tmp_path):
    script = [cue(part).text for line in lines for part in (line[:2], line[2:])]
    (tmp_path / "talk.txt").write_text("\n\n".join(script))
    aligner.align_files(tmp_path / "talk.wav", tmp_path / "out", "vtt")
    assert [event.text for event in pysubs2.load(str(tmp_path / "out/talk.vtt"))] == script


@pytest.mark.parametrize(
    ("text", "heard"),
    [
        ("(kusa) ami [sumi ika] (aki) mu [laughs]", "(kusa) ami [sumi ika] mu"),
        ("[aki] kusa (ami sumi ika) ((mu))", "kusa (ami sumi ika) ((mu))"),
        ("kusa ami (aki aki aki) sumi ika mu (u)", "kusa ami sumi ika mu"),
        ("[kusa ami sumi ika mu]", "[kusa ami sumi ika mu]"),
        ("kusa—ami…sumi,ika/mu.", "kusa— ami… sumi, ika/ mu."),
        ("ku:::sa (0.2) a↑mi=sumi °ika° &=laughs mu@q +...", "ku:::sa a↑mi= sumi °ika° mu@q"),
    ],
)
def test_the_audio_decides_on_brackets_and_marks_are_not_read(aligner, text, heard):
    samples, times = speak(["kusa", "ami", "sumi", "ika", "mu"], np.random.default_rng(2))
    result = aligner.align(samples, text, 16000)
    assert (result.text, result.problems) == (heard, ())
    np.testing.assert_allclose([word.start for word in result.words], np.array(times)[:, 0], atol=0.05)


@pytest.mark.parametrize("at_once", [True, False])
def test_each_tier_is_aligned_to_its_own_channel(aligner, tmp_path, at_once):
    """The first tier's speaker is on the second channel, and each is heard faintly on the other's."""
    random, said = (
        np.random.default_rng(0),
        {"Anna": ["kusa", "ami", "sumi", "aki"], "Ben": ["ika", "mu", "kusa", "ami"]},
    )
    channels, tiers, lines = random.normal(0, 0.01, (96000, 2)), [], {}
    for number, (who, words) in enumerate(said.items()):
        (samples, times), start = speak(words, random), 0 if at_once else 3 * number
        within = channels[16000 * start :][: len(samples)]
        within[:, 1 - number] = samples
        within[:, number] += 0.02 * samples
        tiers.append(Tier(who, [Interval(start, start + 3, " ".join(words))]))
        lines[who] = [[Interval(start + a, start + b, word) for (a, b), word in zip(times, words, strict=True)]]
    soundfile.write(tmp_path / "talk.wav", channels, 16000)
    (tmp_path / "talk.TextGrid").write_bytes(annotation_bytes("textgrid", tiers, 6))
    rows = aligner.align_files(tmp_path / "talk.wav", tmp_path / "out", "ctm")
    for who in said:
        check([row for row in rows if row["speaker"] == who], lines[who])
    assert [line.split()[4] for line in (tmp_path / "out/words.ctm").open() if line.split()[1] == "2"] == said["Anna"]


def test_a_translation_on_a_stereo_recording_is_no_second_speaker(tmp_path):
    samples = speak(["kusa", "ami"], np.random.default_rng(0))[0]
    soundfile.write(tmp_path / "talk.wav", np.column_stack([samples, samples / 2]), 16000)
    tiers = [Tier(name, [Interval(0, 1, "kusa ami")]) for name in ("mdw", "fra")]
    (tmp_path / "talk.TextGrid").write_bytes(annotation_bytes("textgrid", tiers, 1))
    assert "unclear which tiers" in kikitori("validate", tmp_path, ok=False)


def test_the_time_origin_is_that_of_the_file_which_is_read(aligner, lines, tmp_path):
    samples = soundfile.read(tmp_path / "talk.wav")[0]
    soundfile.write(tmp_path / "camera.ogg", samples[32000:], 16000)
    write_elan(
        tmp_path / "talk.eaf",
        ["camera.ogg", "talk.wav"],
        [("A", one.start - 2, one.end - 2, one.text) for one in map(cue, lines[3:5])],
    )
    path = tmp_path / "talk.eaf"
    path.write_text(path.read_text().replace('MEDIA_URL="talk.wav"', 'MEDIA_URL="talk.wav" TIME_ORIGIN="2000"'))
    assert "2 usable" in kikitori("validate", tmp_path)
    check(aligner.align_files(tmp_path, tmp_path / "out"), lines[3:5])
    first, *_ = pympi.Eaf(str(tmp_path / "out/talk.eaf")).get_annotation_data_for_tier("words")
    assert first[0] / 1000 == pytest.approx(lines[3][0].start - 2, abs=0.05)


def test_the_sound_track_with_the_speech_is_used(trained, lines, tmp_path):
    import av

    samples = soundfile.read(tmp_path / "talk.wav", dtype="int16")[0]
    with av.open(str(tmp_path / "film.mka"), "w") as container:
        streams = [container.add_stream("flac", rate=16000, layout="mono") for _ in range(2)]
        for stream, sound in zip(streams, (np.random.default_rng(0).normal(0, 99, len(samples)), samples), strict=True):
            frame = av.AudioFrame.from_ndarray(sound.astype(np.int16)[None], format="s16", layout="mono")
            frame.sample_rate, frame.pts = 16000, 0
            container.mux([*stream.encode(frame), *stream.encode(None)])
    (tmp_path / "film.txt").write_text("\n".join(cue(line).text for line in lines))
    output = kikitori("align", trained / "exp/final", tmp_path / "film.mka", tmp_path / "out", "--format", "ctm")
    assert "2 sound tracks. Track 1" in output
    assert len((tmp_path / "out/words.ctm").read_text().splitlines()) == sum(map(len, lines))
