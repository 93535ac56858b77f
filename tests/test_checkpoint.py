"""Which passes are saved, and what a run that was stopped goes on from."""

import dataclasses
import types

import numpy as np
import pytest

from kikitori.hmm.storage import load_model
from kikitori.io.ark import read_at, write_ark
from kikitori.train import checkpoint
from kikitori.train.dataset import load_dataset

PASSES = 8


@pytest.mark.parametrize(("seconds", "saved"), [(70, [1, 2, 3, 4, 5, 6, 7, 8]), (25, [1, 4, 7]), (1, [1])])
@pytest.mark.parametrize("stop", [2, 5, 6, 8])
def test_a_stopped_run_repeats_only_what_was_too_short_to_save(trained, tmp_path, monkeypatch, seconds, saved, stop):
    """Saving takes a second here. Each pass adds to the means what it reads from its alignments."""
    model, data = load_model(trained / "exp/mono"), load_dataset(trained / "data/train")
    key, clock, begun = data.items[0].key, [0], []

    def save(*arguments, save=checkpoint.save_model):
        clock[0] += 1
        save(*arguments)

    def step(this):
        number, folder, model, data = this
        begun.append(number)
        if begun == list(range(1, stop + 1)):
            raise KeyboardInterrupt
        clock[0] += seconds
        if number % 2:
            data = data.with_alignments(write_ark(folder / "ali.ark", [(key, np.array([number]))]))
        (added,) = next(read_at([data.alignments[key]], "integers"))
        mixtures = dataclasses.replace(model.mixtures, means=model.mixtures.means + np.float32(added))
        return dataclasses.replace(model, emissions=mixtures), data, {}

    monkeypatch.setattr(checkpoint, "time", types.SimpleNamespace(monotonic=lambda: clock[0]))
    monkeypatch.setattr(checkpoint, "save_model", save)
    with pytest.raises(KeyboardInterrupt):
        checkpoint.run_passes(tmp_path, "mono", PASSES, model, data, step)
    last, _, rows = checkpoint.run_passes(tmp_path, "mono", PASSES, model, data, step)
    assert begun[stop:] == list(range(max(number for number in saved if number < stop) + 1, PASSES + 1))
    assert [int(row["pass"]) for row in rows] == list(range(1, PASSES + 1))
    np.testing.assert_allclose(last.mixtures.means - model.mixtures.means, 2 * (1 + 3 + 5 + 7), atol=1e-3)
    assert len(list(tmp_path.glob("model.*"))) == 1
    assert seconds < 70 or [path.parent.name for path in tmp_path.glob("*/ali.ark")] == ["7"]
