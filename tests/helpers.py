"""Small corpora, graphs and models for the tests, and slow, obvious twins of the kernels."""

import importlib.util
import itertools
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy.special import logsumexp

from kikitori.hmm.graph import ARC, EPSILON, make_graph
from kikitori.hmm.labels import state_contexts
from kikitori.hmm.mixtures import Mixtures
from kikitori.hmm.tree import find_pdfs

ROOT = Path(__file__).resolve().parents[1]
QUICK = """
features.mel_bins = 23
features.cepstra = 13
features.suppress_noise = off
mono.passes = 8
mono.little_minutes = 0
tri.passes = 3
merged.passes = 4
merged.stc_updates = 1
sat.passes = 4
sat.fmllr_updates = 1
mmi.passes = 3
lda.dimension = 16
mono.gaussians = 80
tri.gaussians = 120
merged.gaussians = 150
sat.gaussians = 150
decode.systems = merged sat mmi
decode.mbr = false
score.lm_weights = 9 13
ensemble.enabled = false
"""
FULL = """
augment.test_snrs = 5
ensemble.enabled = true
ensemble.clusters = 3
ensemble.members = map
ensemble.vector_size = 32
units.codebook_sizes = 4 32 16
units.neighbours = 3
units.passes = 3
decode.systems = mmi
decode.final = rover
rover.base_weight = 1
"""
COMBINING = """
ensemble.enabled = true
ensemble.clusters = 2
ensemble.vector_size = 32
decode.systems =
decode.mbr = true
"""
CHORDS = {"a": (700, 1200), "i": (300, 2300), "u": (350, 900), "s": (3000, 3600), "m": (220, 1600), "k": (1800, 2800)}
WORDS = {"ami": "a m i", "kusa": "k u s a", "sumi": "s u m i", "ika": "i k a", "mu": "m u", "aki": "a k i", "u": "u"}


