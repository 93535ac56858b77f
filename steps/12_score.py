#!/usr/bin/env python3
"""Stage 12: score every decode of the test sets, and gather the scores in exp/RESULTS and exp/results.tsv."""

import dataclasses

from kikitori.cli.stage import Stage, run_stage
from kikitori.decode.systems import decoded_systems
from kikitori.io.datadir import read_label_tables
from kikitori.io.text import read_table, read_transcripts
from kikitori.score.errors import sum_counts
from kikitori.score.results import Result, write_results
from kikitori.score.scoring import Reference, score_grid, score_hypotheses


def main(stage: Stage) -> None:
    config, synthetic = stage.config, stage.read_sets().synthetic
    results = []
    for test in stage.test_sets:
        speakers = {key: row.fields[-1] for key, row in read_table(test / "utt2spk").items()}
        reference = Reference(read_transcripts(test / "text"), speakers, read_label_tables(test), synthetic=synthetic)
        for system in decoded_systems(stage.exp, test.name):
            folder = stage.exp / system / f"decode_{test.name}"
            errors = score_hypotheses(folder, reference)
            result = Result(
                system, test.name, errors, score_grid(folder, reference, config.score, config.decode.mbr, stage.jobs)
            )
            if (folder / "phones" / "hyp.txt").exists():
                spelled = {
                    k: p for k, words in reference.transcripts.items() if (p := stage.lexicon.spell(words)) is not None
                }
                phones = dataclasses.replace(reference, transcripts=spelled, unit="PER")
                result = dataclasses.replace(
                    result, phones=sum_counts(score_hypotheses(folder / "phones", phones).values())
                )
                score_grid(folder / "phones", phones, config.score, False, stage.jobs)
            results.append(result)
    write_results(stage.exp, results, (stage.exp / "final").resolve().name, synthetic)


if __name__ == "__main__":
    run_stage(12, main)
