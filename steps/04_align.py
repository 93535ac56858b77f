#!/usr/bin/env python3
"""Stage 4: align the whole training set, and read from the alignments pronunciations, attributes and factors."""

import logging

from kikitori.cli.stage import Stage, run_stage
from kikitori.factors.coding import write_factors
from kikitori.factors.measure import measure_attributes
from kikitori.hmm.storage import load_model, save_model
from kikitori.io.ark import write_scp
from kikitori.io.files import write_lines
from kikitori.lang.lexicon import load_lexicon, save_lexicon
from kikitori.train.alignment import Aligner, align_dataset
from kikitori.train.dataset import load_dataset
from kikitori.train.pronunciations import count_pronunciations, estimate_probabilities

log = logging.getLogger("kikitori")


def main(stage: Stage) -> None:
    lexicon, model, folder = load_lexicon(stage.lang), load_model(stage.exp / "tri"), stage.fresh_folder("ali")
    aligner = Aligner(lexicon.arrays, stage.config.train)
    data = align_dataset(
        load_dataset(stage.train_set, lexicon), model, aligner, stage.jobs, folder / "log/align", folder
    )
    failed = [item.key for item in data.items if item.alignment is None]
    write_lines(folder / "failed", failed)
    if failed:
        log.warning("%d of %d utterances do not align; see %s.", len(failed), len(data.items), folder / "failed")

    if stage.config.align.pronunciation_probabilities:
        shared = {"topology": model.topology, "lexicon": lexicon.arrays}
        counts = data.total(stage.jobs, folder / "log/pronunciations", count_pronunciations, **shared)
        lexicon = estimate_probabilities(lexicon, counts)
    if stage.config.align.measure:
        measure_attributes(data, stage.train_set, model, folder, stage.jobs)
    for factor in write_factors(data, stage.train_set, folder, stage.config.factors, stage.jobs):
        origin = "model-labelled" if factor.measured else "given"
        kind = "ordered values" if factor.ordered else "categories"
        log.info("Factor %s: by %s, %d %s, %s.", factor.name, factor.level, len(factor.values), kind, origin)
    save_lexicon(folder, lexicon)
    save_model(folder, model)
    write_scp(folder / "ali.scp", data.alignments)


if __name__ == "__main__":
    run_stage(4, main)
