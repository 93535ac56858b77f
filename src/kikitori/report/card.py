"""README.md of an export: what the model is, how well it does, what it still holds, and how to use it."""

from typing import NamedTuple

from kikitori.base.errors import counted
from kikitori.base.version import __version__
from kikitori.hmm.model import Model
from kikitori.lang.lexicon import SPOKEN_NOISE_ID, Lexicon
from kikitori.prepare.language_model import ExportedModel
from kikitori.score.errors import ErrorCounts
from kikitori.score.scoring import SYNTHETIC_NOTE


class Training(NamedTuple):
    minutes: float
    speakers: int
    synthetic: bool


class Errors(NamedTuple):
    """On one test set."""

    original: ErrorCounts | None
    exported: ErrorCounts | None


def card_lines(
    model: Model,
    lexicon: Lexicon,
    training: Training | None,
    errors: Errors,
    transcribes: bool,
    lm: ExportedModel | None,
) -> list[str]:
    features = model.front_end.options
    speech = f"{training.minutes:.1f} minutes, by {counted(training.speakers, 'speaker')}" if training else "not known"
    lines = [
        f"# A Kikitori model for {'transcribing and ' * transcribes}aligning",
        "",
        f"Exported by Kikitori {__version__}.",
        "",
        f"- Language: {_literal(lexicon.writing.language) if lexicon.writing.language else 'not stated'}",
        f"- Training speech: {speech}, at {features.sample_rate} Hz",
        f"- Lexicon: {counted(len(lexicon.vocabulary), 'word')}",
        f"- Phones: {_literal(' '.join(lexicon.phones[SPOKEN_NOISE_ID + 1 :]))}",
    ]
    sections = {
        "Measured errors": _errors(errors, bool(training and training.synthetic)),
        "How to use it": _usage(transcribes, features.encoder),
        "What it still holds": _contents(lm),
    }
    for title, paragraphs in sections.items():
        lines += ["", f"## {title}", *(line for paragraph in paragraphs for line in ("", paragraph))]
    return lines


def _errors(errors: Errors, synthetic: bool) -> list[str]:
    named = {"The system that it was exported from": errors.original, "This export": errors.exported}
    rates = [f"- {name}: `{counts.line('WER')}`" for name, counts in named.items() if counts]
    if not rates:
        return ["None were measured, for want of a test set."]
    return ["Word errors in percent, on the run's first test set:", "\n".join(rates), *[SYNTHETIC_NOTE] * synthetic]


def _usage(transcribes: bool, encoder: str) -> list[str]:
    transcribe = "kikitori transcribe MODEL recording.wav" + " --lm text.txt" * (not transcribes)
    paragraphs = ["`MODEL` is this folder.", f"```sh\nkikitori align MODEL recordings aligned\n{transcribe}\n```"]
    if encoder:
        paragraphs.append(
            f"It needs the encoder {_literal(encoder)}. One that is not public must be handed on too, and be put "
            "under that name into `encoders/` in Kikitori's cache."
        )
    return [*paragraphs, "`--room` does not work with an export, since that needs a sample of the training sentences."]


def _contents(lm: ExportedModel | None) -> list[str]:
    paragraphs = [
        "It has no audio, no transcript, no name of a speaker and no path. The lexicon lists single words. If people "
        "or places were mentioned in the training speech, their names are among those words."
    ]
    if lm:
        sizes = [" + ".join(f"{count:,}" for count in counts) for counts in (lm.ngrams_before, lm.ngrams_after)]
        cost = f"The original had {sizes[0]} n-grams, by order, and this one has {sizes[1]}."
        if lm.perplexity_before and lm.perplexity_after:
            cost += f" Perplexity on the test set went from {lm.perplexity_before:.1f} to {lm.perplexity_after:.1f}."
        paragraphs += [lm.contents, f"{cost} `--lm` with a text of your own can make up for that."]
    return paragraphs


def _literal(text: str) -> str:
    """As code, whatever marks it has."""
    fence = "`" * (text.count("`") + 1)
    return f"{fence} {text} {fence}" if "`" in text else f"`{text}`"
