"""All that a stage script or a corpus script needs. docs/stage-api.md is its manual; the modules here are private."""

from typing import TYPE_CHECKING, Any

from kikitori.base.errors import KikitoriError

if TYPE_CHECKING:
    from kikitori.stage.corpus import Corpus, Utterance, run_corpus
    from kikitori.stage.script import Stage, run_stage
    from kikitori.stage.trees import Node

__all__ = ["Corpus", "KikitoriError", "Node", "Stage", "Utterance", "run_corpus", "run_stage"]


def __getattr__(name: str) -> Any:
    """A corpus script should not wait for the compiler to load."""
    if name not in __all__:
        raise AttributeError(f"module 'kikitori.stage' has no attribute '{name}'")
    if name in ("Corpus", "Utterance", "run_corpus"):
        from kikitori.stage import corpus

        return getattr(corpus, name)
    from kikitori.stage import script, trees

    return getattr(trees if name == "Node" else script, name)
