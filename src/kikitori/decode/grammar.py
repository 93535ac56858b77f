"""Graphs of phones for decoding: a lexicon composed with a language model, and determinised.

Each pronunciation ends in a marker of its word. The marker tells homophones apart, so no other disambiguation is
needed, and it becomes the word label of the result.
"""

from collections.abc import Sequence
from pathlib import Path

import kaldifst
import kaldilm
import numpy as np

from kikitori.base.arrays import Array, rows_of
from kikitori.decode.fst import FST_ARC, Transducer, to_arrays, to_kaldifst
from kikitori.hmm.graph import ARC, EPSILON, Graph, make_graph
from kikitori.io.files import write_lines
from kikitori.io.scratch import scratch_folder
from kikitori.lang.arpa import START, STOP
from kikitori.lang.lexicon import BEGIN, END, POSITIONS, SILENCE_TOKEN, SINGLE, SPOKEN_NOISE_ID, Lexicon
from kikitori.lang.unknown_words import BACK_OFF, WORD_END, WORD_START, PhoneStep

_Parts = list[tuple[Array | int, Array]]
_BACKOFF = "<kikitori-backoff>"
_START, _BETWEEN_WORDS, _BEFORE_PAUSE, _INSIDE_WORD = range(4)  # states of the lexicon transducer


def language_model(arpa: Path, words: list[str]) -> Transducer:
    """Label i is words[i], and len(words) marks the input of back-off arcs. The file must be `write_arpa`'s."""
    with scratch_folder() as folder:
        write_lines(folder / "words", (f"{word} {i}" for i, word in enumerate([*words, _BACKOFF, START, STOP])))
        kaldilm.arpa2fst(
            str(arpa), str(folder / "G"), disambig_symbol=_BACKOFF, read_symbol_table=str(folder / "words")
        )
        return _skip_empty_histories(to_arrays(kaldifst.StdVectorFst.read(str(folder / "G"))), len(words))


def _skip_empty_histories(model: Transducer, backoff: int) -> Transducer:
    """Go straight past each state that can only back off. In a pruned model that is most of them."""
    sources, arcs = model.sources, model.arcs.copy()
    empty = (np.bincount(sources, minlength=len(model.finals)) == 1) & np.isinf(model.finals)
    empty[sources[arcs["input"] != backoff]] = empty[model.start] = False
    way_out = np.zeros(len(empty), int)
    way_out[sources] = np.arange(len(arcs))
    while len(entering := np.flatnonzero(empty[arcs["target"]])):
        onward = arcs[way_out[arcs["target"][entering]]]
        arcs["cost"][entering] += onward["cost"]
        arcs["target"][entering] = onward["target"]
    return model._replace(sources=sources[~empty[sources]], arcs=arcs[~empty[sources]])


def word_list(words: Array) -> Transducer:
    """Exactly one of the words, all equally likely."""
    arcs = _arcs(words, words, np.log(len(words)), 1)
    return Transducer(np.zeros(len(arcs), np.int32), arcs, np.array([np.inf, 0]), 0)


def word_graph(lexicon: Lexicon, grammar: Transducer, unknown: Sequence[PhoneStep] = ()) -> Graph:
    """The unknown word is spoken noise, or a string of phones by the automaton `unknown`."""
    arrays = lexicon.arrays
    markers = len(lexicon.phones) * POSITIONS
    words, entry_of_token = rows_of(arrays.word_offsets), rows_of(arrays.token_offsets)
    firsts, lasts = arrays.token_offsets[:-1], arrays.token_offsets[1:] - 1
    after = _INSIDE_WORD + np.arange(len(arrays.tokens))  # the state that each token leads to
    before = after - 1
    before[firsts] = _BETWEEN_WORDS
    first = before == _BETWEEN_WORDS
    entry_costs = -np.log(arrays.probabilities)[entry_of_token]
    phones = _arcs(arrays.tokens + 1, words[entry_of_token] * first, entry_costs * first, after)
    parts: _Parts = [
        (before, phones),
        (after[lasts], _arcs(markers + words, 0, -np.log(1 - arrays.silence_after), _BETWEEN_WORDS)),
        (after[lasts], _arcs(markers + words, 0, -np.log(arrays.silence_after), _BEFORE_PAUSE)),
        (_BETWEEN_WORDS, _arcs(markers + len(lexicon.words), len(lexicon.words), 0, _BETWEEN_WORDS)),
    ]
    states = after[-1] + 1
    if unknown:
        sources, tokens, costs, targets = map(np.array, zip(*unknown, strict=True))
        # The unknown word is the first entry. A marker in place of its phone keeps the strings from being
        # determinised together with every known word.
        marker = markers + len(lexicon.words) + 1
        phones["input"][0], phones["target"][0] = marker, states + WORD_START
        onward = np.where(targets == WORD_END, after[0], states + targets)
        parts.append((states + sources, _arcs(np.where(tokens == BACK_OFF, marker, tokens + 1), 0, costs, onward)))
        states += max(sources.max(), targets.max()) + 1
    return _compose(parts, states, lexicon.initial_silence, grammar, markers, len(lexicon.words))


