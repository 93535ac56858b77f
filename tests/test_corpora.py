import functools
import hashlib
import http.server
import os
import shutil
import tarfile
import threading

import numpy as np
import pytest
import soundfile
from helpers import error_rate, kikitori, script

from kikitori.io.datadir import read_data_dir
from kikitori.io.download import DownloadError
from kikitori.io.tsv import read_tsv
from kikitori.kernels import compiled
from kikitori.lang.arpa import read_arpa
from kikitori.lang.lexicon_files import read_user_lexicon
from kikitori.stage import Corpus


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A folder that a server on loopback offers as the mirror, with an empty cache."""
    folder = tmp_path / "served"
    folder.mkdir()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("KIKITORI_MIRROR", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("KIKITORI_CORPORA", raising=False)
        monkeypatch.setattr("kikitori.io.download.cache_directory", lambda: tmp_path / "cache")
        yield folder
        server.shutdown()


def pack(folder, archive):
    with tarfile.open(archive, "w:gz", compresslevel=1) as tar:
        tar.add(folder, folder.name)


def prepared(prepare, root, out):
    prepare(corpus := Corpus(root, out))
    return corpus._files(synthetic=False)


def write_audio(path, seed=0):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, np.random.default_rng(seed).integers(-999, 999, 8000, "i2"), 16000)


def test_an4_download_is_checked_by_content(served, tmp_path):
    an4, root = script("an4"), tmp_path / "an4-commit"
    for part, speaker in (("train", "fash"), ("test", "mjon")):
        write_audio(root / f"wav/{part}/an1-{speaker}-b.wav")
        (root / "etc").mkdir(exist_ok=True)
        (root / f"etc/an4_{part}.fileids").write_text(f"{part}/an1-{speaker}-b\n")
        (root / f"etc/an4_{part}.transcription").write_text(f"<s> YES </s> (an1-{speaker}-b)\n")
    for name in ("an4.dic", "an4.lm"):
        (root / "etc" / name).write_text("YES Y EH S\n")
    an4.CONTENT_DIGEST, archive = an4.content_digest(Corpus(None, root), root), served / an4.URL.rpartition("/")[2]

    write_audio(root / "wav/test/an1-mjon-b.wav", seed=1)
    pack(root, archive)
    with pytest.raises(DownloadError, match="not the expected content"):
        prepared(an4.prepare_an4, None, tmp_path / "out")
    assert not list((tmp_path / "cache/corpora").iterdir())

    write_audio(root / "wav/test/an1-mjon-b.wav")
    pack(root, archive)
    prepared(an4.prepare_an4, None, tmp_path / "out")
    archive.unlink()  # the second time it comes from the cache
    (utterance,) = read_data_dir(prepared(an4.prepare_an4, None, tmp_path / "out").train).utterances
    assert (utterance.key, utterance.speaker, utterance.words) == ("fash-an1", "fash", ("YES",))


@pytest.mark.parametrize("name", ["../outside", "../../outside", "top/link"])
def test_an_archive_writes_nothing_outside_its_folder(served, tmp_path, name):
    with tarfile.open(served / "bad.tar", "w") as tar:
        member = tarfile.TarInfo(name)
        member.type, member.linkname = tarfile.SYMTYPE if "link" in name else tarfile.REGTYPE, str(tmp_path)
        tar.addfile(member)
    with pytest.raises(DownloadError, match="not the expected content"):
        Corpus(None, tmp_path).download("http://127.0.0.1/bad.tar", "bad", lambda _: True)
    assert not list(tmp_path.rglob("outside"))


def test_an4_digest_is_that_of_the_real_corpus(reference_data):
    an4 = script("an4")
    assert an4.content_digest(Corpus(None, reference_data), reference_data / "corpora" / "an4") == an4.CONTENT_DIGEST


def test_librispeech_download_falls_back_on_cmudict(served, tmp_path):
    librispeech, root = script("librispeech"), tmp_path / "LibriSpeech"
    digests = {}
    for part in librispeech.ARCHIVES:
        write_audio(root / part / "19/7/19-7-0000.flac")
        (root / part / "19/7/19-7.trans.txt").write_text("19-7-0000 READ IT\n")
        pack(root, served / f"{part}.tar.gz")
        shutil.rmtree(root)
        digests[part] = "md5:" + hashlib.md5((served / f"{part}.tar.gz").read_bytes()).hexdigest()
    with pytest.raises(DownloadError, match="not the expected content"):
        prepared(librispeech.prepare_librispeech, None, tmp_path / "out")
    librispeech.ARCHIVES = digests
    corpus = prepared(librispeech.prepare_librispeech, None, tmp_path / "out")
    assert corpus.lm is None
    assert read_data_dir(corpus.test[0]).speakers == {"19-7-0000": "19"}
    entries = read_user_lexicon(corpus.lexicon, 0.5).pronunciations
    assert {entry.phones for entry in entries if entry.word == "READ"} == {("R", "EH", "D"), ("R", "IY", "D")}


@pytest.mark.slow
def test_plain_run_without_an4_uses_the_demo_and_marks_it(served, tmp_path):
    environment = {**os.environ, "KIKITORI_CACHE": str(tmp_path / "cache"), "NUMBA_CACHE_DIR": compiled.CACHE_ROOT}
    output = kikitori("run", "--config", "conf/baseline.conf", cwd=tmp_path, env=environment)
    assert output.index("demo corpus") < output.index("Stage 2")
    assert "Synthetic speech" in output
    decode = tmp_path / "exp/final/decode_test"
    assert error_rate(decode) < 5
    for path in (decode / "wer", decode / "wer_best", tmp_path / "exp/RESULTS"):
        assert "Synthetic speech" in path.read_text()
    assert {row["speech"] for row in read_tsv(tmp_path / "exp/results.tsv")} == {"synthetic"}
    train, test = (set(read_data_dir(tmp_path / "data" / name).speakers.values()) for name in ("train", "test"))
    assert len(train) > 20
    assert not train & test


@pytest.mark.slow
def test_baseline_on_real_an4(reference_data, tmp_path):
    environment = {**os.environ, "KIKITORI_CORPORA": str(reference_data / "corpora")}
    output = kikitori("run", "--config", "conf/baseline.conf", cwd=tmp_path, env=environment)
    assert "ynthetic" not in output
    assert error_rate(tmp_path / "exp/final/decode_test", "wer_best") <= 6.5


def test_japanese_words_from_the_upstream_layout(tmp_path):
    words = {
        "一": "いち",
        "位置": "いち",
        "東京": "とうきょう",
        "先生": "せんせい",
        "切手": "きって",
        "本": "ほん",
        "山": "やま",
        "川": "かわ",
    }
    (tmp_path / "lib/ogg").mkdir(parents=True)
    for spelling, kana in words.items():
        voice = np.sin(2 * np.pi * (110 if kana == "かわ" else 240) * np.arange(12000) / 24000)
        soundfile.write(tmp_path / f"lib/ogg/{spelling}【{kana}】.ogg", 0.3 * voice, 24000)
    corpus = prepared(script("japanese_words").prepare_japanese_words, tmp_path, tmp_path / "out")
    train, test = ([u.words[0] for u in read_data_dir(folder).utterances] for folder in (corpus.train, corpus.test[0]))
    assert len(test) == 1
    assert sorted(train + test) == sorted(set(words.values()) - {"かわ"})
    assert "とうきょう t o: ky o:\n" in corpus.lexicon.read_text()
    assert "かわ k a w a\n" in corpus.lexicon.read_text()
    model = read_arpa(corpus.lm)
    assert 10 ** model.log10_probability(("<s>",), "ほん") == pytest.approx(1 / 7)
    assert model.log10_probability(("ほん",), "やま") < -90
    assert model.log10_probability(("ほん",), "</s>") == 0
