"""Arithmetic whose bits do not depend on the CPU."""

import os

import numpy as np
import pytest
from helpers import run_recipe
from numpy._core._multiarray_umath import __cpu_dispatch__, __cpu_features__

from kikitori.features.frontend import splice
from kikitori.kernels.repeatable import coarsened, logarithm, product


@pytest.mark.parametrize("seed", range(30))
def test_product_is_the_matrix_product_for_any_shape_and_layout(seed):
    random = np.random.default_rng(seed)
    rows, inner, columns = random.choice([0, 1, 3, 4, 5, 6, 7, 16, 17, 48], 3)
    left = random.normal(size=(2 * rows, 2 * inner)).astype(np.float32)
    right = random.normal(size=(inner, columns))
    for view in (left[:rows, :inner], left[::2, ::-2], np.asfortranarray(left[::2, ::2]), left[::2, ::2].astype(float)):
        for other in (right, right.astype(np.float32), np.asfortranarray(right, np.float32)):
            np.testing.assert_allclose(product(view, other), view.astype(float) @ right, atol=1e-4)


def test_product_reads_overlapping_rows_and_refuses_a_wrong_shape():
    random = np.random.default_rng(0)
    frames, matrix = random.normal(size=(9, 3)).astype(np.float32), random.normal(size=(15, 4))
    spliced = frames[np.clip(np.arange(9)[:, None] + np.arange(-2, 3), 0, 8)].reshape(9, 15)
    np.testing.assert_allclose(product(splice(frames, 2), matrix), spliced @ matrix, atol=1e-5)
    with pytest.raises(ValueError, match="cannot multiply"):
        product(frames, matrix)


def test_logarithm_is_exact_to_float32_and_hides_no_overflow():
    values = np.exp(np.random.default_rng(0).uniform(-60, 60, (7, 11))).astype(np.float32)
    np.testing.assert_allclose(logarithm(values), np.log(values.astype(float)), rtol=2e-7, atol=2e-7)
    assert not np.isfinite(logarithm(np.array([np.inf, np.nan]))).any()


def test_coarsening_hides_last_bits_and_keeps_each_row_at_its_own_scale():
    random = np.random.default_rng(0)
    matrix = random.normal(size=(20, 30)) * np.logspace(-5, 5, 20)[:, None]
    assert coarsened(matrix * (1 + 1e-13 * random.normal(size=matrix.shape))).tobytes() == coarsened(matrix).tobytes()
    assert (np.abs(coarsened(matrix) - matrix).max(axis=1) <= 2**-16 * np.abs(matrix).max(axis=1)).all()


def models(work):
    return {name: (work / "exp" / name / "model.npz").read_bytes() for name in ("mono", "tri", "tree", "merged", "sat")}


@pytest.mark.skipif(not __cpu_features__.get("FMA3"), reason="needs an x86 CPU that can pass for an older one")
def test_the_vector_instructions_of_blas_and_numpy_change_no_model(trained, tones, tmp_path):
    older = {"OPENBLAS_CORETYPE": "Nehalem", "NPY_DISABLE_CPU_FEATURES": " ".join(__cpu_dispatch__)}
    run_recipe(tones, tmp_path, "--stop-stage", 7, env=os.environ | older)
    ours, theirs = models(trained), models(tmp_path)
    assert [name for name in ours if ours[name] != theirs[name]] == []


def test_another_seed_gives_other_mixtures(trained, tones, tmp_path):
    run_recipe(tones, tmp_path / "work", "--stop-stage", 3, settings="train.seed = 1")
    assert (tmp_path / "work/exp/mono/model.npz").read_bytes() != models(trained)["mono"]