def phone_graph(lexicon: Lexicon, grammar: Transducer, positions: bool) -> Graph:
    """Phone p is the word p + 1. With `positions`, phones take those of any string of words; else each is a word."""
    markers, backoff = len(lexicon.phones) * POSITIONS, len(lexicon.phones) + 1
    tokens = np.arange((SPOKEN_NOISE_ID + 1) * POSITIONS, markers)
    tokens = tokens[positions | (tokens % POSITIONS == SINGLE)]
    phones, after = tokens // POSITIONS + 1, _INSIDE_WORD + 1 + np.arange(len(tokens))
    ends = (tokens & END) > 0
    parts: _Parts = [
        (np.where(tokens & BEGIN, _BETWEEN_WORDS, _INSIDE_WORD), _arcs(tokens + 1, phones, 0, after)),
        (after, _arcs(markers + phones, 0, 0, np.where(ends, _BETWEEN_WORDS, _INSIDE_WORD))),
        (after[ends], _arcs(markers + phones[ends], 0, 0, _BEFORE_PAUSE)),
        *((state, _arcs(markers + backoff, backoff, 0, state)) for state in (_BETWEEN_WORDS, _INSIDE_WORD)),
    ]
    return _compose(parts, after[-1] + 1, lexicon.initial_silence, grammar, markers, backoff)


def _arcs(*columns: Array | float) -> Array:
    arrays = np.broadcast_arrays(*map(np.atleast_1d, columns))
    arcs = np.empty(len(arrays[0]), FST_ARC)
    arcs["input"], arcs["output"], arcs["cost"], arcs["target"] = arrays
    return arcs


def _compose(parts: _Parts, states: int, silence: float, grammar: Transducer, markers: int, backoff: int) -> Graph:
    """`parts` are the lexicon's arcs with their sources.

    Inputs up to `markers` are tokens + 1. The next mark words, and those from `markers + backoff` on become epsilon.
    """
    parts = [
        *parts,
        (_START, _arcs(0, 0, -np.log([1 - silence, silence]), np.array([_BETWEEN_WORDS, _BEFORE_PAUSE]))),
        (_BEFORE_PAUSE, _arcs(SILENCE_TOKEN + 1, 0, 0, _BETWEEN_WORDS)),
    ]
    sources = np.concatenate([np.broadcast_to(source, len(arcs)) for source, arcs in parts])
    finals = np.where(np.arange(states) == _BETWEEN_WORDS, 0, np.inf)
    lexicon = Transducer(sources, np.concatenate([arcs for _, arcs in parts]), finals, _START)
    composed = kaldifst.compose(to_kaldifst(lexicon, "output"), to_kaldifst(grammar), connect=False)
    kaldifst.determinize_star(composed, use_log=True)
    sources, found, finals, start = to_arrays(composed)
    del composed

    arcs = np.empty(len(found), ARC)
    inputs = found["input"]
    arcs["target"], arcs["cost"], arcs["label"] = found["target"], found["cost"], EPSILON
    arcs["pdf"] = np.where(inputs <= markers, inputs - 1, EPSILON)
    arcs["word"] = np.where((inputs > markers) & (inputs < markers + backoff), inputs - markers, 0)
    return make_graph(sources, arcs, finals, start)
