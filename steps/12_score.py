#!/usr/bin/env python3
"""Stage 12: score every decode of the test sets, and gather the scores in exp/RESULTS, results.tsv and report.html."""

import dataclasses

from kikitori.cli.stage import Stage, run_stage
from kikitori.decode.systems import decoded_systems
from kikitori.io.datadir import read_label_tables
from kikitori.io.text import read_table, read_transcripts
from kikitori.report.page import write_report
from kikitori.score.errors import sum_counts
from kikitori.score.grid import score_grid
from kikitori.score.results import Result, oracle_by_speaker, write_results
from kikitori.score.scoring import Reference, score_hypotheses


def score(stage: Stage, system: str, name: str, reference: Reference) -> Result:
    config, folder = stage.config, stage.exp / system / f"decode_{name}"
    result = Result(system, name, score_hypotheses(folder, reference))
    if not result.is_member:
        result = dataclasses.replace(
            result, best=score_grid(folder, reference, config.score, config.decode, stage.jobs)
        )
    if (folder / "phones" / "hyp.txt").exists():
        spelled = {key: stage.lexicon.spell(words) for key, words in reference.transcripts.items()}
        phones = dataclasses.replace(
            reference, transcripts={k: p for k, p in spelled.items() if p is not None}, unit="PER"
        )
        result = dataclasses.replace(result, phones=sum_counts(score_hypotheses(folder / "phones", phones).values()))
        score_grid(folder / "phones", phones, config.score, dataclasses.replace(config.decode, mbr=False), stage.jobs)
    return result


def main(stage: Stage) -> None:
    synthetic, final = stage.read_sets().synthetic, (stage.exp / "final").resolve().name
    results, references = [], {}
    for test in stage.test_sets:
        speakers = {key: row.fields[-1] for key, row in read_table(test / "utt2spk").items()}
        reference = Reference(read_transcripts(test / "text"), speakers, read_label_tables(test), synthetic=synthetic)
        own = [score(stage, system, test.name, reference) for system in decoded_systems(stage.exp, test.name)]
        if members := [result for result in own if result.is_member]:
            own.append(oracle_by_speaker(members, speakers))
        results += own
        references[test.name] = reference
    write_results(stage.exp, results, final, synthetic)
    write_report(stage.root, results, references, final)


if __name__ == "__main__":
    run_stage(12, main)
