"""The language model: the user's ARPA file in the lexicon's spelling, one trained on text, or one for an export."""

import dataclasses
import functools
import logging
import math
from collections import Counter
from collections.abc import Container, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from kikitori.base.errors import KikitoriError, counted, examples
from kikitori.base.options import DataOptions, LanguageOptions
from kikitori.io.files import listed
from kikitori.lang.arpa import NEVER, NgramModel, read_arpa
from kikitori.lang.common_ngrams import MIN_SENTENCES, MIN_WORDS, common_ngram_model
from kikitori.lang.kneser_ney import train_kneser_ney
from kikitori.lang.lexicon import UNKNOWN_WORD, Lexicon
from kikitori.lang.normaliser import Normaliser, usual_words
from kikitori.lang.plain_text import read_text
from kikitori.lang.unknown_words import forgetting_at_unknown, has_enough_examples
from kikitori.lang.word_finder import WordFinder

log = logging.getLogger(__name__)

Sentences = Sequence[Sequence[str]]

_MAX_NGRAMS = 600_000  # the memory to build a graph grows with them
_MAX_NEW_WORDS = 60_000  # of a text, the commonest
_FOLDS = 10
_OPEN_FROM = 0.03  # the share of held-out words that are new
_LARGEST_SHARE = 0.98  # of unseen words, for <unk>; words of the lexicon that the text lacks need some


@functools.lru_cache(1)
def _read(path: Path, encoding: str) -> NgramModel | Sentences:
    """Cached, since the file is needed first for the lexicon's words and then for the model."""
    return read_text(path, encoding) or read_arpa(path, encoding)


def _read_for_last_time(path: Path, encoding: str) -> NgramModel | Sentences:
    source = _read(path, encoding)
    _read.cache_clear()
    return source


def written_words(path: Path, encoding: str, normaliser: Normaliser) -> list[str]:
    """The words of an ARPA model as it has them, or those of a text as they are read."""
    if isinstance(source := _read(path, encoding), NgramModel):
        return source.vocabulary
    return [word for word, _ in _word_counts(_spoken(source, normaliser)).most_common(_MAX_NEW_WORDS)]


def lacking_words(path: Path, lexicon: Lexicon, encoding: str) -> set[str]:
    """The words of a language model that the lexicon lacks, in its case. Tags and words in punctuation are left out."""
    normaliser = Normaliser.of(lexicon)
    finder = WordFinder(lexicon.words, lexicon.writing)
    return {
        normaliser.as_new_word(word)
        for word in written_words(path, encoding, normaliser)
        if not finder.match_case(word) and lexicon.writing.stripped(word, "'") == word and len(word.split()) == 1
    }


def recipe_model(
    lexicon: Lexicon,
    transcripts: Sentences,
    guessed: Container[str],
    data: DataOptions,
    options: LanguageOptions,
    listing: Path,
) -> tuple[NgramModel, Lexicon]:
    """Stage 0's model, and the lexicon with its vocabulary open or closed. A text is pooled with the transcripts."""
    source = _read_for_last_time(Path(data.lm), data.encoding) if data.lm else []
    if isinstance(source, NgramModel):
        rate = new_word_rate(transcripts, set(map(lexicon.writing.folded, source.vocabulary)), lexicon, folds=1)
        lexicon = _opened(lexicon, options, rate, "the training transcripts' words are not in the language model")
        model = _in_spelling(source, Path(data.lm), lexicon, options.unknown_words, listing)
        if lexicon.open_vocabulary:
            chance, backoff = model.orders[0].get((UNKNOWN_WORD,), (NEVER, 0.0))
            model.orders[0][UNKNOWN_WORD,] = max(chance, math.log10(max(rate, _OPEN_FROM))), backoff
        return model, lexicon
    transcribed = set(map(tuple, transcripts))
    text = _of_text(source, Path(data.lm), lexicon) if source else []
    text = [sentence for sentence in text if tuple(sentence) not in transcribed]
    what = f"{Path(data.lm).name} and the training transcripts" if data.lm else "the training transcripts"
    log.info("%s a Kneser-Ney %d-gram on %s.", "Training" if data.lm else "No --lm: training", options.order, what)
    rate = new_word_rate(transcripts, set(map(lexicon.writing.folded, _word_counts(text))), lexicon, _FOLDS)
    lexicon = _opened(lexicon, options, rate, "the words of held-out transcripts are new")
    sentences = [*transcripts, *text]
    unknown_share = _unknown_share(sentences, lexicon, guessed, options.unknown_words)
    return train_kneser_ney(sentences, lexicon.vocabulary, options.order, _MAX_NGRAMS, unknown_share), lexicon


