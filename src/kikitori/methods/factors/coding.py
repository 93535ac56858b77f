"""Choosing the factors, and giving every frame of the training set a code for each."""

import functools
import logging
import zlib
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeVar

import numpy as np

from kikitori.base.arrays import Array
from kikitori.base.errors import KikitoriError, counted
from kikitori.base.options import FactorOptions
from kikitori.features.spectrum import frame_seconds
from kikitori.hmm.factors import UNKNOWN, Factor
from kikitori.io.ark import Location, read_at, read_scp, write_ark, write_scp
from kikitori.io.datadir import read_label_tables, read_people
from kikitori.io.store import write_json
from kikitori.io.text import parse_level, parse_number
from kikitori.jobs.runner import Jobs
from kikitori.methods.factors.measure import SNR_STEP
from kikitori.train.dataset import Dataset, Item, Shard

log = logging.getLogger(__name__)

GENDER = "gender"
_MAX_CATEGORIES = 200
_VOICE = ("pitch", "rate", "tilt")
_MANY_SPEAKERS = 50  # among fewer, these pick out single speakers, as shuffled labels would
_MAX_STEPS = 24  # of an ordered factor
_VOICE_STEPS = 5  # a measured stand-in has as many steps as a listening scale
_PHONE_SNRS = np.arange(-15, 46, SNR_STEP)
_LEVELS: dict[str, Literal["speaker", "utterance", "phone"]] = {"spk": "speaker", "utt": "utterance", "span": "phone"}

Value = TypeVar("Value")
Spans = list[tuple[float, float, int]]


@dataclass(frozen=True)
class _Labels:
    """One factor. An utterance has a code, coded spans of time, or the place of its phones' SNRs."""

    factor: Factor
    of_utterance: Mapping[str, int | Spans | Location]


def write_factors(data: Dataset, source: Path, folder: Path, options: FactorOptions, jobs: Jobs) -> list[Factor]:
    """Write factors.json and factors.scp into `folder`, from the tables in `source` and those measured in `folder`."""
    available = _available(data, source, folder, options)
    given = [name for name in available if name in {t.partition("2")[2] for t in read_label_tables(source)}]
    voice = [name for name in _VOICE if name in available] * (len(set(read_people(source).values())) >= _MANY_SPEAKERS)
    groups = {"given": given, "auto": given or voice}
    names = [name for word in options.use for name in groups.get(word, [word])]
    names = list(dict.fromkeys([GENDER] * options.gender_dependent + names))
    for name in names:
        if name not in available:
            raise KikitoriError(
                f"[factors] needs {name}, but {source} has no spk2{name} or utt2{name}, nor was it measured.\n"
                f"There are: {', '.join(available) or 'none'}. Measured factors need align.measure = true."
            )
    chosen = [labels for name in names if (labels := available[name]())]
    if options.gender_dependent and not (
        chosen and chosen[0].factor.name == GENDER and len(chosen[0].factor.values) == 2
    ):
        raise KikitoriError(
            f"factors.gender_dependent needs {source}/spk2gender with two values. Add it, or switch that off."
        )

    def part(labels: _Labels, shard: Shard) -> dict[str, int | Spans | Location]:
        return {item.key: labels.of_utterance.get(item.key, UNKNOWN) for batch in shard for item in batch.items}

    shared = {"folder": folder.absolute(), "shift": frame_seconds(data.options)}
    tasks = [{"shard": s, "labels": [part(labels, s) for labels in chosen], **shared} for s in data.shards(jobs.count)]
    parts = jobs.map(folder / "log" / "factors", _write_codes, tasks if chosen else [])
    write_scp(folder / "factors.scp", {key: place for part in parts for key, place in part.items()})
    rows = Counter(
        tuple(code if isinstance(code := labels.of_utterance.get(item.key), int) else UNKNOWN for labels in chosen)
        for item in data.items
    )
    described = {
        "factors": [labels.factor._asdict() for labels in chosen],
        "combinations": [r for r, _ in rows.most_common()],
    }
    write_json(folder / "factors.json", "factors", {**described, "gender_dependent": options.gender_dependent})
    return [labels.factor for labels in chosen]


