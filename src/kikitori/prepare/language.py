"""Writing data/lang: the lexicon, the language model and the questions."""

import logging
from collections.abc import Iterable, Sequence
from pathlib import Path

from kikitori.errors import KikitoriError, counted, examples
from kikitori.io.files import write_lines
from kikitori.lang.arpa import NgramModel, read_arpa, write_arpa
from kikitori.lang.kneser_ney import train_kneser_ney
from kikitori.lang.letters import letter_lexicon
from kikitori.lang.lexicon import UNKNOWN_WORD, Lexicon, save_lexicon
from kikitori.lang.lexicon_files import read_user_lexicon
from kikitori.lang.phone_sets import read_phone_sets
from kikitori.lang.spelling import Spelling
from kikitori.lang.unknown_words import forgetting_at_unknown, has_enough_examples
from kikitori.options import DataOptions, LanguageOptions
from kikitori.prepare.backup import claim_folder

log = logging.getLogger(__name__)

_WRITTEN = ("lexicon.txt", "lexicon.json", "lm.arpa", "questions.txt")


def choose_lexicon(transcripts: Iterable[Sequence[str]], data: DataOptions, options: LanguageOptions) -> Lexicon:
    """The user's, or else one of letters, for the words of the training transcripts and of the language model."""
    if data.lexicon:
        return read_user_lexicon(Path(data.lexicon), options.silence_probability, data.encoding)
    written = read_arpa(Path(data.lm), data.encoding).vocabulary if data.lm else []
    lexicon = letter_lexicon((word for words in transcripts for word in words), written, options.silence_probability)
    log.info(
        "No --lexicon: %d letters serve as the phones of %d words.", len(lexicon.phones) - 2, len(lexicon.vocabulary)
    )
    return lexicon


def prepare_language(
    folder: Path, lexicon: Lexicon, transcripts: Iterable[Sequence[str]], data: DataOptions, options: LanguageOptions
) -> None:
    if data.lm:
        model = read_language_model(Path(data.lm), lexicon, data.encoding, options.unknown_words)
    else:
        log.info("No --lm: training a Kneser-Ney %d-gram on the training transcripts.", options.order)
        model = train_kneser_ney(transcripts, lexicon.vocabulary, options.order)
    sets = read_phone_sets(Path(options.questions), lexicon.phones, data.encoding) if options.questions else []
    sources = [Path(name).resolve().parent for name in (data.lexicon, data.lm, options.questions) if name]
    claim_folder(folder, _WRITTEN, holds_source=folder.resolve() in sources)
    save_lexicon(folder, lexicon)
    write_arpa(folder / "lm.arpa", model)
    write_lines(folder / "questions.txt", (" ".join(lexicon.phones[phone] for phone in sorted(own)) for own in sets))


def read_language_model(path: Path, lexicon: Lexicon, encoding: str, keep_unknown: bool = False) -> NgramModel:
    """In the lexicon's spelling, and without the words that it lacks. <unk> needs a lexicon to learn its sound from."""
    original = read_arpa(path, encoding)
    keep_unknown = keep_unknown and has_enough_examples(lexicon)
    spelling = Spelling([*lexicon.vocabulary, *[UNKNOWN_WORD] * keep_unknown])
    model = original.respelled(spelling.match_case)
    if set(model.vocabulary) <= {UNKNOWN_WORD}:
        raise KikitoriError(
            f"{path}: none of its words ({examples(original.vocabulary)}) is in the lexicon "
            f"({examples(lexicon.vocabulary)}). Give a model of the same language and spelling."
        )
    if dropped := [word for word in original.vocabulary if spelling.match_case(word) is None]:
        log.info(
            "%s: dropped %s that the lexicon lacks: %s.", path.name, counted(len(dropped), "word"), examples(dropped)
        )
    return forgetting_at_unknown(model) if (UNKNOWN_WORD,) in model.orders[0] else model
