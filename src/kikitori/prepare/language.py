"""Writing data/lang: the lexicon, the language model, the questions, and the phones that have tones."""

import dataclasses
import logging
from collections.abc import Container, Iterable, Sequence
from pathlib import Path

from kikitori.base.errors import counted
from kikitori.base.options import DataOptions, LanguageOptions
from kikitori.io.files import remove, write_lines
from kikitori.lang.arpa import write_arpa
from kikitori.lang.g2p import PRONOUNCER_FILE
from kikitori.lang.letters import letter_lexicon, with_overrides
from kikitori.lang.lexicon import Lexicon, save_lexicon
from kikitori.lang.lexicon_files import read_user_lexicon
from kikitori.lang.normaliser import Normaliser, usual_words
from kikitori.lang.phone_sets import read_phone_sets
from kikitori.lang.spelling_table import user_writing
from kikitori.lang.tones import tonal_phones
from kikitori.lang.word_finder import WordFinder
from kikitori.prepare.language_model import lacking_words, recipe_model, written_words

log = logging.getLogger(__name__)


def choose_lexicon(transcripts: Iterable[Sequence[str]], data: DataOptions, options: LanguageOptions) -> Lexicon:
    """The user's, or else one of letters, for the words of the training transcripts and of the language model.

    With --spelling, or if it has only a few words and those in letters, the user's lexicon overrides just its words.
    """
    writing = user_writing(data)
    transcripts = list(transcripts)
    given = None
    if data.lexicon:
        given = read_user_lexicon(Path(data.lexicon), options.silence_probability, data.encoding)
        given = dataclasses.replace(given, writing=writing)
        if not (data.spelling or _has_few_words_in_letters(given, transcripts)):
            return given
    normaliser = Normaliser(writing, hints=(word for words in transcripts for word in words))
    written = written_words(Path(data.lm), data.encoding, normaliser) if data.lm else []
    lexicon = letter_lexicon(transcripts, written, options.silence_probability, writing)
    letters, words = counted(len(lexicon.phones) - 2, "letter"), counted(len(lexicon.vocabulary), "word")
    if not given:
        log.info("No --lexicon: the phones are the %s of %s.", letters, words)
        return lexicon
    log.info("The phones are the %s of %s. --lexicon overrides %s.", letters, words, len(given.vocabulary))
    return with_overrides(lexicon, given)


def _has_few_words_in_letters(lexicon: Lexicon, transcripts: Sequence[Sequence[str]]) -> bool:
    writing = lexicon.writing
    words = [plain for words in transcripts for word in words if (plain := writing.plain(word))]
    letters = {segment for word in set(words) for segment in writing.segments_of(word)}
    if not all(letters.issuperset(writing.segments_of(phone) or [phone]) for phone in lexicon.phones[2:]):
        return False
    finder = WordFinder(lexicon.vocabulary, writing)
    return 2 * sum(finder.match_case(word) is not None for word in words) < len(words)


def words_to_guess(transcripts: Iterable[Sequence[str]], lexicon: Lexicon, data: DataOptions) -> set[str]:
    """Those of the training transcripts and the language model. None if the lexicon seems to be of another language."""
    normaliser = Normaliser.of(lexicon)
    tokens = [token for words in transcripts for token in normaliser.tokens(words)]
    spoken = usual_words(tokens)
    if 2 * sum(word not in lexicon.word_ids for word in spoken) > len(spoken):
        return set()
    words = {word for token in tokens for reading in token.readings for word in reading}
    return words | (lacking_words(Path(data.lm), lexicon, data.encoding) if data.lm else set())


def prepare_language(
    folder: Path,
    lexicon: Lexicon,
    transcripts: Iterable[Sequence[str]],
    data: DataOptions,
    options: LanguageOptions,
    guessed: Container[str] = (),
) -> None:
    """`guessed` are the words that the user's lexicon lacked."""
    model, lexicon = recipe_model(lexicon, list(transcripts), guessed, data, options, folder / "dropped.txt")
    sets = read_phone_sets(Path(options.questions), lexicon.phones, data.encoding) if options.questions else []
    folder.mkdir(parents=True, exist_ok=True)
    remove(folder / PRONOUNCER_FILE)
    save_lexicon(folder, lexicon)
    write_lines(folder / "tones.txt", tonal_phones(lexicon.phones))
    remove(folder / "open_vocabulary")
    if lexicon.open_vocabulary:  # a mark for stage 2, which must not depend on the whole lexicon
        write_lines(folder / "open_vocabulary", [])
    write_arpa(folder / "lm.arpa", model)
    questions = (" ".join(lexicon.phones[phone] for phone in sorted(phones)) for phones in sets)
    write_lines(folder / "questions.txt", questions)