def given_model(path: Path, lexicon: Lexicon, encoding: str, order: int) -> NgramModel:
    """The --lm for an acoustic model that is trained already. Of a text, no word outside it is offered."""
    source = _read_for_last_time(path, encoding)
    if isinstance(source, NgramModel):
        return _in_spelling(source, path, lexicon, keep_unknown=True)
    sentences = _of_text(source, path, lexicon)
    words = _word_counts(sentences).keys() & lexicon.vocabulary
    return train_kneser_ney(sentences, words, order, _MAX_NGRAMS, _LARGEST_SHARE if lexicon.open_vocabulary else 0)


class ExportedModel(NamedTuple):
    model: NgramModel
    contents: str  # what it still holds, in sentences for a card
    ngrams_before: list[int]  # by order, from unigrams on
    ngrams_after: list[int]
    perplexity_before: float | None  # None without held-out sentences
    perplexity_after: float | None


def exported_model(
    arpa: Path,
    lexicon: Lexicon,
    transcripts: Sentences = (),
    lm: Path | None = None,
    encoding: str = "",
    held_out: Sentences = (),
) -> ExportedModel:
    """What may be handed on in place of a model folder's `arpa`; lang/common_ngrams.py has the method.

    `transcripts` are the training set's, in the lexicon's spelling, and `lm` is the run's --lm, if it had one. Without
    transcripts only unigrams are kept. So it is for an ARPA file of the user's, which may be of the same transcripts.
    """
    full = read_arpa(arpa)
    text = read_text(lm, encoding) if lm and lm.is_file() else None
    keep_unigrams = not transcripts or (lm is not None and text is None)
    sentences = [*transcripts, *_spoken(text or [], Normaliser.of(lexicon))]
    model = common_ngram_model(full, sentences, keep_unigrams, _MAX_NGRAMS)
    contents = f"The language model lists {counted(len(model.vocabulary), 'word')}, names and rare words among them, "
    contents += "and roughly how common they are. "
    if len(model.orders) == 1:
        contents += "It holds nothing of their order."
    else:
        contents += (
            f"It holds runs of up to {len(model.orders)} words that at least {MIN_SENTENCES} different sentences "
            "share, so a longer phrase that so many share may be pieced together. No chain of these runs spells a "
            f"training sentence of {MIN_WORDS} words or more."
        )
    sizes = [[len(grams) for grams in version.orders] for version in (full, model)]
    return ExportedModel(model, contents, sizes[0], sizes[1], full.perplexity(held_out), model.perplexity(held_out))


def new_word_rate(transcripts: Sentences, others: Container[str], lexicon: Lexicon, folds: int) -> float:
    """The share of words that are new when each of so many parts of the transcripts is held out in turn.

    `others` are further words that are known, with their case folded.
    """
    size = math.ceil(len(transcripts) / folds)
    parts = [_word_counts(transcripts[first : first + size]) for first in range(0, len(transcripts), size)]
    parts_with = _word_counts(parts)
    counts = _word_counts(transcripts)
    new = [word for word in counts if parts_with[word] == 1 and lexicon.writing.folded(word) not in others]
    return sum(counts[word] for word in new) / max(counts.total(), 1)


