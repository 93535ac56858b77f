"""The steps of stage 12."""

import dataclasses
from pathlib import Path

from kikitori.decode.systems import decoded_systems
from kikitori.driver.context import StageContext
from kikitori.io.datadir import read_label_tables, read_people
from kikitori.io.text import read_numbers, read_table, read_transcripts
from kikitori.methods.ensemble.oracle import oracle_by_speaker
from kikitori.report.advice import advice
from kikitori.score.errors import sum_counts
from kikitori.score.grid import score_grid
from kikitori.score.results import Result, write_results
from kikitori.score.scoring import Reference, closest_transcripts, score_characters, score_hypotheses


class Scoring:
    """A decode is given by its folder. Score it with `count_errors` first."""

    def __init__(self, context: StageContext) -> None:
        self._context, self._synthetic = context, context.read_sets().synthetic
        self._references = {test.name: self._reference(test) for test in context.test_sets}
        self._results: dict[Path, Result] = {}
        self._used: dict[Path, Reference] = {}

    @property
    def decodes(self) -> list[Path]:
        """Every exp/<system>/decode_<set> that has a hyp.txt."""
        exp = self._context.exp
        return [exp / system / f"decode_{name}" for name in self._references for system in decoded_systems(exp, name)]

    def count_errors(self, decode: Path) -> float:
        """Write wer, its details, and cer. Returns the word error rate in percent."""
        system = str(decode.parent.relative_to(self._context.exp))
        name = decode.name.removeprefix("decode_")
        said = closest_transcripts(self._context.data / name, read_transcripts(decode / "hyp.txt"))
        reference = self._used[decode] = dataclasses.replace(self._references[name], transcripts=said)
        self._results[decode] = Result(
            system,
            name,
            score_hypotheses(decode, reference),
            characters=score_characters(decode, reference),
            speakers=read_people(self._context.data / name),
        )
        return self._results[decode].counts.rate

    def search_grid(self, decode: Path) -> None:
        """Write wer_grid and wer_best, over the weights of [score]. The ensemble's members are passed over."""
        result, config = self._results[decode], self._context.config
        if not result.is_member:
            best = score_grid(
                decode, self._used[decode], config.score, self._context.decode_options, self._context.jobs
            )
            self._results[decode] = dataclasses.replace(result, best=best)

    def count_phone_errors(self, decode: Path) -> None:
        """The same for the decode's phones/, if it has that."""
        result, context, folder = self._results[decode], self._context, decode / "phones"
        if (folder / "hyp.txt").exists():
            words = self._used[decode]
            spelled = {
                key: spelling
                for key, said in words.transcripts.items()
                if (spelling := context.lexicon.spell(said)) is not None
            }
            phones = dataclasses.replace(words, transcripts=spelled, unit="PER")
            counts = sum_counts(score_hypotheses(folder, phones).values())
            self._results[decode] = dataclasses.replace(result, phones=counts)
            options = dataclasses.replace(context.config.decode, mbr=False)
            score_grid(folder, phones, context.config.score, options, context.jobs)

    def save(self) -> None:
        """exp/RESULTS, results.tsv and report.html, of what has been scored."""
        results, final = [], (self._context.exp / "final").resolve().name
        for name, reference in self._references.items():
            results += (of_set := [result for result in self._results.values() if result.test_set == name])
            if members := [result for result in of_set if result.is_member]:
                results.append(oracle_by_speaker(members, reference.speakers))
        config = self._context.config
        train = self._context.data / self._context.read_sets("sources").train
        next_step = advice(sum(read_numbers(train / "utt2dur").values()) / 60, config.data, config.features)
        write_results(self._context.exp, results, final, self._synthetic, next_step if config.data.train else "")
        shown = {
            result.test_set: self._used[decode] for decode, result in self._results.items() if result.system == final
        }
        from kikitori.report.page import write_report  # matplotlib would slow every other stage

        write_report(self._context.root, results, self._references | shown, final, train, next_step)

    def _reference(self, test: Path) -> Reference:
        speakers = {key: row.fields[-1] for key, row in read_table(test / "utt2spk").items()}
        return Reference(read_transcripts(test / "text"), speakers, read_label_tables(test), synthetic=self._synthetic)
