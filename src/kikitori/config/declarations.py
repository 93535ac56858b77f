"""What a stage script says of itself: its inputs, outputs and options, on lines that start with `#:`.

They are comments, so that a script in any language can have them, and the driver need not run it to know.
"""

import os
import re
import shlex
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from kikitori.base.errors import KikitoriError
from kikitori.base.paths import installed_recipe, recipe_directory
from kikitori.io.text import Row

_GROUPS = {
    "audio": "data/%/{wav.scp,segments*,utt2spk,utt2dur,utt2sample_rate}",
    "features": "data/%/{feats.scp,cmvn.scp,utt2num_frames,features.json,encoded.scp*,feats/*.ark}",
    "labels": "data/%/{utt2*,spk2*,span2*,readings.*}",
    "lexicon": "%/lexicon.{txt,json}",
    "model": "exp/%/model.{json,npz}",
    "training": "data/{train}/{text,utt2spk,corrections.json*} @features:{train}",
    "alignments": "exp/ali/{ali.scp,ali.*.ark,factors.*,chosen_text*,left_out*} @lexicon:exp/ali",
}
_SETS = ("{train}", "{test}", "{set}", "{source}")
_CHOICE = re.compile(r"\{((?:[^{},]|\{\w+\})*,(?:[^{}]|\{\w+\})*)\}")  # an innermost one, which may name sets
_FIELDS = ("inputs", "outputs", "options")
EVERY_OPTION = "*"
STAGE_NAMES = (
    "prepare", "augment", "features", "bootstrap", "align", "tree", "merge", "refine", "ensemble", "adapt", "decode",
    "rover", "score",
)  # fmt: skip
CHAIN_STAGES = (5, 6, 7)  # from alignments to the best single model
RETRAINING_STAGES = (8, 9)  # which run that chain again


class ScriptOption(NamedTuple):
    key: str  # my.NAME
    kind: str
    default: Row  # as a line of a configuration file


@dataclass(frozen=True)
class StageSpec:
    """Paths are relative to the work directory. {train}, {test} and {set} stand for the sets of stage 1,
    and {source} for those of stage 0.

    A path with * may match nothing. Any other must exist: an input before the stage, an output after it.
    """

    number: int
    name: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    options: tuple[str, ...]  # sections, or single keys
    script_options: tuple[ScriptOption, ...]  # which the script itself defines
    summary: str
    script: Path


def read_spec(number: int, script: Path) -> StageSpec:
    """Of inputs, outputs and options, those that the script does not declare are those of the one it replaces."""
    text = script.read_bytes().decode(errors="replace")
    declared: dict[str, list[str]] = {}
    script_options = []
    for line_number, line in enumerate(text.split("\n"), 1):
        if not (match := re.match(r"#:\s*(input|output|option)(s?):(.*)", line.strip())):
            continue
        row, field = Row(script, line_number, match[3].strip(), []), f"{match[1]}s"
        if field == "options" and "=" in row.text.partition("#")[0]:
            script_options.append(_script_option(row))
            continue
        try:
            declared.setdefault(field, [])
            for word in shlex.split(row.text, comments=True):
                declared[field].extend(_standard(number, script, field) if word == "@standard" else expand([word]))
        except ValueError as error:
            raise row.error(f"{str(error).lower()}. Correct the line.") from None
    inputs, outputs, options = (
        tuple(dict.fromkeys(declared[field] if field in declared else _standard(number, script, field)))
        for field in _FIELDS
    )
    options += tuple(option.key for option in script_options)
    found = re.search(rf"Stage {number}: (.*?)\.?(\"\"\")?\s*$", text, re.M)
    summary = found[1] if found else script.name
    return StageSpec(number, STAGE_NAMES[number], inputs, outputs, options, tuple(script_options), summary, script)


def _standard(number: int, script: Path, field: str) -> tuple[str, ...]:
    """What the original script of the stage declares: the one beside `script`, or else the installed one.

    If the original is gone, anything may matter: every option, and all that the earlier stages write.
    """
    name = f"steps/{number:02d}_{STAGE_NAMES[number]}.py"
    originals = list(dict.fromkeys((recipe / name).resolve() for recipe in (recipe_directory(), installed_recipe())))
    if script.resolve() in originals:
        del originals[: originals.index(script.resolve()) + 1]
    if original := next((path for path in originals if path.is_file()), None):
        return tuple(getattr(read_spec(number, original), field))
    if field == "inputs":
        return tuple(output for earlier in range(number) for output in stage_spec(earlier).outputs)
    return (EVERY_OPTION,) if field == "options" else ()


def _script_option(row: Row) -> ScriptOption:
    match = re.fullmatch(r"(my\.[a-z]\w*)\s*:\s*(int|float|bool|str|file)\s*=(.*)", row.text)
    if not match or match[1] != match[1].lower():
        raise row.error(
            "expected 'my.NAME: TYPE = DEFAULT', with a NAME in lower case, and int, float, bool, str or file as TYPE."
        )
    return ScriptOption(match[1], match[2], row._replace(text=f"{match[1]} ={match[3]}"))


def expand(words: Iterable[str]) -> Iterator[str]:
    """Spell out @group:argument, and {a,b} as a shell does."""
    for word in words:
        if word.startswith("@"):
            name, _, argument = word[1:].partition(":")
            if name not in _GROUPS or ("%" in _GROUPS[name]) != bool(argument):
                groups = ", ".join(f"@{name}{':NAME' * ('%' in text)}" for name, text in _GROUPS.items())
                raise ValueError(f"{word} is not @standard, nor one of {groups}")
            yield from expand(member.replace("%", argument) for member in _GROUPS[name].split())
        elif choice := _CHOICE.search(word):
            yield from expand(word[: choice.start()] + one + word[choice.end() :] for one in choice[1].split(","))
        elif len(marks := set(re.findall(r"\{\w*\}", word))) > 1 or marks - set(_SETS):
            raise ValueError(f"{word} may name sets by only one of {', '.join(_SETS)}")
        else:
            yield word


def stage_spec(number: int) -> StageSpec:
    """Of the recipe's script for that stage."""
    if len(found := _scripts(number)) != 1:
        raise KikitoriError(
            f"Stage {number} needs exactly one executable {recipe_directory()}/steps/{number:02d}_*, and there are "
            f"{len(found)}: {' '.join(p.name for p in found)}\nUse chmod +x on the one to run, and -x on the rest."
        )
    return read_spec(number, found[0])


def recipe_specs() -> list[StageSpec]:
    """A stage with no script, or with several, is an error only when its turn comes."""
    return [read_spec(number, script) for number in range(len(STAGE_NAMES)) for script in _scripts(number)]


def _scripts(number: int) -> list[Path]:
    """The executable steps/NN_*. An installer may have dropped the permission, so a Python file may also count."""
    paths = sorted((recipe_directory() / "steps").glob(f"{number:02d}_*"))
    named = [path for path in paths if path.is_file() and not path.name.endswith(("~", ".bak", ".orig"))]
    return [path for path in named if os.access(path, os.X_OK)] or [path for path in named if path.suffix == ".py"]