def _available(
    data: Dataset, source: Path, folder: Path, options: FactorOptions
) -> dict[str, Callable[[], _Labels | None]]:
    """A table that came with the data goes before a measured one of the same name."""
    available: dict[str, Callable[[], _Labels | None]] = {}
    for place in (folder, source):
        for name, table in read_label_tables(place).items():
            available[name.partition("2")[2]] = functools.partial(
                _from_table, name, table, data.items, place == folder, options
            )
    if (folder / "phone_snr.scp").exists():
        locations = read_scp(folder / "phone_snr.scp")
        factor = Factor("phone_snr", "phone", True, [f"{snr:g}" for snr in _PHONE_SNRS], True)
        available["phone_snr"] = lambda: _Labels(factor, _controlled(locations, "phone_snr", options))
    return available


def _from_table(
    name: str, table: Mapping[str, str], items: Sequence[Item], measured: bool, options: FactorOptions
) -> _Labels | None:
    prefix, _, name = name.partition("2")
    table = _controlled(table, name, options)
    texts = [text for line in table.values() for text in (line.split()[2::3] if prefix == "span" else [line])]
    ordered, values, codes = code_values(texts, _VOICE_STEPS if measured and prefix == "spk" else _MAX_STEPS)
    if not 1 < len(values) <= _MAX_CATEGORIES:
        log.info("The factor %s has %s, so it is left out.", name, counted(len(values), "value"))
        return None
    factor = Factor(name, _LEVELS[prefix], ordered, values, measured)
    if prefix == "span":
        spans = {key: line.split() for key, line in table.items()}
        return _Labels(
            factor,
            {
                k: [
                    (parse_number(a) or 0.0, parse_number(b) or 0.0, codes[v])
                    for a, b, v in zip(s[::3], s[1::3], s[2::3], strict=True)
                ]
                for k, s in spans.items()
            },
        )
    keys = {item.key: item.speaker if prefix == "spk" else item.key for item in items}
    return _Labels(factor, {key: codes[table[who]] for key, who in keys.items() if who in table})


def code_values(texts: Sequence[str], steps: int) -> tuple[bool, list[str], dict[str, int]]:
    """Whether the labels are ordered (all numbers), the name of each step or category, and each label's code.

    More numbers than `steps` are put into bins of equal counts, each named by its highest number.
    """
    numbers = {text: parse_level(text) for text in set(texts)}
    known = {text: number for text, number in numbers.items() if number is not None}
    if len(known) < len(numbers):
        values = sorted(numbers)
        return False, values, {text: code for code, text in enumerate(values, 1)}
    tops = np.unique(list(known.values()))
    if len(tops) > steps:
        tops = np.unique([part[-1] for part in np.array_split(np.sort([known[text] for text in texts]), steps)])
    return True, [f"{top:g}" for top in tops], {text: int(np.searchsorted(tops, n)) + 1 for text, n in known.items()}


def _controlled(table: Mapping[str, Value], name: str, options: FactorOptions) -> Mapping[str, Value]:
    """With `shuffle`, the control: the same labels, on the wrong speakers or utterances."""
    if not options.shuffle:
        return table
    keys = sorted(table)
    order = np.random.default_rng(zlib.crc32(name.encode()) + options.seed).permutation(len(keys))
    return {key: table[keys[other]] for key, other in zip(keys, order, strict=True)}


def _write_codes(
    shard: Shard, labels: Sequence[Mapping[str, int | Spans | Location]], folder: Path, shift: float
) -> dict[str, Location]:
    def column(label: int | Spans | Location, frames: int) -> Array:
        if isinstance(label, Location):
            return np.resize(np.searchsorted(_PHONE_SNRS, next(read_at([label], "integers"))) + 1, frames)
        codes = np.full(frames, label if isinstance(label, int) else UNKNOWN)
        for start, end, code in () if isinstance(label, int) else label:
            codes[round(start / shift) : round(end / shift)] = code
        return codes

    locations: dict[str, Location] = {}
    for batch in shard:
        matrices = (
            (i.key, np.column_stack([column(table[i.key], i.frames) for table in labels]).astype("f4"))
            for i in batch.items
        )
        locations |= write_ark(folder / f"factors.{batch.number}.ark", matrices)
    return locations
