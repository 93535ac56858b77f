"""The steps of stage 4."""

import dataclasses
import functools
import logging

from kikitori.aligner.passes import align_dataset
from kikitori.aligner.results import AlignedUtterance
from kikitori.aligner.thresholds import FOR_TRAINING
from kikitori.base.errors import KikitoriError, counted, examples
from kikitori.driver.context import StageContext
from kikitori.features.spectrum import frame_seconds
from kikitori.hmm.storage import save_model
from kikitori.io.annotations.authorship import DOUBT
from kikitori.io.ark import write_scp
from kikitori.io.datadir import Utterance, read_data_dir
from kikitori.io.files import write_lines
from kikitori.io.problems import describe_problems, problem_row, write_problems
from kikitori.io.readings import read_readings
from kikitori.io.text import read_table, write_table
from kikitori.io.tsv import write_tsv
from kikitori.lang.compounds import Compounds
from kikitori.lang.lexicon import Lexicon, save_lexicon
from kikitori.methods.factors.coding import write_factors
from kikitori.methods.factors.measure import measure_attributes
from kikitori.stage.handles import ModelHandle
from kikitori.train.dataset import Dataset
from kikitori.train.durations import count_durations, duration_rows
from kikitori.train.pronunciations import count_pronunciations, estimate_probabilities

log = logging.getLogger(__name__)

_DOUBTS = 100  # rows of doubts.tsv
_NEIGHBOURS = 3  # words on each side of the one in doubt


