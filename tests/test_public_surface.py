"""What programs and stored work may rely on. Lines may be added to public_surface.txt, and none may go."""

import argparse
import dataclasses
import importlib
import inspect
import json
import pkgutil
import re

import numpy as np
from helpers import ROOT, script

import kikitori
from kikitori import stage
from kikitori.base.paths import corpus_names
from kikitori.cli.main import build_parser
from kikitori.config.settings import KEYS
from kikitori.io.tsv import read_tsv
from kikitori.jobs.cluster import Site

PINNED = (ROOT / "tests" / "public_surface.txt").read_text().splitlines()
SCRIPTS = ("utils/run.py", "utils/slurm.py", "utils/workers.py", "utils/compare.py")
STORED = ROOT / "tests" / "stored" / "version_1"


def surface():
    (commands,) = (action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        yield f"command {command} {' '.join(a.metavar for a in parser._actions if not a.option_strings)}".strip()
        for action in parser._actions:
            yield from (f"flag {command} {flag}" for flag in action.option_strings if flag not in ("-h", "--help"))
            if action.dest in ("format", "method"):
                yield from (f"flag {command} --{action.dest} {choice}" for choice in action.choices)
    yield from (f"key {key}" for key in KEYS)
    yield from (f"cluster {field.name}" for field in dataclasses.fields(Site))
    yield from (f"corpus {name}" for name in corpus_names())
    for pattern in ("steps/*.py", "local/experiments/*.sh", *SCRIPTS, "conf/*.conf"):
        yield from (f"file {path.relative_to(ROOT)}" for path in sorted(ROOT.glob(pattern)))
    yield from (f"stage {name}" for name in stage_surface())
    for name in kikitori.__all__:
        value = getattr(kikitori, name)
        yield f"api {name}" + (
            f"({', '.join(inspect.signature(value).parameters)})" if inspect.isfunction(value) else ""
        )
        yield from (
            f"api {name}.{field.name}"
            for field in (dataclasses.fields(value) if dataclasses.is_dataclass(value) else ())
        )
        for member, attribute in vars(value).items():
            if not member.startswith("_"):
                yield f"api {name}.{member}" + (
                    f"({', '.join(inspect.signature(attribute).parameters)})" if callable(attribute) else ""
                )


def stage_classes():
    """Those that kikitori.stage names, and those that its methods hand out."""
    modules = [
        importlib.import_module(f"{stage.__name__}.{module.name}") for module in pkgutil.iter_modules(stage.__path__)
    ]
    members = ((module, *pair) for module in modules for pair in inspect.getmembers(module, inspect.isclass))
    return [kind for module, name, kind in members if kind.__module__ == module.__name__ and name[0] != "_"]


def stage_surface():
    yield from (f"{name}{parameters(getattr(stage, name))}" for name in stage.__all__)
    for kind in stage_classes():
        fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
        for name in dict.fromkeys([*fields, *vars(kind)]):
            if name[0] != "_":
                yield f"{kind.__name__}.{name}{parameters(vars(kind).get(name))}"


def parameters(value):
    names = inspect.signature(value).parameters if inspect.isfunction(value) else None
    return "" if names is None else f"({', '.join(name for name in names if name != 'self')})"


def pinned(kind):
    return [line.partition(" ")[2] for line in PINNED if line.startswith(f"{kind} ")]


def test_flags_keys_stages_and_api_are_as_pinned():
    assert set(surface()) == {line for line in PINNED if not line.startswith(("output ", "column "))}


def test_the_manual_has_every_name_of_the_stage_api():
    manual = (ROOT / "docs/stage-api.md").read_text()
    names = {name.partition("(")[0].rpartition(".")[2] for name in stage_surface()}
    assert {name for name in names if not re.search(rf"[`.(]{name}\b|, {name}\b", manual)} == set()


def test_a_run_writes_the_pinned_paths_and_columns(full):
    assert len(pinned("output")) > 30
    assert [path for path in pinned("output") if not (full / path).exists()] == []
    assert set(pinned("column")) <= set(read_tsv(full / "exp/results.tsv")[0])
    assert re.match(
        r"%WER \d+\.\d\d \[ \d+ / \d+, \d+ ins, \d+ del, \d+ sub \]\n", (full / "exp/final/decode_test/wer").read_text()
    )


def test_every_file_of_our_own_formats_has_a_version(full):
    headers = [json.loads(path.read_bytes()) for path in full.rglob("*.json")]
    headers += [np.load(path) for path in full.rglob("*.npz")]
    assert len(headers) > 100
    assert all(header["version"] == 2 and header["format"] for header in headers)
    assert not [path for path in full.rglob("*") if path.suffix in (".task", ".result", ".pkl")]


def test_the_stored_model_of_version_1_gives_its_recorded_hypotheses():
    """The model was trained on the demo corpus. Its voices for this test are made again here, so no audio is kept."""
    recogniser, synthesiser = kikitori.load(STORED), script("demo").Synthesiser()
    for row in read_tsv(STORED / "recorded.tsv"):
        synthesiser.use_voice(row["voice"])
        samples = np.pad(0.5 * synthesiser.speak(row["said"], 165, 50), 3200)
        samples = (samples + np.random.default_rng(0).normal(0, 65, len(samples))) / 32768
        assert recogniser.transcribe(samples, 16000).text == row["heard"]
        starts = [word.start for word in recogniser.align(samples, row["said"], 16000).words]
        np.testing.assert_allclose(starts, np.array(row["starts"].split(), float), atol=0.025)


def test_no_module_is_imported_by_a_string_that_the_check_of_the_layers_cannot_see():
    """But for kernels.json, which names kernels to compile ahead, and which nothing depends on."""
    ways = re.compile(r"import_module|__import__|resolve_name|run_module")
    users = [path.name for path in (ROOT / "src").rglob("*.py") if ways.search(path.read_text())]
    assert users == ["precompiling.py"]
