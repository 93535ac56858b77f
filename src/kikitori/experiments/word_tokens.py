"""Hattori and Yamada's units, trained on more and more tokens of each word. The words are cut out of sentences."""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kikitori.decode.graph_store import Grammar
from kikitori.experiments.runs import Run
from kikitori.experiments.tables import Result, Row, error_rows
from kikitori.experiments.workbench import workbench
from kikitori.hmm.labels import phone_spans, word_spans
from kikitori.hmm.storage import load_model
from kikitori.hmm.topology import Topology
from kikitori.io.ark import read_at, write_ark
from kikitori.io.text import read_transcripts
from kikitori.lang.lexicon import UNKNOWN_WORD_ID, make_lexicon
from kikitori.methods.vocabulary.assembly import assemble_model
from kikitori.methods.vocabulary.base_model import train_base_model
from kikitori.methods.vocabulary.positions import collect_positions
from kikitori.score.scoring import utterance_errors
from kikitori.train.dataset import Dataset, Item, load_dataset


def compare_token_counts(run: Run, counts: Sequence[int], conditions: Mapping[str, Mapping[str, Any]]) -> list[Row]:
    """A row for each count and each of the named settings of [vocabulary], tested against the first. After stage 4.

    The training words are those that are spoken often enough. The test has other words, by other speakers.
    """
    with workbench(run) as bench:
        context, lexicon = bench.context, bench.context.lexicon
        aligned_by, data = load_model(context.exp / "ali"), context.training_data()
        tokens = _common_words(_cut_words(data, aligned_by.topology, bench.folder("train")), max(counts))
        sentences = bench.trainer("aligned").align(load_dataset(context.test_sets[0], lexicon), aligned_by)
        cuts = _cut_words(sentences, aligned_by.topology, bench.folder("test"))
        test = data.subset(item for item in cuts if item.words[0] not in tokens)
        said = {item.key: [lexicon.words[item.words[0]]] for item in test.items}
        listed = {word for (word,) in said.values()}
        words = make_lexicon((entry for entry in lexicon.pronunciations if entry.word in listed), 0.5)
        results = []
        for count in counts:
            trainer = bench.trainer("units")
            chosen = data.subset(item for items in tokens.values() for item in items[:count])
            base, chosen = train_base_model(trainer, chosen, aligned_by.topology, context.config.units)
            stats = collect_positions(trainer, base, chosen)
            for name, settings in conditions.items():
                changes = {key.removeprefix("vocabulary."): value for key, value in settings.items()}
                options = dataclasses.replace(context.config.vocabulary, **changes)
                model, units, _ = assemble_model(base, stats, words, "phones", options)
                heard = read_transcripts(bench.decode(model, Grammar("word_list", units, Path()), test) / "hyp.txt")
                speakers = {item.key: item.speaker for item in test.items}
                results.append(Result(name, str(count), utterance_errors(said, heard), speakers=speakers))
    sizes = {"training_words": len(tokens), "words": len(listed), "test_tokens": len(said)}
    return [row | sizes for row in error_rows(results, against=list(conditions)[:1])]


def _common_words(items: Sequence[Item], least: int) -> dict[int, list[Item]]:
    """The shuffled tokens of each word that has so many. The rarest third of the words is always left for the test."""
    tokens = defaultdict(list)
    for item in items:
        tokens[item.words[0]].append(item)
    random = np.random.default_rng(0)
    commonest = sorted(tokens.items(), key=lambda pair: -len(pair[1]))[: len(tokens) * 2 // 3]
    return {word: [said[i] for i in random.permutation(len(said))] for word, said in commonest if len(said) >= least}


def _cut_words(data: Dataset, topology: Topology, folder: Path) -> list[Item]:
    """Each word of the aligned utterances as an item."""
    items = [item for item in data.items if item.alignment]
    stored = zip(read_at(item.features for item in items), read_at(data.alignments.values(), "integers"), strict=True)
    words, features, alignments = [], {}, {}
    for item, (static, labels) in zip(items, stored, strict=True):
        spans = phone_spans(topology, labels)
        for number, (word, (first, last)) in enumerate(zip(item.words, word_spans(spans), strict=True)):
            if word != UNKNOWN_WORD_ID:
                key = f"{item.key}-{number}"
                frames = slice(spans.starts[first], spans.starts[last] + spans.lengths[last])
                features[key], alignments[key] = static[frames], labels[frames]
                words.append(item._replace(key=key, frames=len(features[key]), words=(word,)))
    feature_places = write_ark(folder / "feats.ark", features.items())
    alignment_places = write_ark(folder / "ali.ark", alignments.items())
    return [word._replace(features=feature_places[word.key], alignment=alignment_places[word.key]) for word in words]
