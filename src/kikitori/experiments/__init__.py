"""The public API of the scripts in local/experiments/ and local/english/. docs/experiments.md is its manual.

Read experiment.py first, and then runs.py: an experiment is a series of ordinary runs of the recipe. The other modules
hold the few comparisons that no run can make, and workbench.py has what those share.
"""

from kikitori.experiments.consonants import compare_codebooks
from kikitori.experiments.experiment import Experiment, run_experiment
from kikitori.experiments.packing import build_model, pack_model
from kikitori.experiments.realigning import refine_alignments
from kikitori.experiments.rooms import clean_model, matched_training, state_splitting
from kikitori.experiments.runs import Run, run_recipe
from kikitori.experiments.tables import Result, Row, error_rows, mean_result, oracle_result
from kikitori.experiments.timing import seconds_to_build_units, seconds_to_decode
from kikitori.experiments.word_tokens import compare_token_counts
from kikitori.report.plots import draw_bars, draw_lines

__all__ = [
    "Experiment",
    "Result",
    "Row",
    "Run",
    "build_model",
    "clean_model",
    "compare_codebooks",
    "compare_token_counts",
    "draw_bars",
    "draw_lines",
    "error_rows",
    "matched_training",
    "mean_result",
    "oracle_result",
    "pack_model",
    "refine_alignments",
    "run_experiment",
    "run_recipe",
    "seconds_to_build_units",
    "seconds_to_decode",
    "state_splitting",
]
