"""Damaged files end in a result or in a clear error, never in a traceback, a crash or a hang."""

import contextlib
import json
import shutil
import warnings

import numpy as np
import pytest
import soundfile
from helpers import speak

import kikitori
from kikitori.base.errors import KikitoriError
from kikitori.io import audio
from kikitori.io.ark import read_ark, write_ark
from kikitori.io.ctm import read_ctm
from kikitori.io.nbest import read_nbest
from kikitori.lang.arpa import MAX_ORDER, read_arpa
from kikitori.lang.lexicon_files import read_user_lexicon

TOKENS = [
    b"",
    b" ",
    b"\n",
    b"nan",
    b"-inf",
    b"1e999",
    b"-1",
    b"\\",
    b"\0",
    b"\xff\xff\xff\x7f",
    b"[",
    b"9" * 5000,
    "²".encode(),
]
ARPA = (
    b"\\data\\\nngram 1=3\nngram 2=1\n\\1-grams:\n-1 </s>\n-9 <s> -.5\n-.3 a -.1\n\\2-grams:\n-0.2 <s> a\n\n\\end\\\n"
)
COMPRESSED = np.array([0, 1], "<f4").tobytes() + np.array([2, 1], "<i4").tobytes()
SAMPLES = {
    "arpa": (read_arpa, ARPA),
    "lexicon": (
        lambda path: read_user_lexicon(path, 0.5).arrays,
        b"a 1.0 x y\na(2) 0.5 z # note\nb 0.2 0.1 1.0 1.0 x\n",
    ),
    "ctm": (read_ctm, b";; note\nu 1 0.1 0.2 a 0.9\nu 1 0.3 0.2 b\n"),
    "nbest": (read_nbest, b"u 1.5 a b\nu 2\n"),
    "text ark": (lambda path: list(read_ark(path)), b"a [\n 1 2\n 3 4 ]\nb [\n 5 6 ]\n"),
    "compressed ark": (
        lambda path: list(read_ark(path)),
        b"a \0BCM " + COMPRESSED + bytes(range(10)) + b"b \0BCM2 " + COMPRESSED + b"1234",
    ),
}


def mutate(data, random):
    for _ in range(random.integers(1, 4)):
        place = random.integers(len(data) + 1)
        new = TOKENS[random.integers(len(TOKENS))] if random.random() < 0.6 else random.bytes(1)
        data = data[:place] + new + (b"" if random.random() < 0.1 else data[place + random.integers(5) :])
    return data


def outcomes(read, path, data, trials):
    random, refused = np.random.default_rng(0), 0
    path.write_bytes(data)
    read(path)
    for _ in range(trials):
        path.write_bytes(mutate(data, random))
        try:
            with warnings.catch_warnings(action="ignore"):
                read(path)
        except KikitoriError as error:
            refused += str(path.parent) in str(error)
    path.write_bytes(data)
    return refused


@pytest.mark.parametrize("name", SAMPLES)
def test_text_and_compressed_readers(tmp_path, name):
    read, data = SAMPLES[name]
    assert 50 < outcomes(read, tmp_path / "file", data, 1000) < 1000


@pytest.mark.parametrize(("kind", "value"), [("matrix", np.ones((3, 2), np.float32)), ("integers", np.arange(4))])
def test_binary_ark_reader(tmp_path, kind, value):
    write_ark(tmp_path / "ark", [("a", value), ("b", value)])
    assert (
        50
        < outcomes(lambda path: list(read_ark(path, kind)), tmp_path / "ark", (tmp_path / "ark").read_bytes(), 1000)
        < 1000
    )


@pytest.fixture
def model(trained, tmp_path):
    return shutil.copytree(trained / "exp/sat", tmp_path / "model", ignore=shutil.ignore_patterns("decode_*", "log"))


def use(model):
    samples, recogniser = speak(["ami"], np.random.default_rng(0))[0], kikitori.load(model)
    return recogniser.transcribe(samples, 16000), recogniser.align(samples, "ami", 16000)


@pytest.mark.parametrize(
    "name",
    ["model.json", "model.npz", "lexicon.txt", "lexicon.json", "decode.json", "graph/graph.json", "graph/arcs.npy"],
)
def test_damaged_bytes_in_a_model_folder(model, name):
    assert outcomes(lambda _: use(model), model / name, (model / name).read_bytes(), 25) > 5


def test_wrong_arrays_and_values_in_a_model(model):
    random, arrays, header = (
        np.random.default_rng(0),
        dict(np.load(model / "model.npz")),
        (model / "model.json").read_text(),
    )
    changes = (
        lambda a: a[:-1],
        lambda a: a + 10**6,
        lambda a: -2 - a,
        lambda a: a * np.nan,
        lambda a: a.ravel()[:0],
        lambda a: a[None],
        lambda a: 0 * a,
    )
    refused = 0
    for name in (name for name, array in arrays.items() if array.ndim):
        for change in changes:
            np.savez(model / "model.npz", **(arrays | {name: change(arrays[name])}))
            try:
                with warnings.catch_warnings(action="ignore"):
                    use(model)
            except KikitoriError:
                refused += 1
    assert refused > 120
    np.savez(model / "model.npz", **arrays)
    for key in (*json.loads(header), *json.loads(header)["features"]):
        changed = json.loads(header)
        (changed if key in changed else changed["features"])[key] = [None, -1, "x", [1], 10**9, 2][random.integers(6)]
        (model / "model.json").write_text(json.dumps(changed))
        with contextlib.suppress(KikitoriError):
            use(model)


def test_limits_are_refused_from_the_header(tmp_path):
    (tmp_path / "lm").write_text(f"\\data\\\nngram {MAX_ORDER + 1}=1\n")
    with pytest.raises(KikitoriError, match=f"lm:2: .* between 1 and {MAX_ORDER}"):
        read_arpa(tmp_path / "lm")
    soundfile.write(tmp_path / "a.wav", np.zeros(audio.MAX_HOURS * 3600 + 1), 1)
    with pytest.raises(KikitoriError, match=f"over {audio.MAX_HOURS} hours"):
        audio.read_clip(audio.Clip.of_file(tmp_path / "a.wav"), 16000)
