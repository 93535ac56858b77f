#!/usr/bin/env python3
"""Stage 11: combine the ensemble, by its lattices and by n-best ROVER."""

#: inputs: data/{test}/feats.scp exp/ensemble/*.{json,npz} exp/{*,ensemble/*}/decode_{test}/{nbest*,lat.*.npz}
#: outputs: exp/{combined,rover,selected}/decode_{test}/hyp.* exp/{combined,rover}/*.json
#: options: rover score decode decode_open room.response

from kikitori.stage import Stage, run_stage


def main(stage: Stage) -> None:
    if not (combination := stage.combination()):
        return
    for test in stage.sets[1:]:
        combination.unite(test)
        similarities = combination.similarities(test)
        combination.vote(test, similarities)
        combination.select(test, similarities)  # to compare with the vote
    combination.save()


if __name__ == "__main__":
    run_stage(11, main)
