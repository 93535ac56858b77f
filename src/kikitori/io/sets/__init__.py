"""The one way in: any kind of set, read into the same utterances."""

import dataclasses
import re
from pathlib import Path

from kikitori.base.errors import KikitoriError, raise_if_any
from kikitori.base.options import DataOptions
from kikitori.io.datadir import DataDir, read_data_dir, read_label_tables, read_sides
from kikitori.io.sets.files import as_id, is_data_dir
from kikitori.io.sets.folder import read_folder


def read_source(
    source: Path,
    options: DataOptions,
    problems: list[str] | None = None,
    transcribed: bool = True,
    heard: bool = True,
) -> DataDir:
    """A Kaldi data directory; or a folder, recording, annotation file or table. No audio is opened.

    Problems are added to `problems`, or raised if there is no such list. Unless `transcribed`, a recording needs no
    transcript. Unless `heard`, a transcript needs no recording.
    """
    found: list[str] = [] if problems is None else problems
    channel = None if options.channel < 0 else options.channel
    if is_data_dir(source):
        data = read_data_dir(source, options.encoding, channel, options.pipes, found, transcribed, heard)
        data = dataclasses.replace(data, sides=read_sides(source, options.encoding, found))
    else:
        data = read_folder(source, options, found, transcribed, heard)
        utterances = [dataclasses.replace(u, clip=u.clip._replace(channel=channel)) for u in data.utterances]
        data = dataclasses.replace(data, utterances=utterances)
    if options.speaker_pattern:
        data = _with_named_speakers(data, options.speaker_pattern, found)
    if transcribed and source.is_dir():
        data = dataclasses.replace(data, labels=data.labels | read_label_tables(source, options.encoding, found))
    if problems is None:
        raise_if_any(found)
    return data


def _with_named_speakers(data: DataDir, pattern: str, problems: list[str]) -> DataDir:
    """The pattern is looked for in the name of each recording, and then in its whole id.

    A recording whose transcript tells several speakers apart keeps those.
    """
    try:
        compiled = re.compile(pattern)
    except re.error as error:
        raise KikitoriError(f"--speaker-pattern {pattern}: this is no regular expression ({error}).") from None
    voices: dict[str, set[str]] = {}
    for utterance in data.utterances:
        voices.setdefault(utterance.clip.recording, set()).add(utterance.speaker)
    speakers, missed = dict(data.speakers), {}
    for utterance in data.utterances:
        recording = utterance.clip.recording
        if len(voices[recording]) == 1 or utterance.speaker == utterance.key:
            names = (recording.rpartition("/")[2], Path(utterance.clip.source).name, recording)
            match = next(filter(None, map(compiled.search, names)), None)
            name = match and (match.groupdict().get("speaker") or next(filter(None, match.groups()), match[0]))
            if name:
                speakers[utterance.key] = as_id(name)
            else:
                missed[recording] = f"{utterance.where}: --speaker-pattern {pattern} finds no speaker in {recording}."
    problems += [f"{problem} Change the pattern, or the name." for problem in missed.values()]
    labels = dict(data.labels)
    for name in (name for name in data.labels if name.startswith("spk2")):
        table = labels.pop(name)
        labels[f"utt2{name[4:]}"] = {key: table[old] for key, old in data.speakers.items() if old in table}
    utterances = [dataclasses.replace(u, speaker=speakers[u.key]) for u in data.utterances]
    return dataclasses.replace(data, utterances=utterances, speakers=speakers, labels=labels)
