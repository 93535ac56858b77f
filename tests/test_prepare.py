import dataclasses
import logging

import numpy as np
import pytest
import soundfile

from kikitori.base.errors import KikitoriError
from kikitori.features.extract import extract_set
from kikitori.io.datadir import read_data_dir
from kikitori.io.text import read_numbers, read_transcripts
from kikitori.jobs.runner import Jobs
from kikitori.lang.lexicon_files import read_user_lexicon
from kikitori.prepare.sets import prepare_set, read_set


@pytest.fixture
def source(tmp_path):
    """Twenty one-second utterances, with paths relative to the data directory."""
    folder = tmp_path / "source"
    folder.mkdir()
    for i in range(20):
        soundfile.write(folder / f"録音 {i}.wav", np.random.default_rng(i).normal(0, 0.1, 16000), 16000)
    (folder / "wav.scp").write_text("".join(f"u{i} 録音 {i}.wav\n" for i in range(20)))
    (folder / "text").write_text("".join(f"u{i} YES NO\n" for i in range(20)))
    (folder / "utt2spk").write_text("".join(f"u{i} {1 if i < 10 else 13}\n" for i in range(20)))
    (tmp_path / "lexicon").write_text("YES Y EH S\nNO N OW\nDON'T D OW N T\nUS AH S\nus Y UW\n!SIL SIL\n")
    return folder


@pytest.fixture
def prepare(source, tmp_path, config, caplog):
    caplog.set_level(logging.INFO)

    def run(folder=tmp_path / "out", **options):
        lexicon = read_user_lexicon(tmp_path / "lexicon", 0.5)
        data = dataclasses.replace(config.data, lexicon=str(tmp_path / "lexicon"), **options)
        with Jobs(2) as jobs:
            prepare_set(read_set([source], data), source, folder, lexicon, data, config.features, 3, jobs)
        return folder

    return run


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new, 1))


def test_speakers_that_sort_oddly_and_relative_paths(prepare):
    out = prepare()
    assert {key: len(keys) for key, keys in read_transcripts(out / "spk2utt").items()} == {"1": 10, "13": 10}
    assert set(read_numbers(out / "utt2dur").values()) == {1.0}


def test_missing_speakers_are_derived(prepare, source, caplog):
    (source / "utt2spk").unlink()
    assert read_data_dir(prepare()).speakers["u7"] == "u7"
    assert caplog.text.count("no utt2spk") == 1
    (source / "spk2utt").write_text("me " + " ".join(f"u{i}" for i in range(20)))
    assert set(read_data_dir(prepare()).speakers.values()) == {"me"}


def test_case_and_punctuation_match_only_where_unambiguous(prepare, source, caplog):
    edit(source / "text", "u0 YES NO", "u0 “Yes,” - don’t! !SIL Us [no] Us maybe?")
    out = prepare()
    assert read_transcripts(out / "text")["u0"] == ["YES", "DON'T", "us", "us", "MAYBE"]
    assert (out / "oov.txt").read_text() == "MAYBE 1\n"
    assert caplog.text.count("case or punctuation") == 1


def test_mostly_unknown_words_are_an_error_with_examples(prepare, source):
    (source / "text").write_text("".join(f"u{i} はい いいえ NO\n" for i in range(20)))
    with pytest.raises(KikitoriError, match=r"40 of 60 words .* はい"):
        prepare()


def test_unusable_utterances_are_skipped_but_keep_their_words(prepare, source):
    edit(source / "wav.scp", "u0 録音 0.wav\n", "")
    edit(source / "text", "u1 YES NO", "u1" + " YES" * 20)
    out = prepare()
    assert list(read_transcripts(out / "skipped")) == ["u0", "u1"]
    assert len(read_transcripts(out / "text")) == 20
    assert len(read_numbers(out / "utt2dur")) == 18
    (source / "録音 2.wav").write_bytes(b"")
    with pytest.raises(KikitoriError, match="3 of 20"):
        prepare()


def test_segments_are_clipped_only_within_half_a_second(prepare, source):
    (source / "segments").write_text("".join(f"u{i} u{i} 0.25 {-1 if i else 1.4}\n" for i in range(20)))
    assert set(read_numbers(prepare() / "utt2dur").values()) == {0.75}
    edit(source / "segments", "u2 0.25 -1", "u2 0.25 1.6")
    with pytest.raises(KikitoriError, match=r"segments:3: segment u2 reaches 1.60 s.* 1.00 s long"):
        prepare()


def test_all_problems_are_reported_together(prepare, source):
    edit(source / "utt2spk", "u3 1", "u3 two words")
    edit(source / "text", "u5 ", "u4 ")
    with pytest.raises(KikitoriError, match=r"(?s)text:6.*utt2spk:4"):
        prepare()


def test_commands_can_be_refused(prepare, source):
    edit(source / "wav.scp", "u0 録音 0.wav", f"u0 cat '{source}/録音 0.wav' |")
    assert read_numbers(prepare() / "utt2dur")["u0"] == 1.0
    with pytest.raises(KikitoriError, match=r"wav.scp:1: .*--no-pipes"):
        prepare(pipes=False)


def test_stereo_and_narrow_band_get_one_note_each(prepare, source, config, caplog):
    for i in (0, 1):
        soundfile.write(source / f"録音 {i}.wav", np.random.default_rng(i).normal(0, 0.1, (8000, 2)), 8000)
    with Jobs(1) as jobs:
        assert extract_set(prepare(), config.features, jobs) == 20 * 98
    assert caplog.text.count("mixed down") == caplog.text.count("less bandwidth") == 1
    assert read_data_dir(prepare(channel=1)).utterances[0].clip.channel == 1
