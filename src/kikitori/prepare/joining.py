"""Several sets as one: for a repeated --train, and for the arguments of `transcribe`."""

import dataclasses
import os
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path

from kikitori.io.sets import SourceSet
from kikitori.io.sets.files import as_id


def join_sets(sets: Mapping[Path, SourceSet]) -> SourceSet:
    """`sets` are by their sources. An id that several have gets its source's folder in front, as in `anna/001`.

    Speakers of one name are one person. Speech that two of the sets share is taken once.
    """
    if len(sets) == 1:
        return next(iter(sets.values()))
    distinct = list(_without_repeats(sets))
    uses = Counter(name for data in distinct for name in _ids(data))
    parts = [
        _renamed(data, prefix, {name for name in _ids(data) if uses[name] > 1})
        for data, prefix in zip(distinct, _prefixes(list(sets)), strict=True)
    ]
    labels: dict[str, dict[str, str]] = defaultdict(dict)
    for part in parts:
        for name, table in part.labels.items():
            labels[name] |= table
    tables = {
        name: {key: value for part in parts for key, value in getattr(part, name).items()}
        for name in ("transcripts", "speakers", "skipped", "annotations", "sides", "names", "speech_tiers")
    }
    return SourceSet(
        utterances=[utterance for part in parts for utterance in part.utterances],
        kind="several sets",
        labels=dict(labels),
        inputs=frozenset().union(*(part.inputs for part in parts)),
        **tables,
    )


def _without_repeats(sets: Mapping[Path, SourceSet]) -> Iterator[SourceSet]:
    seen = set()
    for data in sets.values():
        stretches = {u.key: (os.path.realpath(u.clip.source), *u.clip[2:], u.words) for u in data.utterances}
        repeated = {key for key, stretch in stretches.items() if stretch in seen}
        seen |= set(stretches.values())
        yield data.select((data.transcripts.keys() | data.skipped.keys()) - repeated)


def _ids(data: SourceSet) -> set[str]:
    return {*data.transcripts, *data.skipped, *(utterance.clip.recording for utterance in data.utterances)}


def _prefixes(sources: list[Path]) -> list[str]:
    """The path of each source's folder from the one that holds them all; or of the source, if it shares its folder."""
    paths = [Path(os.path.normpath(source.absolute())) for source in sources]
    folders = [path if path.is_dir() else path.parent for path in paths]
    distinct = [folder if folders.count(folder) == 1 else path for path, folder in zip(paths, folders, strict=True)]
    top = os.path.commonpath([path.parent for path in distinct])
    return [f"{path.relative_to(top)}/" for path in distinct]


def _renamed(data: SourceSet, prefix: str, taken: set[str]) -> SourceSet:
    def new(name: str) -> str:
        return as_id(prefix) + name if name in taken else name

    def rekeyed(name: str) -> dict[str, object]:
        return {new(key): value for key, value in getattr(data, name).items()}

    # A speaker who goes by the id of an utterance or a recording, for want of a name, follows that id.
    utterances = [
        dataclasses.replace(
            u, key=new(u.key), speaker=new(u.speaker), clip=u.clip._replace(recording=new(u.clip.recording))
        )
        for u in data.utterances
    ]
    return dataclasses.replace(
        data,
        utterances=utterances,
        speakers={new(key): new(speaker) for key, speaker in data.speakers.items()},
        labels={name: {new(key): value for key, value in table.items()} for name, table in data.labels.items()},
        names={new(key): prefix * (key in taken) + name for key, name in data.names.items()},
        **{name: rekeyed(name) for name in ("transcripts", "skipped", "annotations", "sides", "speech_tiers")},  # type: ignore[arg-type]
    )
