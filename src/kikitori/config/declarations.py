"""What a stage script says of itself: its inputs, outputs and options, on lines that start with `#:`.

They are comments, so that a script in any language can have them, and the driver need not run it to know.
"""

import dataclasses
import os
import re
import shlex
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from kikitori.base.errors import KikitoriError
from kikitori.base.paths import recipe_directory
from kikitori.io.text import Row

_GROUPS = {
    "audio": "data/%/{wav.scp,segments*,utt2spk,utt2dur,utt2sample_rate}",
    "features": "data/%/{feats.scp,cmvn.scp,utt2num_frames,features.json,encoded.scp*,feats/*.ark}",
    "labels": "data/%/{utt2*,spk2*,span2*,readings.*}",
    "lexicon": "%/lexicon.{txt,json}",
    "model": "exp/%/model.{json,npz}",
    "training": "data/{train}/{text,utt2spk} @features:{train}",
    "alignments": "exp/ali/{ali.scp,ali.*.ark,factors.*,chosen_text*,left_out*} @lexicon:exp/ali",
}
_SETS = ("{train}", "{test}", "{set}", "{source}")
_FIELDS = ("inputs", "outputs", "options")
_REFINED = "@training @alignments data/lang/questions.txt @model:merged exp/{sat,mmi}/model.*"

# Name, inputs, outputs and options of a script that declares none. Users' scripts rely on these, so they never change.
_STANDARD = (
    ("prepare", "",
     "data/sources.json @audio:{source} data/{source}/text @lexicon:data/lang data/lang/{lm.arpa,questions.txt}",
     "data language train.states features.frame_length_ms features.frame_shift_ms"),
    ("augment", "data/sources.json @audio:{source} data/{source}/text @labels:{source}",
     "data/sets.json @audio:{set} data/{set}/text", "augment data.corpus"),
    ("features", "@audio:{set}", "@features:{set}", "features"),
    ("bootstrap", "@training @lexicon:data/lang data/lang/questions.txt", "@model:mono @model:tri", "train mono tri"),
    ("align", "@training @labels:{train} data/{train}/mixed.* @lexicon:data/lang @model:tri",
     "@alignments @model:ali exp/ali/{utt,spk}2*", "train align factors"),
    ("tree", "@training @alignments @model:ali data/lang/questions.txt", "@model:tree", "train lda tree"),
    ("merge", "@training @alignments @model:tree", "@model:merged", "train merged"),
    ("refine", "@training @alignments @model:merged data/lang/questions.txt", "exp/{sat,mmi}/model.*",
     "train tree sat mmi"),
    ("ensemble", _REFINED + " @labels:{train} exp/ali/{utt,spk}2* exp/sat/trans.*",
     "exp/ensemble/{*.json,*.npz,*/model.*}", "train tree sat mmi ensemble"),
    ("adapt", _REFINED + " @model:tri data/{train}/wav.scp data/{test}/room.*",
     "exp/{room_*,vocabulary}/model.* exp/units/*.npz",
     "train lda tree merged sat mmi room units vocabulary data.corpus"),
    ("decode", "@features:{test} data/{test}/utt2spk data/{train}/text @lexicon:exp/ali data/lang/lm.arpa "
     "exp/{*,ensemble/*}/model.* exp/room_*/room.json exp/vocabulary/lexicon.*",
     "exp/{final,ensemble/*}/decode_{test}/hyp.txt exp/*/decode_{test}/words.txt", "decode room.response"),
    ("rover", "data/{test}/feats.scp exp/ensemble/*.{json,npz} exp/{*,ensemble/*}/decode_{test}/nbest*",
     "exp/{rover,selected}/decode_{test}/hyp.*", "rover score decode.final"),
    ("score", "data/{test}/{text,utt2spk} @labels:{test} exp/{final,ensemble/*}/decode_{test}/hyp.txt "
     "exp/*/decode_{test}/**/{hyp*.txt,lat.*.npz}",
     "exp/{final,*}/decode_{test}/wer exp/{RESULTS,results.tsv,report.html}",
     "score decode.mbr decode.min_confidence decode.final"),
)  # fmt: skip
STAGE_NAMES = [name for name, *_ in _STANDARD]


class OwnOption(NamedTuple):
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
    own: tuple[OwnOption, ...] = ()
    summary: str = ""
    script: Path = Path()


def standard_spec(number: int) -> StageSpec:
    name, *fields = _STANDARD[number]
    return StageSpec(number, name, *(tuple(expand(text.split())) for text in fields))  # type: ignore[arg-type]


def read_spec(number: int, script: Path) -> StageSpec:
    """Of inputs, outputs and options, those that the script does not declare are the standard ones."""
    standard, text = standard_spec(number), script.read_bytes().decode(errors="replace")
    declared: dict[str, list[str]] = {}
    own = []
    for line_number, line in enumerate(text.split("\n"), 1):
        if not (match := re.match(r"#:\s*(input|output|option)(s?):(.*)", line.strip())):
            continue
        row, field = Row(script, line_number, match[3].strip(), []), f"{match[1]}s"
        if field == "options" and "=" in row.text.partition("#")[0]:
            own.append(_own_option(row))
            continue
        try:
            declared.setdefault(field, [])
            for word in shlex.split(row.text, comments=True):
                declared[field].extend(getattr(standard, field) if word == "@standard" else expand([word]))
        except ValueError as error:
            raise row.error(f"{str(error).lower()}. Correct the line.") from None
    fields = {field: tuple(dict.fromkeys(declared.get(field, getattr(standard, field)))) for field in _FIELDS}
    summary = re.search(rf"Stage {number}: (.*?)\.?(\"\"\")?\s*$", text, re.M)
    options = (*fields["options"], *(option.key for option in own))
    return dataclasses.replace(
        standard,
        inputs=fields["inputs"],
        outputs=fields["outputs"],
        options=options,
        own=tuple(own),
        summary=summary[1] if summary else script.name,
        script=script,
    )


def _own_option(row: Row) -> OwnOption:
    match = re.fullmatch(r"(my\.[a-z]\w*)\s*:\s*(int|float|bool|str|file)\s*=(.*)", row.text)
    if not match or match[1] != match[1].lower():
        raise row.error(
            "expected 'my.NAME: TYPE = DEFAULT', with a NAME in lower case, and int, float, bool, str or file as TYPE."
        )
    return OwnOption(match[1], match[2], row._replace(text=f"{match[1]} ={match[3]}"))


def expand(words: Iterable[str]) -> Iterator[str]:
    """Spell out @group:argument, and {a,b} as a shell does."""
    for word in words:
        if word.startswith("@"):
            name, _, argument = word[1:].partition(":")
            if name not in _GROUPS or ("%" in _GROUPS[name]) != bool(argument):
                groups = ", ".join(f"@{name}{':NAME' * ('%' in text)}" for name, text in _GROUPS.items())
                raise ValueError(f"{word} is not @standard, nor one of {groups}")
            yield from expand(own.replace("%", argument) for own in _GROUPS[name].split())
        elif choice := re.search(r"\{([^{}]*,[^{}]*)\}", word):
            yield from expand(word[: choice.start()] + own + word[choice.end() :] for own in choice[1].split(","))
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
