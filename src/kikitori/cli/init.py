"""`kikitori init`: copy the recipe out of the installation, to edit it."""

import argparse
import shlex
import shutil
import sys
from pathlib import Path

from kikitori.base.errors import KikitoriError
from kikitori.base.paths import installed_recipe

_PARTS = ("run.sh", "path.sh", "cmd.sh", "conf", "local", "steps", "utils")
_FOR_DEVELOPERS = shutil.ignore_patterns("__pycache__", "test.sh", "lint.sh", "check_install.sh", "english")


def run(arguments: argparse.Namespace) -> None:
    folder, source = arguments.folder, installed_recipe()
    if taken := [name for name in _PARTS if (folder / name).exists()]:
        raise KikitoriError(f"{folder / taken[0]} exists already, and would be overwritten. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for name in _PARTS:
        if (source / name).is_dir():
            shutil.copytree(source / name, folder / name, ignore=_FOR_DEVELOPERS, copy_function=shutil.copyfile)
        else:
            shutil.copyfile(source / name, folder / name)
        # An installer may have dropped the scripts' permissions, or made everything read-only.
        for path in (folder / name, *(folder / name).rglob("*")):
            path.chmod(0o755 if path.is_dir() or path.read_bytes().startswith(b"#!") else 0o644)
    with (folder / "path.sh").open("a") as file:
        print(
            f'export PATH={shlex.quote(str(Path(sys.executable).parent))}":$PATH"  # where Kikitori is installed',
            file=file,
        )
    print(f"The recipe is in {folder}. Edit conf/, cmd.sh or steps/ there, and start it with ./run.sh.")
