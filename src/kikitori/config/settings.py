"""Configuration files: `[section]` and `key = value` lines, each file laid over the ones before it."""

import dataclasses
import difflib
import shlex
import typing
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any, Literal

from kikitori.base import options
from kikitori.base.errors import KikitoriError, raise_if_any
from kikitori.base.paths import installed_recipe, recipe_directory
from kikitori.config.declarations import EVERY_OPTION, StageSpec, recipe_specs
from kikitori.io.files import write_lines
from kikitori.io.text import Row, parse_number, read_rows

_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_SCRIPT_KINDS = {"int": int, "float": float, "bool": bool, "str": str, "file": options.FilePath}
RUN_CONFIG = "run.conf"


@dataclass(frozen=True)
class Config:
    data: options.DataOptions
    language: options.LanguageOptions
    augment: options.AugmentOptions
    features: options.FeatureOptions
    train: options.TrainOptions
    mono: options.MonoOptions
    tri: options.TriOptions
    align: options.AlignOptions
    factors: options.FactorOptions
    lda: options.LdaOptions
    tree: options.TreeOptions
    merged: options.MergedOptions
    sat: options.SatOptions
    mmi: options.MmiOptions
    ensemble: options.EnsembleOptions
    network: options.NetworkOptions
    room: options.RoomOptions
    units: options.UnitOptions
    vocabulary: options.VocabularyOptions
    codebooks: options.CodebookOptions
    decode: options.DecodeOptions
    decode_open: options.OpenDecodeOptions
    rover: options.RoverOptions
    score: options.ScoreOptions
    my: SimpleNamespace  # the options that stage scripts declare for themselves


_SECTIONS = {name: kind for name, kind in typing.get_type_hints(Config).items() if name != "my"}
KEYS: dict[str, Any] = {
    f"{section}.{name}": kind
    for section, fields in _SECTIONS.items()
    for name, kind in typing.get_type_hints(fields, include_extras=True).items()
}
_FILE_KINDS = (options.FilePath, options.PathOrAuto, tuple[options.FilePath, ...])
_FILE_KEYS = [key for key, kind in KEYS.items() if kind in _FILE_KINDS]


def load_config(
    files: Iterable[Path] = (), overrides: Mapping[str, Any] | None = None, script: StageSpec | None = None
) -> Config:
    """`script` is one that is being run alone, and so may be outside the recipe."""
    declared = [option for spec in filter(None, (*recipe_specs(), script)) for option in spec.script_options]
    kinds = KEYS | {option.key: _SCRIPT_KINDS[option.kind] for option in declared}
    values = dict(_parse_setting(option.default, "", kinds) for option in declared)
    # The installed defaults come first, so that a copy of the recipe from an earlier release lacks no option.
    defaults = dict.fromkeys(recipe / "conf" / "default.conf" for recipe in (installed_recipe(), recipe_directory()))
    for path in (*defaults, *files):
        values |= read_settings(path, kinds)
    values |= overrides or {}
    raise_if_any([f"conf/default.conf has no value for {key}. Put the line back." for key in KEYS if key not in values])
    if values["features.pitch"] == "auto" and values["room.method"] in ("history", "paper"):
        values["features.pitch"] = "off"  # state splitting needs plain cepstra
    sections = {
        section: fields(**{field.name: values[f"{section}.{field.name}"] for field in dataclasses.fields(fields)})
        for section, fields in _SECTIONS.items()
    }
    if values["features.encoder"] and not values["lda.dimension"]:
        raise KikitoriError("Only LDA can bring in features.encoder, and lda.dimension is 0. Set it, to 40 or more.")
    my = SimpleNamespace(**{option.key.removeprefix("my."): values[option.key] for option in declared})
    return Config(**sections, my=my)


def read_settings(path: Path, kinds: Mapping[str, Any] = KEYS) -> dict[str, Any]:
    """Typed values by `section.key`. A line may also spell out its section in that way."""
    values, problems, section = {}, [], ""
    for row in read_rows(path, None):
        line = row.text.partition("#")[0].strip()
        if not line or line.startswith(";"):
            continue
        if line.startswith("[") and line.endswith("]"):
            section = line[1:-1].strip().lower()
            continue
        if path.name == RUN_CONFIG and line.startswith("my.") and line.split()[0] not in kinds:
            continue  # the option of a script that has since been swapped out
        try:
            key, value = _parse_setting(row, section, kinds)
            values[key] = value
        except KikitoriError as error:
            problems.append(str(error))
    raise_if_any(problems)
    return values


