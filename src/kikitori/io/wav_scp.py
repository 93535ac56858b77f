"""A line of wav.scp: a file, a place in an archive, or a command."""

import os
import re
import shlex
import shutil
from pathlib import Path
from typing import Literal

from kikitori.io.audio import Clip, is_command
from kikitori.io.media.converters import NotAConverter, parse_pipeline
from kikitori.io.text import Row

Commands = Literal["none", "converters", "any"]

_OFFSET = re.compile(r":\d+$")
_PLAIN_SPH2PIPE = re.compile(r"sph2pipe (?:-f (?:wav|rif) |-p |-c ([12]) )*(?:'([^']+)'|([^\s'-][^\s']*)) \|")


def parse_recording(row: Row, folder: Path, commands: Commands) -> Clip:
    key, source = row.fields[0], row.rest
    if not source:
        raise row.error(f"{key} has no audio. Put a path, or a command that ends in |, after the id.")
    if not is_command(source):
        if is_command(path := _find_audio(source, folder)):
            raise row.error("the file's name ends in |. Rename it, or for a command drop the quotes.")
        return Clip(key, path)
    if commands == "none":
        raise row.error(f"{key} is a command, which --no-pipes refuses. Convert it to a file.")
    if commands == "any":
        return Clip(key, source)
    try:
        pipeline = parse_pipeline(source)
    except NotAConverter as reason:
        raise row.error(f"{source} is not run, since {reason}. If you trust it, give --allow-commands.") from None
    if any("/" in program for program, *_ in pipeline):  # it could be a stranger's, under a converter's name
        source = "".join(shlex.join([Path(program).name, *rest]) + " | " for program, *rest in pipeline).rstrip()
    # Kaldi keeps sph2pipe off the PATH, and we read most SPHERE files ourselves.
    if (plain := _PLAIN_SPH2PIPE.fullmatch(source)) and not shutil.which("sph2pipe"):
        path = _find_audio(plain[2] or plain[3], folder)
        return Clip(key, path, channel=int(plain[1]) - 1 if plain[1] else None)
    return Clip(key, source)


def files_of(source: str) -> list[Path]:
    """What a recording is read from: a file, an archive as in a.ark:123, or the files that a command names."""
    if is_command(source):
        names = ["".join(parts) for parts in re.findall(r"""'([^']*)'|"([^"]*)"|([^\s'"|<;=]+)""", source)]
    else:
        names = [source, *([_OFFSET.sub("", source)] if _OFFSET.search(source) else [])]
    return [Path(name).absolute() for name in names if os.path.isfile(name)]  # noqa: PTH113 (pathlib may raise)


def _find_audio(name: str, folder: Path) -> str:
    if len(name) > 2 and name[0] == name[-1] and name[0] in "'\"":
        name = name[1:-1]
    if Path(name).is_absolute():
        return name
    candidates = [str(home / name) for home in (Path.cwd(), folder.absolute(), folder.absolute().parent)]
    return next((candidate for candidate in candidates if not is_command(name) and files_of(candidate)), candidates[0])
