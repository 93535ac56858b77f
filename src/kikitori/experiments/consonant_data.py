"""The speech for Ueda and Hattori's experiment: frames for codebooks, and consonants cut out by the run's alignment."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array
from kikitori.experiments.workbench import Workbench
from kikitori.features.cepstra import static_features
from kikitori.features.spectrum import frame_seconds
from kikitori.hmm.align import divide_evenly
from kikitori.hmm.labels import phone_spans
from kikitori.hmm.model import Model
from kikitori.hmm.storage import load_model
from kikitori.io.ark import read_at, write_ark
from kikitori.io.audio import Clip, read_clip
from kikitori.io.datadir import read_data_dir, read_label_tables
from kikitori.lang.lexicon import BEGIN, SILENCE_ID, Pronunciation, make_lexicon
from kikitori.methods.codebooks.discrete import ANALYSIS, four_state_topology, stream_front_end
from kikitori.train.dataset import Item

# The consonant of each model. A stop has one model for the start of a word, and one for elsewhere.
UNITS = {f"{stop}.{place}": stop for stop in "BDG" for place in ("initial", "medial")}
UNITS |= {nasal: nasal for nasal in ("M", "N", "NG")}
_PAUSE = 1e-30  # the chance of one around a consonant that was cut out
UNIT_LEXICON = make_lexicon([Pronunciation(unit, (unit,), 1, _PAUSE) for unit in UNITS], _PAUSE)
CONSONANT_LEXICON = make_lexicon([Pronunciation(name, (unit,), 1, _PAUSE) for unit, name in UNITS.items()], _PAUSE)

_SPEAKERS_OF_A_SEX = 8
_CODEBOOK_FRAMES = 15_000  # 45 s of speech for each speaker, about the paper's hundred words
_MIN_FRAMES = 4  # one for each state


class Sample(NamedTuple):
    """From every other utterance of a speaker."""

    frames: Array  # of speech
    sounds: Array  # for each of those, which third of which phone it is
    consonants: list[Item]


class Talker(NamedTuple):
    train: Sample
    test: Sample


def choose_talkers(bench: Workbench) -> list[Talker]:
    """The men first, then the women."""
    context = bench.context
    genders = read_label_tables(context.train_set)["spk2gender"]
    items = context.training_data().items
    names = [name for sex in "mf" for name in sorted(s for s in genders if genders[s] == sex)[:_SPEAKERS_OF_A_SEX]]
    clips = {utterance.key: utterance.clip for utterance in read_data_dir(context.train_set).utterances}
    shared = {"aligned_by": load_model(context.exp / "ali")}
    tasks = []
    for name in names:
        spoken = [(item, clips[item.key]) for item in items if item.speaker == name and item.alignment]
        tasks += [{"spoken": spoken[half::2], "folder": bench.folder(f"{name}.{half}"), **shared} for half in (0, 1)]
    samples = context.jobs.map(bench.scratch / "log" / "analyse", _analyse, tasks)
    return list(map(Talker, samples[::2], samples[1::2]))


def _analyse(spoken: Sequence[tuple[Item, Clip]], aligned_by: Model, folder: Path) -> Sample:
    front_end = stream_front_end()
    topology = four_state_topology(len(UNIT_LEXICON.phones))
    lexicon = UNIT_LEXICON.arrays
    ratio = frame_seconds(aligned_by.front_end.options) / frame_seconds(ANALYSIS)
    speech, sounds = [], list[int]()
    words, features, alignments = {}, {}, {}  # of the consonants
    for item, clip in spoken:
        frames = front_end.apply(static_features(read_clip(clip, ANALYSIS.sample_rate), ANALYSIS, item.key))
        spans = phone_spans(aligned_by.topology, next(read_at(filter(None, [item.alignment]), "integers")))
        parts = np.split(frames, np.round(spans.starts[1:] * ratio).astype(int))
        for index, (part, phone, position) in enumerate(zip(parts, spans.phones, spans.positions, strict=True)):
            if phone != SILENCE_ID and len(sounds) < _CODEBOOK_FRAMES:
                speech.append(part)
                sounds += (3 * phone + 3 * np.arange(len(part)) // max(len(part), 1)).tolist()
            if (name := aligned_by.phones[phone].upper()) in UNITS.values() and len(part) >= _MIN_FRAMES:
                key = f"{item.key}-{index}"
                unit = name if name in UNITS else f"{name}.{'initial' if position & BEGIN else 'medial'}"
                words[key], features[key] = UNIT_LEXICON.word_ids[unit], part.copy()
                tokens = lexicon.tokens[lexicon.token_offsets[lexicon.word_offsets[[words[key]]]]]
                alignments[key] = np.asarray(divide_evenly(topology, tokens, len(part)))
    feature_places = write_ark(folder / "feats.ark", features.items())
    alignment_places = write_ark(folder / "ali.ark", alignments.items())
    consonants = [  # the analysis is not normalised, so the statistics for that go unused
        Item(key, item.speaker, len(features[key]), (word,), feature_places[key], item.cmvn, alignment_places[key])
        for key, word in words.items()
    ]
    return Sample(np.concatenate(speech)[:_CODEBOOK_FRAMES], np.array(sounds[:_CODEBOOK_FRAMES]), consonants)