def speak(words, random, scale=1.0, rate=16000):
    """Returns the samples, and the start and end of each word in seconds."""
    pieces, times = [np.zeros(int(rate * random.uniform(0.1, 0.2)))], []
    for word in words:
        start = sum(map(len, pieces)) / rate
        for phone in word:
            seconds = np.arange(int(rate * random.uniform(0.07, 0.13))) / rate
            pitches = [hertz * scale * random.uniform(0.97, 1.03) for hertz in CHORDS[phone]]
            pieces.append(0.2 * np.hanning(len(seconds)) ** 0.3 * sum(np.sin(2 * np.pi * p * seconds) for p in pitches))
        times.append((start, sum(map(len, pieces)) / rate))
        pieces.append(np.zeros(int(rate * random.choice([0, 0.15]))))
    samples = np.concatenate([*pieces, np.zeros(rate // 8)])
    return samples + random.normal(0, 0.01, len(samples)), times


def write_tone_set(folder, speakers, each, random):
    (folder / "wav").mkdir(parents=True)
    tables = {"wav.scp": [], "text": [], "utt2spk": [], "true_times": []}
    for speaker in speakers:
        scale = random.uniform(0.93, 1.07)
        for number in range(each):
            key, words = f"{speaker}-{number:02d}", random.choice(list(WORDS), random.integers(2, 6))
            samples, times = speak(words, random, scale)
            soundfile.write(folder / "wav" / f"{key}.wav", samples, 16000)
            values = (folder / "wav" / f"{key}.wav", " ".join(words), speaker, " ".join(map(str, np.ravel(times))))
            for lines, value in zip(tables.values(), values, strict=True):
                lines.append(f"{key} {value}\n")
    for name, lines in tables.items():
        (folder / name).write_text("".join(lines))


def write_tone_corpus(folder):
    random = np.random.default_rng(0)
    write_tone_set(folder / "train", [f"s{i}" for i in range(8)], 10, random)
    write_tone_set(folder / "test", ["t0", "t1", "t2"], 8, random)
    (folder / "lexicon.txt").write_text("".join(f"{word} {phones}\n" for word, phones in WORDS.items()))


def made_up_word(random):
    return "".join(random.choice(list("smk")) + random.choice(list("aiu")) for _ in range(random.integers(2, 5)))


def write_corpus_of_new_words(folder, random):
    """train/ and test/, in which half of the words are said only once."""
    for name, speakers in (("train", 8), ("test", 2)):
        for speaker, number in itertools.product(range(speakers), range(10)):
            (path := folder / name / f"{name}{speaker}" / f"{number}.wav").parent.mkdir(parents=True, exist_ok=True)
            said = ["i", made_up_word(random), "u", made_up_word(random)]
            soundfile.write(path, speak(said, random)[0], 16000)
            path.with_suffix(".txt").write_text(" ".join(said))


def kikitori(*arguments, ok=True, **options):
    """Returns all that the command printed."""
    done = subprocess.run(
        [sys.executable, "-m", "kikitori", *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        **options,
    )
    assert (done.returncode == 0) == ok, done.stdout
    assert "Traceback" not in done.stdout, done.stdout
    return done.stdout


def with_peak_memory(*arguments, **options):
    """All that the command printed, and its peak in MB. A small parent measures it, since a child inherits the peak."""
    parent = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], stderr=subprocess.STDOUT); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", parent, sys.executable, "-m", "kikitori", *map(str, arguments)]
    output, _, peak = subprocess.check_output(command, text=True, **options).rstrip().rpartition("\n")
    return output, int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e6


def flags_of(flags):
    return [str(word) for pair in flags.items() for word in pair]


def run_recipe(flags, work, *more, settings="", **options):
    if settings:
        path = Path(work).parent / f"{Path(work).name}.conf"
        path.write_text(settings)
        more = (*more, "--config", path)
    return kikitori("run", *flags_of(flags), "--work", work, *more, **options)


def swap(recipe, name, text):
    for path in recipe.steps.glob(f"{name[:2]}_*"):
        path.chmod(0o644)
    (recipe.steps / name).write_text(text)
    (recipe.steps / name).chmod(0o755)


def stages_run(output):
    return [int(number) for number in re.findall(r"^Stage (\d+) \(\w+\): ", output, re.M)]


def error_rate(folder, name="wer"):
    return float((folder / name).read_text().split()[1])


def graph_of(arcs, finals):
    """From (source, target, pdf, cost, word) tuples. Each emitting arc is labelled with its index."""
    table = np.array([(t, pdf, cost, i if pdf >= 0 else -1, w) for i, (_, t, pdf, cost, w) in enumerate(arcs)], ARC)
    return make_graph(np.array([arc[0] for arc in arcs]), table, np.array(finals))


def random_graph(random, states=5, pdfs=3):
    rank = random.permutation(states)  # epsilon arcs follow this order, so they form no cycle
    arcs = []
    for source in range(states):
        for target in random.choice(states, 2, replace=False):
            arcs.append((source, target, random.integers(pdfs), random.uniform(0, 2), random.integers(3)))
        if rank[target := random.integers(states)] > rank[source]:
            arcs.append((source, target, EPSILON, random.uniform(-0.5, 1), random.integers(3)))
    return graph_of(arcs, np.where(random.random(states) < 0.6, random.uniform(0, 1, states), np.inf))


def all_paths(graph, frames):
    """Every complete path with so many emitting arcs, as (arcs, graph cost)."""

    def extend(state, left):
        if left == 0 and np.isfinite(graph.states[state]["final"]):
            yield (), float(graph.states[state]["final"])
        for arc in graph.arcs[graph.states[state]["first"] : graph.states[state + 1]["first"]]:
            if (remaining := left - (arc["pdf"] != EPSILON)) >= 0:
                for rest, cost in extend(arc["target"], remaining):
                    yield (arc, *rest), cost + float(arc["cost"])

    return list(extend(graph.start, frames))


def emitted(path, field="pdf"):
    return [int(arc[field]) for arc in path if arc["pdf"] != EPSILON]


def words_of(path):
    return tuple(int(arc["word"]) for arc in path if arc["word"])


def path_costs(paths, table, scale=1.0):
    return np.array([cost - scale * table[np.arange(len(table)), emitted(p)].sum(dtype=float) for p, cost in paths])


def random_mixtures(random, sizes, dimension, pool=None):
    """With a `pool`, the pdfs share that many Gaussians."""
    count = pool or sum(sizes)
    members = np.concatenate([random.choice(pool, size, replace=False) for size in sizes]) if pool else np.arange(count)
    weights = np.concatenate([random.dirichlet(np.full(size, 3)) for size in sizes])
    means, variances = random.normal(size=(count, dimension)), random.uniform(0.3, 2, (count, dimension))
    return Mixtures(means, variances, np.cumsum([0, *sizes]), members, weights, np.ones(count), np.arange(count))


def member_densities(mixtures, features):
    """(frames, members): the log of each weight times its Gaussian."""
    distances = (features[:, None] - mixtures.means) ** 2 / mixtures.variances + np.log(2 * np.pi * mixtures.variances)
    return -0.5 * distances.sum(axis=2)[:, mixtures.members] + np.log(mixtures.weights)


def slow_log_likelihoods(mixtures, features):
    pieces = np.split(member_densities(mixtures, features), mixtures.offsets[1:-1], axis=1)
    return np.column_stack([logsumexp(piece, axis=1) for piece in pieces])


def sctk(*arguments, **options):
    if not shutil.which("sctk"):
        pytest.skip("needs NIST's scoring tools (Debian: sctk)")
    return subprocess.run(["sctk", *map(str, arguments)], capture_output=True, text=True, check=True, **options).stdout


def hypotheses_of(work):
    """Every hyp.txt and ctm of a run."""
    paths = sorted(path for name in ("hyp.txt", "ctm") for path in (work / "exp").glob(f"**/decode_*/{name}"))
    assert paths
    return {str(path.relative_to(work)): path.read_text() for path in paths}


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)
    return result


def start_recipe(flags, work, *more, **options):
    words = [sys.executable, "-m", "kikitori", "run", *flags_of(flags), "--work", str(work), *map(str, more)]
    # Tests that were started in the background would pass on a SIGINT that is ignored.
    options["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    return subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options)


def script(name):
    spec = importlib.util.spec_from_file_location(name, ROOT / "local" / f"{name}.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def write_elan(path, media, turns, under_ids=False):
    """By pympi, from (speaker, start, end, text). Field linguists keep the text on a tier below one of ids."""
    import pympi

    elan = pympi.Elan.Eaf()
    elan.add_linguistic_type("below", "Symbolic_Association", timealignable=False)
    for link in media:
        elan.add_linked_file(link, mimetype="audio/x-wav")
    for who in dict.fromkeys(turn[0] for turn in turns):
        elan.add_tier(f"ref@{who}" if under_ids else who, part=who)
        for name in ("tx", "ft") if under_ids else ():
            elan.add_tier(f"{name}@{who}", "below", f"ref@{who}", part=who)
    for number, (who, start, end, text) in enumerate(turns):
        start, end = round(1000 * start), round(1000 * end)
        elan.add_annotation(f"ref@{who}" if under_ids else who, start, end, f"story.{number}" if under_ids else text)
        for name, value in (("tx", text), ("ft", "a translation")) if under_ids else ():
            elan.add_ref_annotation(f"{name}@{who}", f"ref@{who}", (start + end) // 2, value)
    path.parent.mkdir(parents=True, exist_ok=True)
    elan.to_file(str(path))


def write_m4a(path, samples, rate=16000):
    import av

    with av.open(str(path), "w") as container:
        stream = container.add_stream("aac", rate=rate, layout="mono")
        stream.bit_rate = 64000
        frame = av.AudioFrame.from_ndarray(samples.astype(np.float32)[None], format="fltp", layout="mono")
        frame.sample_rate, frame.pts = rate, 0
        container.mux([*stream.encode(frame), *stream.encode(None)])


def join_as_elan(utterances, folder):
    """One long M4A recording and ELAN file for each speaker, from utterances at 16 kHz."""
    folder.mkdir(parents=True)
    for who in sorted({utterance.speaker for utterance in utterances}):
        spoken = [u for u in utterances if u.speaker == who]
        clips = [soundfile.read(u.clip.source)[0] for u in spoken]
        edges = np.cumsum([0, *map(len, clips)]) / 16000
        write_m4a(folder / f"rec {who}.m4a", np.concatenate(clips))
        turns = [(who, *edges[n : n + 2], " ".join(u.words).capitalize() + ".") for n, u in enumerate(spoken)]
        write_elan(folder / f"{who}.eaf", [f"file:///elsewhere/rec%20{who}.m4a"], turns, under_ids=True)
    return folder


def frame_pdfs(topology, tree, labels):
    contexts, lengths = state_contexts(topology, labels, np.array([0, len(labels)]))
    return np.repeat(find_pdfs(tree, contexts), lengths)