def settings_of(config: Config) -> dict[str, str]:
    """Every value as it would be written."""
    return {key: _format(value) for key, value in values_of(config).items()}


def chosen_settings(config: Config, names: Collection[str]) -> dict[str, str]:
    """Those of the sections or single keys that are named."""
    return {key: text for key, text in settings_of(config).items() if _is_among(key, names)}


def file_keys(spec: StageSpec) -> list[str]:
    """Those of a stage's options that name files."""
    keys = [*_FILE_KEYS, *(option.key for option in spec.script_options if option.kind == "file")]
    return [key for key in keys if _is_among(key, spec.options)]


def _is_among(key: str, names: Collection[str]) -> bool:
    return key in names or key.partition(".")[0] in names or EVERY_OPTION in names


def check_declared_options(spec: StageSpec, config: Config) -> None:
    """A misspelt name would leave the stage blind to changes of the option that was meant."""
    known = {*values_of(config), *vars(config), EVERY_OPTION}
    if strange := [name for name in spec.options if name not in known]:
        raise KikitoriError(
            f"{spec.script} declares the option {strange[0]}, and there is none. "
            f"Did you mean {_nearest(strange[0], known)}?"
        )


def _nearest(name: str, known: Iterable[str]) -> str:
    return difflib.get_close_matches(name, list(known), 1, 0)[0]


def write_settings(path: Path, values: Mapping[str, Any], comment: str) -> None:
    write_lines(path, [f"# {comment}", *(f"{key} = {_format(value)}".rstrip() for key, value in values.items())])


def values_of(config: Config) -> dict[str, Any]:
    return {f"{name}.{key}": value for name, section in vars(config).items() for key, value in vars(section).items()}


def _format(value: Any) -> str:
    if isinstance(value, tuple):
        return " ".join(map(_format, value))
    return str(value).lower() if isinstance(value, bool) else shlex.quote(str(value)) if value != "" else ""


def _parse_setting(row: Row, section: str, kinds: Mapping[str, Any]) -> tuple[str, Any]:
    name, equals, text = row.text.partition("=")
    if not equals:
        raise row.error("expected 'key = value', '[section]' or a comment that starts with #.")
    name = name.strip().lower().replace("-", "_")
    key = name if "." in name or not section else f"{section}.{name}"
    if key not in kinds:
        listing = "A stage script must declare it" if key.startswith("my.") else "conf/default.conf lists them all"
        raise row.error(f"there is no option {key}. Did you mean {_nearest(key, kinds)}? {listing}.")
    try:
        words = shlex.split(" ".join(text.split()) if "'" not in text and '"' not in text else text, comments=True)
    except ValueError:
        raise row.error(f"the value of {key} has a quotation mark that is not closed. Close it.") from None
    try:
        if typing.get_origin(kinds[key]) is tuple:
            return key, tuple(_parse_value(word.rstrip(","), typing.get_args(kinds[key])[0]) for word in words)
        return key, _parse_value(" ".join(words), kinds[key])
    except ValueError as error:
        raise row.error(f"{key} is '{' '.join(words)}', but must be {error}.") from None


def _parse_value(text: str, kind: Any) -> Any:
    """Raises a ValueError that says what would be valid."""
    if typing.get_origin(kind) is Annotated:
        base, limits = typing.get_args(kind)
        if kind == options.PathOrAuto and text == options.AUTO:
            return text
        if isinstance(limits, str):
            return str(Path(text).expanduser().absolute()) if text else ""
        value = _parse_value(text, base)
        if not limits[0] <= value <= limits[1]:
            raise ValueError(f"from {limits[0]:g} to {limits[1]:g}")
        return value
    if kind is bool or typing.get_origin(kind) is Literal:
        choices = _BOOLEANS if kind is bool else {str(choice): choice for choice in typing.get_args(kind)}
        if text.lower() not in choices:
            raise ValueError("true or false" if kind is bool else f"one of {', '.join(choices)}")
        return choices[text.lower()]
    if kind is str:
        return text
    number = parse_number(text)
    if number is None or (kind is int and (not number.is_integer() or "," in text or "." in text)):
        raise ValueError("a whole number, without separators" if kind is int else "a number")
    return kind(number)
