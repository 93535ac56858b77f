#!/usr/bin/env python3
"""Stage 12: score the decodes, and write the report."""

#: inputs: data/{test}/{text,utt2spk} @labels:{test} exp/{final,ensemble/*}/decode_{test}/hyp.txt
#: inputs: exp/*/decode_{test}/**/{hyp*.txt,lat.*.npz}
#: outputs: exp/{final,*}/decode_{test}/wer exp/{RESULTS,results.tsv,report.html}
#: options: score decode.mbr decode.min_confidence decode.final decode_open

from kikitori.stage import Stage, run_stage


def main(stage: Stage) -> None:
    scoring = stage.scoring()
    for decode in scoring.decodes:
        scoring.count_errors(decode)
        scoring.search_grid(decode)
        scoring.count_phone_errors(decode)
    scoring.save()


if __name__ == "__main__":
    run_stage(12, main)
