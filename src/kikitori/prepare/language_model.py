"""The language model: the user's ARPA file in the lexicon's spelling, or one that is trained on text."""

import dataclasses
import functools
import logging
import math
from collections import Counter
from collections.abc import Container, Iterable, Sequence
from pathlib import Path

from kikitori.base.errors import KikitoriError, counted, examples
from kikitori.base.options import DataOptions, LanguageOptions
from kikitori.io.files import listed
from kikitori.lang.arpa import NEVER, NgramModel, read_arpa
from kikitori.lang.kneser_ney import train_kneser_ney
from kikitori.lang.lexicon import UNKNOWN_WORD, Lexicon
from kikitori.lang.normaliser import Normaliser, usual_words
from kikitori.lang.plain_text import read_text
from kikitori.lang.spelling import Spelling
from kikitori.lang.unknown_words import forgetting_at_unknown, has_enough_examples

log = logging.getLogger(__name__)

Sentences = Sequence[Sequence[str]]

_MAX_NGRAMS = 600_000  # the memory to build a graph grows with them
_MAX_NEW_WORDS = 60_000  # of a text, the commonest
_FOLDS = 10
_OPEN_FROM = 0.03  # the share of held-out words that are new
_LARGEST_SHARE = 0.98  # of unseen words, for <unk>; words of the lexicon that the text lacks need some


@functools.lru_cache(1)
def _read(path: Path, encoding: str) -> NgramModel | Sentences:
    """Once for the lexicon and the model."""
    return read_text(path, encoding) or read_arpa(path, encoding)


def written_words(path: Path, encoding: str, normaliser: Normaliser) -> list[str]:
    """Those of an ARPA model as it has them, or those of a text as they are read."""
    if isinstance(source := _read(path, encoding), NgramModel):
        return source.vocabulary
    counts = Counter(word for sentence in _spoken(source, normaliser) for word in sentence)
    return [word for word, _ in counts.most_common(_MAX_NEW_WORDS)]


def lacking_words(path: Path, lexicon: Lexicon, encoding: str) -> set[str]:
    """Of a language model, in the lexicon's case. Tags, and words with punctuation around them, are no new words."""
    normaliser, writing, spelling = Normaliser.of(lexicon), lexicon.writing, Spelling(lexicon.words, lexicon.writing)
    lacking = (word for word in written_words(path, encoding, normaliser) if not spelling.match_case(word))
    return {normaliser.as_new_word(w) for w in lacking if writing.stripped(w, "'") == w and len(w.split()) == 1}


def recipe_model(
    lexicon: Lexicon,
    transcripts: Sentences,
    guessed: Container[str],
    data: DataOptions,
    options: LanguageOptions,
    listing: Path,
) -> tuple[NgramModel, Lexicon]:
    """The model, and the lexicon with its vocabulary open or closed. A text is pooled with the transcripts."""
    source = _read(Path(data.lm), data.encoding) if data.lm else []
    _read.cache_clear()
    if isinstance(source, NgramModel):
        rate = new_word_rate(transcripts, {lexicon.writing.folded(w) for w in source.vocabulary}, lexicon, folds=1)
        lexicon = _opened(lexicon, options, rate, "the training transcripts' words are not in the language model")
        model = _in_spelling(source, Path(data.lm), lexicon, options.unknown_words, listing)
        if lexicon.open_vocabulary:
            chance, weight = model.orders[0].get((UNKNOWN_WORD,), (NEVER, 0.0))
            model.orders[0][UNKNOWN_WORD,] = max(chance, math.log10(max(rate, _OPEN_FROM))), weight
        return model, lexicon
    known = set(map(tuple, transcripts))
    text = [own for own in _of_text(source, Path(data.lm), lexicon) if tuple(own) not in known] if source else []
    what = f"{Path(data.lm).name} and the training transcripts" if data.lm else "the training transcripts"
    log.info("%s a Kneser-Ney %d-gram on %s.", "Training" if data.lm else "No --lm: training", options.order, what)
    words = {lexicon.writing.folded(word) for word in {word for own in text for word in own}}
    rate = new_word_rate(transcripts, words, lexicon, _FOLDS)
    lexicon = _opened(lexicon, options, rate, "the words of held-out transcripts are new")
    return _trained([*transcripts, *text], lexicon, options.order, guessed, options.unknown_words), lexicon