class Alignment:
    """Of the whole training set. The first two steps settle what is aligned, so they come before the others."""

    def __init__(self, context: StageContext, model: ModelHandle) -> None:
        self._trainer = context.trainer("ali")
        self._context = context
        self._model = model._model
        self._lexicon = context.lexicon
        self._folder = self._trainer.folder
        self._unaligned = context.training_data()
        # Stage 1's copies share the fate of their originals, in which the speech is clearest.
        table = context.train_set / "utt2uniq"
        sources = {key: row.rest for key, row in read_table(table).items()} if table.exists() else {}
        keys = {item.key for item in self._unaligned.items}
        self._originals = {key: sources[key] if sources.get(key) in keys else key for key in keys}

    def choose_readings(self) -> None:
        """Where a transcript has a number or the like, let the audio say how it was spoken."""
        readings = read_readings(self._context.train_set)
        slots = {
            key: [tuple(map(tuple, slot)) for slot in readings[key]]
            for key in readings.keys() & self._originals.values()
        }
        if not slots:
            return
        compounds = Compounds(self._lexicon, (slot for text in slots.values() for slot in text))
        words = {key: tuple(word for slot in text for word in compounds.ids(slot)) for key, text in slots.items()}
        data = self._unaligned.subset(i._replace(words=words[i.key]) for i in self._unaligned.items if i.key in words)
        chosen = {}
        for key, alignment in self._align_with_gaps(data, compounds.lexicon, "readings").items():
            found = compounds.by_slot(slots[key], alignment.words)
            picks = (group[0].pronunciation if group[0] else 0 for group in found)
            chosen[key] = [
                w for slot, pick in zip(slots[key], picks, strict=True) for w in compounds.reading(slot, pick)
            ]
        chosen = {key: chosen[source] for key, source in self._originals.items() if source in chosen}
        write_table(self._folder / "chosen_text", {key: " ".join(text) for key, text in chosen.items()})
        self._unaligned = self._unaligned.with_words(chosen, self._lexicon)

    def check_transcripts(self) -> None:
        """List in problems.tsv where they do not fit the audio, and leave out those that do not fit at all."""
        data = self._unaligned.select(set(self._originals.values()))
        listing = self._folder / "problems.tsv"
        utterances = {utterance.key: utterance for utterance in read_data_dir(self._context.train_set).utterances}
        alignments = self._align_with_gaps(data, self._lexicon, "check")
        rows, wrong, doubts = [], set(), []
        for item in data.items:
            alignment = alignments[item.key]
            words = tuple(self._lexicon.words[word] for word in item.words)
            utterance = dataclasses.replace(utterances[item.key], words=words)
            rows += [problem_row(utterance, problem) for problem in alignment.problems]
            doubts += [] if alignment.problems else _least_sure(utterance, alignment, frame_seconds(data.options))
            if item.words and not any(alignment.words):
                wrong.add(item.key)
        write_problems(listing, rows)
        write_tsv(self._folder / "doubts.tsv", sorted(doubts, key=lambda row: row["confidence"])[:_DOUBTS])
        if 2 * len(wrong) > len(data.items):
            raise KikitoriError(
                f"{len(wrong)} of {len(data.items)} transcripts do not fit their audio; see {listing}.\n"
                "Check that they belong to it. To train on them all the same, set align.check = false."
            )
        if rows:
            left_out = f" {counted(len(wrong), 'utterance')} will not be trained on." * bool(wrong)
            log.warning("%s%s", describe_problems(rows, listing), left_out)
        if wrong:
            copies = {key for key, source in self._originals.items() if source in wrong}
            write_lines(self._folder / "left_out", sorted(copies))
            self._unaligned = self._unaligned.select(self._originals.keys() - copies)

    def _align_with_gaps(self, data: Dataset, lexicon: Lexicon, name: str) -> dict[str, AlignedUtterance]:
        return align_dataset(
            data, self._model, lexicon.arrays, self._context.jobs, self._trainer.work / name, thresholds=FOR_TRAINING
        )

    @functools.cached_property
    def _data(self) -> Dataset:
        data = self._trainer.align(self._unaligned, self._model, folder=self._folder)
        failed = [item.key for item in data.items if item.alignment is None]
        listing = self._folder / "failed"
        write_lines(listing, failed)
        if failed:
            total = counted(len(data.items), "utterance")
            log.warning("No alignment for %d of %s: %s; see %s.", len(failed), total, examples(failed), listing)
        return data

    def count_pronunciations(self) -> None:
        """Give the lexicon the probabilities of each pronunciation, and of a pause after it."""
        shared = {"topology": self._model.topology, "lexicon": self._lexicon.arrays}
        counts = self._data.total(
            self._context.jobs, self._folder / "log/pronunciations", count_pronunciations, **shared
        )
        self._lexicon = estimate_probabilities(self._lexicon, counts)

    def measure_attributes(self) -> None:
        """Write SNR, pitch, speaking rate and the rest as tables exp/ali/utt2* and spk2*."""
        measure_attributes(self._data, self._context.train_set, self._model, self._folder, self._context.jobs)

    def code_factors(self) -> None:
        """Give every frame its labels, for the factors that [factors] picks from those tables and the set's own."""
        context = self._context
        factors = write_factors(self._data, context.train_set, self._folder, context.config.factors, context.jobs)
        if factors:
            named = (factor.name + " (model-labelled)" * factor.measured for factor in factors)
            log.info("The trees may ask about %s.", ", ".join(named))

    def save(self) -> None:
        """The alignments, the model and the lexicon; and for the report, the phones' counts and durations."""
        save_lexicon(self._folder, self._lexicon)
        save_model(self._folder, self._model)
        write_scp(self._folder / "ali.scp", self._data.alignments)
        data, phones = self._data.select(set(self._originals.values())), self._model.phones
        shared = {"topology": self._model.topology, "phone_count": len(phones)}
        counts = data.total(self._context.jobs, self._folder / "log/durations", count_durations, **shared)
        write_tsv(self._folder / "phones.tsv", list(duration_rows(counts, phones, frame_seconds(data.options))))


def _least_sure(utterance: Utterance, alignment: AlignedUtterance, shift: float) -> list[dict[str, str]]:
    """A row for its word of the lowest confidence, among its neighbours; none if it has no words."""
    words = [word for word in alignment.words if word]
    if not words:
        return []
    worst = min(range(len(words)), key=lambda index: words[index].confidence)
    near = slice(max(worst - _NEIGHBOURS, 0), worst + _NEIGHBOURS + 1)
    start, end = (
        f"{utterance.clip.start + shift * frame:.2f}" for frame in (words[near][0].first, words[near][-1].end)
    )
    text = " ".join([*utterance.words[:worst], utterance.words[worst] + DOUBT, *utterance.words[worst + 1 :]][near])
    confidence = f"{words[worst].confidence:.2f}"
    return [{"recording": utterance.clip.recording, "start": start, "end": end, "confidence": confidence, "text": text}]