def _word_counts(sentences: Iterable[Iterable[str]]) -> Counter[str]:
    return Counter(word for sentence in sentences for word in sentence)


def _opened(lexicon: Lexicon, options: LanguageOptions, rate: float, what: str) -> Lexicon:
    """The lexicon, with an open vocabulary if the options or the `rate` of new words call for one."""
    if options.open_vocabulary == "on" and not lexicon.from_letters:
        raise KikitoriError("language.open_vocabulary = on needs letters as phones. Give no --lexicon, or set auto.")
    wanted = options.open_vocabulary == "auto" and options.unknown_words and rate >= _OPEN_FROM
    if not (options.open_vocabulary == "on" or (wanted and lexicon.from_letters)):
        return lexicon
    log.info("%.0f%% of %s. The vocabulary is open: unknown words are written as they are heard.", 100 * rate, what)
    return dataclasses.replace(lexicon, open_vocabulary=True)


def _unknown_share(sentences: Sentences, lexicon: Lexicon, guessed: Container[str], wanted: bool) -> float:
    """How many of the words that the text lacks the lexicon will lack too, to judge by those that occur once."""
    if lexicon.open_vocabulary:
        return _LARGEST_SHARE
    if not (wanted and has_enough_examples(lexicon)):
        return 0.0
    once = [word for word, count in _word_counts(sentences).items() if count == 1]
    lacking = sum(word in guessed or word not in lexicon.word_ids for word in once)
    return min(lacking / max(len(once), 1), _LARGEST_SHARE)


def _spoken(sentences: Sentences, normaliser: Normaliser) -> Iterable[list[str]]:
    return filter(None, (usual_words(normaliser.tokens(sentence)) for sentence in sentences))


def _of_text(source: Sentences, path: Path, lexicon: Lexicon) -> list[list[str]]:
    """The sentences of a text in the lexicon's spelling."""
    sentences = list(_spoken(source, Normaliser.of(lexicon)))
    counts = _word_counts(sentences)
    lacking = Counter({word: count for word, count in counts.items() if word not in lexicon.word_ids})
    shown = examples([word for word, _ in lacking.most_common()])
    if 2 * lacking.total() >= counts.total():
        raise _other_language(path, f"most of its words ({shown}) are not", lexicon)
    if lacking:
        number = counted(len(lacking), "word")
        log.info("%s: left out %s, as rare or with no pronunciation: %s.", path.name, number, shown)
    return sentences


def _in_spelling(
    original: NgramModel, path: Path, lexicon: Lexicon, keep_unknown: bool, listing: Path | None = None
) -> NgramModel:
    """The model without the words that the lexicon lacks. <unk> needs a lexicon to learn its sound from."""
    words = lexicon.vocabulary
    if lexicon.open_vocabulary or (keep_unknown and has_enough_examples(lexicon)):
        words = [*words, UNKNOWN_WORD]
    finder = WordFinder(words, lexicon.writing)
    model = original.respelled(finder.match_case)
    if set(model.vocabulary) <= {UNKNOWN_WORD}:
        raise _other_language(path, f"none of its words ({examples(original.vocabulary)}) is", lexicon)
    if dropped := [word for word in original.vocabulary if finder.match_case(word) is None]:
        shown = listed(dropped, listing) if listing else examples(dropped)
        log.info("%s: dropped %s that the lexicon lacks: %s.", path.name, counted(len(dropped), "word"), shown)
    return forgetting_at_unknown(model) if (UNKNOWN_WORD,) in model.orders[0] else model


def _other_language(path: Path, which: str, lexicon: Lexicon) -> KikitoriError:
    return KikitoriError(
        f"{path}: {which} in the lexicon ({examples(lexicon.vocabulary)}). "
        "Give a model or a text of the same language and spelling."
    )