def given_model(path: Path, lexicon: Lexicon, encoding: str, order: int) -> NgramModel:
    """For a model that is trained already. Of a text, no word outside it is offered."""
    source = _read(path, encoding)
    _read.cache_clear()
    if isinstance(source, NgramModel):
        return _in_spelling(source, path, lexicon, keep_unknown=True)
    sentences = _of_text(source, path, lexicon)
    words = {word for own in sentences for word in own}.intersection(lexicon.vocabulary)
    return train_kneser_ney(sentences, words, order, _MAX_NGRAMS, _LARGEST_SHARE * lexicon.open_vocabulary)


def new_word_rate(transcripts: Sentences, others: Container[str], lexicon: Lexicon, folds: int) -> float:
    """The share of words that are neither among the folded `others`, nor in another of so many runs of transcripts."""
    size = -(-len(transcripts) // folds)
    parts = [Counter(w for own in transcripts[i : i + size] for w in own) for i in range(0, len(transcripts), size)]
    spread = Counter(word for part in parts for word in part)
    new = {word for word, count in spread.items() if count == 1 and lexicon.writing.folded(word) not in others}
    return sum(n for part in parts for w, n in part.items() if w in new) / max(sum(map(Counter.total, parts)), 1)


def _opened(lexicon: Lexicon, options: LanguageOptions, rate: float, what: str) -> Lexicon:
    if options.open_vocabulary == "on" and not lexicon.from_letters:
        raise KikitoriError("language.open_vocabulary = on needs letters as phones. Give no --lexicon, or set auto.")
    wanted = options.open_vocabulary == "auto" and options.unknown_words and rate >= _OPEN_FROM
    if not (options.open_vocabulary == "on" or (wanted and lexicon.from_letters)):
        return lexicon
    log.info("%.0f%% of %s. The vocabulary is open: unknown words are written as they are heard.", 100 * rate, what)
    return dataclasses.replace(lexicon, open_vocabulary=True)


def _trained(sentences: Sentences, lexicon: Lexicon, order: int, guessed: Container[str], unknown: bool) -> NgramModel:
    """The words that occur once show how many of those to come the lexicon will lack."""
    once = [word for word, count in Counter(word for own in sentences for word in own).items() if count == 1]
    share = sum(word in guessed or word not in lexicon.word_ids for word in once) / max(len(once), 1)
    share = 1 if lexicon.open_vocabulary else share * (unknown and has_enough_examples(lexicon))
    return train_kneser_ney(sentences, lexicon.vocabulary, order, _MAX_NGRAMS, min(share, _LARGEST_SHARE))


def _spoken(sentences: Sentences, normaliser: Normaliser) -> Iterable[list[str]]:
    return filter(None, (usual_words(normaliser.tokens(own)) for own in sentences))


def _of_text(source: Sentences, path: Path, lexicon: Lexicon) -> list[list[str]]:
    sentences = list(_spoken(source, Normaliser.of(lexicon)))
    counts = Counter(word for own in sentences for word in own)
    lacking = Counter({word: count for word, count in counts.items() if word not in lexicon.word_ids})
    shown = examples([word for word, _ in lacking.most_common()])
    if 2 * lacking.total() >= counts.total():
        raise _other_language(path, f"most of its words ({shown}) are not", lexicon)
    if lacking:
        log.info(
            "%s: left out %s, as rare or with no pronunciation: %s.", path.name, counted(len(lacking), "word"), shown
        )
    return sentences


def _in_spelling(
    original: NgramModel, path: Path, lexicon: Lexicon, keep_unknown: bool, listing: Path | None = None
) -> NgramModel:
    """Without the words that the lexicon lacks. <unk> needs a lexicon to learn its sound from."""
    keep_unknown = lexicon.open_vocabulary or (keep_unknown and has_enough_examples(lexicon))
    spelling = Spelling([*lexicon.vocabulary, *[UNKNOWN_WORD] * keep_unknown], lexicon.writing)
    model = original.respelled(spelling.match_case)
    if set(model.vocabulary) <= {UNKNOWN_WORD}:
        raise _other_language(path, f"none of its words ({examples(original.vocabulary)}) is", lexicon)
    if dropped := [word for word in original.vocabulary if spelling.match_case(word) is None]:
        shown = listed(dropped, listing) if listing else examples(dropped)
        log.info("%s: dropped %s that the lexicon lacks: %s.", path.name, counted(len(dropped), "word"), shown)
    return forgetting_at_unknown(model) if (UNKNOWN_WORD,) in model.orders[0] else model


def _other_language(path: Path, which: str, lexicon: Lexicon) -> KikitoriError:
    return KikitoriError(
        f"{path}: {which} in the lexicon ({examples(lexicon.vocabulary)}). "
        "Give a model or a text of the same language and spelling."
    )
