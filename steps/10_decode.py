#!/usr/bin/env python3
"""Stage 10: decode each test set with each system.

The steps that this script takes are stored with the system, and `kikitori transcribe` takes the same.
"""

#: inputs: @features:{test} data/{test}/utt2spk data/{train}/text @lexicon:exp/ali data/lang/lm.arpa
#: inputs: exp/{*,ensemble/*}/model.* exp/room_*/room.json exp/rooms/{*.json,sketch/*} exp/vocabulary/lexicon.*
#: outputs: exp/{final,ensemble/*}/decode_{test}/hyp.txt exp/*/decode_{test}/words.txt exp/{*,ensemble/*}/steps.json
#: options: decode decode_open room.response

from kikitori.stage import Stage, run_stage


def main(stage: Stage) -> None:
    for decode in stage.decodes():
        decode.search()
        decode.adapt_mixtures()
        decode.hold_factors()
        decode.rescore_lm()
        decode.write_hypotheses()


if __name__ == "__main__":
    run_stage(10, main)
