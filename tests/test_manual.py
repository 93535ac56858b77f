"""The manual's links lead somewhere, and its commands run."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from helpers import ROOT, script

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def shell_blocks(page):
    return "".join(re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL))


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_every_command_has_only_flags_that_exist():
    lines = [line.replace("./run.sh", "kikitori run") for page in PAGES for line in shell_blocks(page).splitlines()]
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("kikitori ")]
    assert len(commands) > 20
    known = (ROOT / "tests/public_surface.txt").read_text().splitlines()
    assert {f"flag {name} {word}" for name, *words in commands for word in words if word[0] == "-"} <= set(known)


@pytest.mark.parametrize("name", ["english.md", "any-language.md"])
def test_the_commands_for_aligning_run(name, tmp_path):
    pytest.importorskip("espeakng_loader")
    lines, voice = ["she sells fresh lemons", "he wants seven of them"], script("demo").Synthesiser()
    voice.use_voice("m3")
    (folder := tmp_path / "recordings").mkdir()
    soundfile.write(folder / "talk.wav", np.concatenate([voice.speak(line, 160, 50) for line in lines]) / 32768, 16000)
    (folder / "talk.txt").write_text("\n".join(lines))
    (tmp_path / "my-spelling.tsv").write_text("sh\tʃ\n")
    environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    subprocess.run(["bash", "-ec", shell_blocks(ROOT / "docs" / name)], cwd=tmp_path, env=environment, check=True)
    assert '"lemons"' in (tmp_path / "aligned/talk.TextGrid").read_text()
