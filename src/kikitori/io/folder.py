"""A folder of recordings with their transcripts beside them, and one subfolder for each speaker."""

import logging
import os
import unicodedata
from pathlib import Path

from kikitori.errors import KikitoriError, examples, raise_if_any
from kikitori.io.audio import AUDIO_SUFFIXES, Clip
from kikitori.io.datadir import DataDir, Utterance, has_table, read_data_dir
from kikitori.io.text import read_rows

log = logging.getLogger(__name__)

TRANSCRIPT_SUFFIXES = (".lab", ".txt")


def is_data_dir(source: Path) -> bool:
    return has_table(source, "wav.scp") or has_table(source, "text")


def files_below(source: Path) -> list[Path]:
    """The recordings and transcripts, also behind links, but no hidden ones. `source` may be a lone recording."""
    if not source.is_dir():
        beside = (source.with_suffix(own) for suffix in TRANSCRIPT_SUFFIXES for own in (suffix, suffix.upper()))
        return [source, *(path for path in beside if path.exists())]
    found, visited = [], set()
    for folder, subfolders, names in os.walk(source, followlinks=True):
        visited.add(Path(folder).resolve())
        subfolders[:] = sorted(n for n in subfolders if n[0] != "." and Path(folder, n).resolve() not in visited)
        found += [Path(folder, name) for name in sorted(names) if name[0] != "."]
    return [path for path in found if path.suffix.lower() in (*AUDIO_SUFFIXES, *TRANSCRIPT_SUFFIXES)]


def read_source(
    source: Path,
    encoding: str = "",
    channel: int | None = None,
    pipes: bool = True,
    problems: list[str] | None = None,
    transcribed: bool = True,
) -> DataDir:
    """A Kaldi data directory, a folder of recordings, or one recording.

    Problems are added to `problems`, or raised if there is no such list. Unless `transcribed`, transcripts are ignored.
    """
    if is_data_dir(source):
        return read_data_dir(source, encoding, channel, pipes, problems, transcribed)
    files, root = files_below(source), source if source.is_dir() else source.parent
    texts = {path.with_suffix(""): path for path in files if path.suffix.lower() in TRANSCRIPT_SUFFIXES}
    recordings = [path for path in files if path.suffix.lower() not in TRANSCRIPT_SUFFIXES]
    if not recordings:
        raise KikitoriError(f"{source} has neither a wav.scp nor any recordings ({', '.join(AUDIO_SUFFIXES)}).")
    found: list[str] = [] if problems is None else problems
    owners: dict[str, Path] = {}
    utterances, skipped = [], {}
    for path in recordings:
        parts = [as_id(part) for part in path.relative_to(root).with_suffix("").parts]
        key, text = "/".join(parts), texts.get(path.with_suffix(""))
        if owners.setdefault(key, path) != path:
            found.append(f"{path}: {owners[key].name} has the same id, {key}. Rename or remove one.")
        elif transcribed and text is None:
            skipped[key] = f"{path}: there is no transcript {path.stem}.txt or {path.stem}.lab beside it"
        else:
            try:
                words = (
                    [word for row in read_rows(text, encoding) for word in row.fields] if transcribed and text else []
                )
                clip = Clip.of_file(path, key)._replace(channel=channel)
                utterances.append(Utterance(key, parts[0], tuple(words), clip, str(path)))
            except KikitoriError as error:
                found.append(str(error))
    if problems is None:
        raise_if_any(found)
    if transcribed and (lone := sorted(texts.keys() - {path.with_suffix("") for path in recordings})):
        log.info(
            "%s: %d text files have no recording: %s.", source, len(lone), examples([texts[p].name for p in lone], 3)
        )
    return DataDir(
        utterances, {u.key: list(u.words) for u in utterances}, {u.key: u.speaker for u in utterances}, skipped
    )


def as_id(name: str) -> str:
    return "_".join(unicodedata.normalize("NFC", name.encode(errors="replace").decode()).split()) or "_"
