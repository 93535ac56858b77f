import shutil
import subprocess
import sys

import kaldi_native_io
import numpy as np
import pytest

from kikitori.base.errors import KikitoriError
from kikitori.io.ark import ark_writer, read_ark, read_at, read_scp, write_ark, write_scp

RANDOM = np.random.default_rng(0)
MATRICES = {"a": RANDOM.normal(size=(30, 5)).astype("f4"), "話者-1": RANDOM.normal(size=(12, 5)).astype("f4")}


def test_our_archives_open_in_kaldi_native_io(tmp_path):
    write_scp(tmp_path / "m.scp", write_ark(tmp_path / "m.ark", MATRICES.items()))
    for specifier in (f"ark:{tmp_path}/m.ark", f"scp:{tmp_path}/m.scp"):
        with kaldi_native_io.SequentialFloatMatrixReader(specifier) as reader:
            np.testing.assert_equal({key: value.copy() for key, value in reader}, MATRICES)
    write_ark(tmp_path / "i.ark", [("a", np.array([3, -1, 70000])), ("b", np.array([], int))])
    with kaldi_native_io.SequentialInt32VectorReader(f"ark:{tmp_path}/i.ark") as reader:
        assert {key: list(value) for key, value in reader} == {"a": [3, -1, 70000], "b": []}
    assert [v.tolist() for _, v in read_ark(tmp_path / "i.ark", "integers")] == [[3, -1, 70000], []]


@pytest.mark.parametrize("method", ["kSpeechFeature", "kTwoByteAuto", "kOneByteAuto"])
def test_compressed_matrices_expand_as_in_kaldi_native_io(tmp_path, method):
    with kaldi_native_io.CompressedMatrixWriter(f"ark,scp:{tmp_path}/c.ark,{tmp_path}/c.scp") as writer:
        for key, matrix in MATRICES.items():
            writer.write(key, matrix, getattr(kaldi_native_io.CompressionMethod, method))
    with kaldi_native_io.SequentialFloatMatrixReader(f"ark:{tmp_path}/c.ark") as reader:
        expected = [value.copy() for _, value in reader]
    for ours, theirs in zip(read_at(read_scp(tmp_path / "c.scp").values()), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


@pytest.mark.parametrize("form", ["CM", "CM2", "CM3", "text"])
def test_kaldis_own_archives(reference_data, form):
    folder = reference_data / "fixtures" / "kaldi"
    expected = dict(read_ark(folder / ("mfcc.ark" if form == "text" else f"mfcc_{form}_expanded.ark")))
    found = dict(read_ark(folder / f"mfcc_{form}.ark"))
    assert list(found) == list(expected)
    assert len(found) == 3
    for key, matrix in found.items():
        np.testing.assert_allclose(matrix, expected[key], atol=1e-4)


def test_moved_folder_still_opens(tmp_path):
    write_scp(tmp_path / "a/feats.scp", write_ark(tmp_path / "a/feats/1.ark", MATRICES.items()))
    shutil.move(tmp_path / "a", tmp_path / "b c")
    np.testing.assert_equal(list(read_at(read_scp(tmp_path / "b c/feats.scp").values())), list(MATRICES.values()))


def test_scp_runs_no_command(tmp_path):
    (tmp_path / "x.scp").write_text(f"a touch {tmp_path}/ran |\n")
    with pytest.raises(KikitoriError, match=r"x.scp:1"):
        read_scp(tmp_path / "x.scp")
    assert not (tmp_path / "ran").exists()


def test_cut_archive_is_a_clear_error(tmp_path):
    write_ark(tmp_path / "m.ark", MATRICES.items())
    (tmp_path / "m.ark").write_bytes((tmp_path / "m.ark").read_bytes()[:-9])
    with pytest.raises(KikitoriError, match="cut short"):
        list(read_ark(tmp_path / "m.ark"))


def test_import_is_silent_and_leaves_the_environment_alone():
    code = "import os; before = dict(os.environ); import kikitori.io.ark; assert before == dict(os.environ)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")


@pytest.mark.parametrize("rows", [1, 2, 7, 3000])
def test_matrices_that_we_compress_open_in_kaldi_native_io_and_are_close(tmp_path, rows):
    matrix = np.random.default_rng(rows).standard_t(3, (rows, 400)) * np.geomspace(0.1, 10, 400)
    matrix[:, 0] = 5
    with ark_writer(tmp_path / "c.ark") as writer:
        place = writer.add("a", matrix.astype("f2"), compress=True)
    (ours,) = read_at([place])
    with kaldi_native_io.SequentialFloatMatrixReader(f"ark:{tmp_path}/c.ark") as reader:
        (theirs,) = [value.copy() for _, value in reader]
    np.testing.assert_allclose(ours, theirs, atol=1e-6 * np.ptp(matrix))
    assert (np.abs(ours - matrix) <= np.ptp(matrix, axis=0) / 120 + np.ptp(matrix) / 1500).all()
    assert (tmp_path / "c.ark").stat().st_size < matrix.size + 8 * 400 + 30
