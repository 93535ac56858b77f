"""The one way in: a set of any kind is read into the same utterances. Start with `read_source`, here.

For a folder, files.py lists the files, recordings.py pairs the transcripts with the recordings, and transcripts.py
reads them, with the help of tables.py and tiers.py. folder.py directs that, and assembly.py makes utterances of it.
"""

import dataclasses
import re
from collections import defaultdict
from collections.abc import Collection
from pathlib import Path

from kikitori.base.errors import KikitoriError, raise_if_any
from kikitori.base.options import DataOptions
from kikitori.io.datadir import read_data_dir, read_label_tables, read_sides
from kikitori.io.sets.assembly import SourceSet
from kikitori.io.sets.files import as_id, is_data_dir
from kikitori.io.sets.folder import FolderReader
from kikitori.io.wav_scp import Commands, files_of

__all__ = ["SourceSet", "read_source"]

_KALDI_TABLES = ("wav.scp", "text", "segments", "utt2spk", "spk2utt", "reco2file_and_channel")


def read_source(
    source: Path,
    options: DataOptions,
    problems: list[str] | None = None,
    transcribed: bool = True,
    heard: bool = True,
    drafts: bool = False,
) -> SourceSet:
    """A Kaldi data directory; or a folder, recording, annotation file or table. No audio is decoded.

    Problems are added to `problems`, or raised if there is no such list. Unless `transcribed`, a recording needs no
    transcript. Unless `heard`, a transcript needs no recording. Drafts that nobody has touched are passed over, unless
    `drafts` are what is wanted; every annotation file must then be readable.
    """
    found: list[str] = [] if problems is None else problems
    channel = None if options.channel < 0 else options.channel
    if is_data_dir(source):
        commands: Commands = "none" if not options.pipes else "any" if options.allow_commands else "converters"
        tables = read_data_dir(source, options.encoding, channel, commands, found, transcribed, heard)
        tables = dataclasses.replace(tables, sides=read_sides(source, options.encoding, found))
        sources = {u.clip.recording: u.clip.source for u in tables.utterances}
        audio = {path for line in sources.values() for path in files_of(line)}
        inputs = frozenset(audio | _tables_in(source, _KALDI_TABLES))
        data = SourceSet(**vars(tables), names={recording: recording for recording in sources}, inputs=inputs)
    else:
        data = FolderReader(source, options, found, transcribed, heard, drafts).read()
        utterances = [dataclasses.replace(u, clip=u.clip._replace(channel=channel)) for u in data.utterances]
        data = dataclasses.replace(data, utterances=utterances)
    if options.speaker_pattern:
        data = _with_named_speakers(data, options.speaker_pattern, found)
    if transcribed and source.is_dir():
        labels = read_label_tables(source, options.encoding, found)
        data = dataclasses.replace(data, labels=data.labels | labels, inputs=data.inputs | _tables_in(source, labels))
    if problems is None:
        raise_if_any(found)
    return data


def _tables_in(folder: Path, names: Collection[str]) -> set[Path]:
    return {path.absolute() for path in folder.iterdir() if path.name.removesuffix(".gz") in names}


def _with_named_speakers(data: SourceSet, pattern: str, problems: list[str]) -> SourceSet:
    """The pattern is looked for in the name of each recording, and then in its whole id.

    A recording whose transcript tells several speakers apart keeps those.
    """
    try:
        compiled = re.compile(pattern)
    except re.error as error:
        raise KikitoriError(f"--speaker-pattern {pattern}: this is no regular expression ({error}).") from None
    voices = defaultdict(set)
    for utterance in data.utterances:
        voices[utterance.clip.recording].add(utterance.speaker)
    speakers = dict(data.speakers)
    missed = {}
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
