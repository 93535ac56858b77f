"""Writing data/lang: the lexicon, the language model and the questions."""

import dataclasses
import functools
import logging
from collections.abc import Iterable, Sequence
from pathlib import Path

from kikitori.errors import KikitoriError, counted, examples
from kikitori.io.files import listed, remove, write_lines
from kikitori.lang.arpa import NgramModel, read_arpa, write_arpa
from kikitori.lang.g2p import PRONOUNCER_FILE
from kikitori.lang.kneser_ney import train_kneser_ney
from kikitori.lang.letters import letter_lexicon
from kikitori.lang.lexicon import UNKNOWN_WORD, Lexicon, save_lexicon
from kikitori.lang.lexicon_files import read_user_lexicon
from kikitori.lang.normaliser import Normaliser, usual_words
from kikitori.lang.phone_sets import read_phone_sets
from kikitori.lang.spelling import Spelling
from kikitori.lang.unknown_words import forgetting_at_unknown, has_enough_examples
from kikitori.lang.writing import Writing
from kikitori.options import DataOptions, LanguageOptions
from kikitori.prepare.backup import claim_folder

log = logging.getLogger(__name__)

_WRITTEN = ("lexicon.txt", "lexicon.json", "lm.arpa", "questions.txt")


def choose_lexicon(transcripts: Iterable[Sequence[str]], data: DataOptions, options: LanguageOptions) -> Lexicon:
    """The user's, or else one of letters, for the words of the training transcripts and of the language model."""
    writing = Writing(data.language, data.letters)
    if data.lexicon:
        lexicon = read_user_lexicon(Path(data.lexicon), options.silence_probability, data.encoding)
        return dataclasses.replace(lexicon, writing=writing)
    written = _read_arpa(Path(data.lm), data.encoding).vocabulary if data.lm else []
    lexicon = letter_lexicon(transcripts, written, options.silence_probability, writing)
    letters, words = counted(len(lexicon.phones) - 2, "letter"), counted(len(lexicon.vocabulary), "word")
    log.info("No --lexicon: the phones are the %s of %s.", letters, words)
    return lexicon


def words_to_guess(transcripts: Iterable[Sequence[str]], lexicon: Lexicon, data: DataOptions) -> set[str]:
    """Those of the training transcripts and the language model. None if the lexicon seems to be of another language."""
    normaliser = Normaliser.of(lexicon)
    tokens = [token for words in transcripts for token in normaliser.tokens(words)]
    spoken = usual_words(tokens)
    if 2 * sum(word not in lexicon.word_ids for word in spoken) > len(spoken):
        return set()
    words = {word for token in tokens for reading in token.readings for word in reading}
    return words | (lacking_words(Path(data.lm), lexicon, data.encoding) if data.lm else set())


def lacking_words(path: Path, lexicon: Lexicon, encoding: str) -> set[str]:
    """Of a language model, in the lexicon's case. Tags, and words with punctuation around them, are no new words."""
    normaliser, writing, spelling = Normaliser.of(lexicon), lexicon.writing, Spelling(lexicon.words, lexicon.writing)
    lacking = (word for word in _read_arpa(path, encoding).vocabulary if not spelling.match_case(word))
    return {normaliser.as_new_word(w) for w in lacking if writing.stripped(w, "'") == w and len(w.split()) == 1}


@functools.lru_cache(1)
def _read_arpa(path: Path, encoding: str) -> NgramModel:
    return read_arpa(path, encoding)


def prepare_language(
    folder: Path, lexicon: Lexicon, transcripts: Iterable[Sequence[str]], data: DataOptions, options: LanguageOptions
) -> None:
    if data.lm:
        model = read_language_model(
            Path(data.lm), lexicon, data.encoding, options.unknown_words, folder / "dropped.txt"
        )
    else:
        log.info("No --lm: training a Kneser-Ney %d-gram on the training transcripts.", options.order)
        model = train_kneser_ney(transcripts, lexicon.vocabulary, options.order)
    sets = read_phone_sets(Path(options.questions), lexicon.phones, data.encoding) if options.questions else []
    named = [Path(name).resolve() for name in (data.lexicon, data.lm, options.questions) if name]
    sources = [path if path.is_dir() else path.parent for path in named]
    claim_folder(folder, _WRITTEN, holds_source=folder.resolve() in sources)
    for stale in (PRONOUNCER_FILE, "guessed.txt"):
        remove(folder / stale)
    save_lexicon(folder, lexicon)
    write_arpa(folder / "lm.arpa", model)
    write_lines(folder / "questions.txt", (" ".join(lexicon.phones[phone] for phone in sorted(own)) for own in sets))


def read_language_model(
    path: Path, lexicon: Lexicon, encoding: str, keep_unknown: bool = False, listing: Path | None = None
) -> NgramModel:
    """In the lexicon's spelling, and without the words that it lacks. <unk> needs a lexicon to learn its sound from."""
    original = _read_arpa(path, encoding)
    _read_arpa.cache_clear()
    keep_unknown = keep_unknown and has_enough_examples(lexicon)
    spelling = Spelling([*lexicon.vocabulary, *[UNKNOWN_WORD] * keep_unknown], lexicon.writing)
    model = original.respelled(spelling.match_case)
    if set(model.vocabulary) <= {UNKNOWN_WORD}:
        raise KikitoriError(
            f"{path}: none of its words ({examples(original.vocabulary)}) is in the lexicon "
            f"({examples(lexicon.vocabulary)}). Give a model of the same language and spelling."
        )
    if dropped := [word for word in original.vocabulary if spelling.match_case(word) is None]:
        shown = listed(dropped, listing) if listing else examples(dropped)
        log.info("%s: dropped %s that the lexicon lacks: %s.", path.name, counted(len(dropped), "word"), shown)
    return forgetting_at_unknown(model) if (UNKNOWN_WORD,) in model.orders[0] else model
