import fcntl
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
from helpers import COMBINING, FULL, QUICK, ROOT, WORDS, kikitori, run_recipe, write_tone_corpus
from local_slurm import running_slurm

from kikitori.augment.signals import coloured_noise, simulated_room
from kikitori.config.settings import load_config
from kikitori.io.audio import write_audio

os.environ.pop("KIKITORI_CMD", None)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def made_once(tmp_path_factory):
    """Gives a folder that `make(folder)` has filled. The workers of a parallel run share it."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def get(name, make):
        with (base / f"{name}.lock").open("a+") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not lock.seek(0, os.SEEK_END):
                shutil.rmtree(base / name, ignore_errors=True)
                (base / name).mkdir()
                make(base / name)
                lock.write("made")
        return base / name

    return get


@pytest.fixture(scope="session")
def config():
    kaldis = {"sample_rate": 16000, "dither": 0.0, "mel_bins": 23, "cepstra": 13, "suppress_noise": "off"}
    return load_config(overrides={"train.variance_prior": 0.0} | {f"features.{k}": v for k, v in kaldis.items()})


@pytest.fixture(scope="session")
def reference_data():
    """Real corpora and archives written by Kaldi, which the repository does not hold."""
    folder = Path(os.environ.get("KIKITORI_TEST_DATA", ROOT.parent / "shared"))
    if not (folder / "fixtures" / "kaldi").is_dir():
        pytest.skip("needs real corpora and Kaldi's own archives, which are not part of the repository")
    return folder


@pytest.fixture(scope="session")
def tones(made_once):
    """The flags for a quick run on a tiny corpus in which each phone is a chord."""

    def make(folder):
        write_tone_corpus(folder)
        (folder / "quick.conf").write_text(QUICK)

    folder = made_once("tones", make)
    names = {"--train": "train", "--test": "test", "--lexicon": "lexicon.txt", "--config": "quick.conf"}
    return {flag: folder / name for flag, name in names.items()}


@pytest.fixture(scope="session")
def recordings(made_once):
    """A folder with noise/train, noise/test (where one noise is new) and rooms/."""
    return made_once("recordings", write_recordings)


def write_recordings(folder):
    random = np.random.default_rng(1)
    for name, slope in (("train/hum", 2), ("train/rush", 0), ("test/hum", 2), ("test/rush", 0), ("test/whine", -1)):
        noise = coloured_noise(44100, 22050, slope, random)
        write_audio(folder / f"noise/{name}.wav", 3000 * noise / noise.std(), 22050)
    write_audio(folder / "rooms/hall.wav", 20000 * np.pad(simulated_room(0.6, 16000, random), (100, 0)), 16000)


@pytest.fixture(scope="session")
def trained(tones, made_once):
    """A finished work directory. Tests only read it."""
    return made_once("trained", lambda work: run_recipe(tones, work, "--nj", 2))


@pytest.fixture(scope="session")
def combined(tones, made_once):
    """A finished work directory whose final system is a combination. Tests only read it."""
    return made_once("combined", lambda work: run_recipe(tones, work, "--nj", 2, settings=COMBINING))


@pytest.fixture(scope="session")
def full_flags(tones, recordings, made_once):
    """For a run in which every stage has work to do."""

    def make(folder):
        (folder / "words").write_text("\n".join(WORDS) + "\nkumi k u m i\n")
        (folder / "full.conf").write_text(QUICK + FULL)

    folder = made_once("full_flags", make)
    more = {"--noise": recordings / "noise", "--rooms": recordings / "rooms", "--vocabulary": folder / "words"}
    return tones | more | {"--room": recordings / "rooms/hall.wav", "--config": folder / "full.conf"}


@pytest.fixture(scope="session")
def full(full_flags, made_once):
    """The work directory of that run. Tests only read it."""
    return made_once("full", lambda work: run_recipe(full_flags, work, "--nj", 2))


@pytest.fixture
def work(trained, tones, tmp_path):
    """A finished work directory that a test may change."""
    shutil.copytree(trained, tmp_path / "work", symlinks=True)
    return tmp_path / "work"


@pytest.fixture
def recipe(tmp_path, work, tones):
    """A copy of the recipe; calling the result runs it on a finished work directory."""
    kikitori("init", tmp_path / "recipe")

    def run(*more, settings="", ok=True):
        environment = {**os.environ, "KIKITORI_ROOT": str(tmp_path / "recipe")}
        return run_recipe(tones, work, *more, settings=settings, ok=ok, env=environment)

    run.steps = tmp_path / "recipe/steps"
    return run


@pytest.fixture(scope="module")
def cluster():
    """The environment for the clients of a Slurm on loopback."""
    if not all(map(shutil.which, ("munged", "slurmctld", "slurmd", "sbatch"))) or os.geteuid():
        pytest.skip("needs Slurm's daemons and munge (Debian: slurmctld slurmd slurm-client munge), and root")
    with tempfile.TemporaryDirectory() as folder, running_slurm(Path(folder)) as environment:
        yield environment
