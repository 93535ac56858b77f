"""Kikitori: a Kaldi-style GMM-HMM recipe. Its public API is the names in __all__, here and in kikitori.stage."""

import os
import sys
from typing import TYPE_CHECKING, Any

from kikitori.base.errors import KikitoriError
from kikitori.base.version import __version__ as __version__

if TYPE_CHECKING:
    from kikitori.api.recogniser import Recogniser, load
    from kikitori.api.results import Problem, Span, Transcript

if sys.platform == "win32" or not hasattr(os, "fork"):
    sys.exit("Kikitori does not run on Windows itself. Use WSL: https://learn.microsoft.com/windows/wsl/install")

__all__ = ["KikitoriError", "Problem", "Recogniser", "Span", "Transcript", "load"]


def __getattr__(name: str) -> Any:
    """Importing the compiler takes a second, which a command that does not need it should not pay."""
    if name not in __all__:
        raise AttributeError(f"module 'kikitori' has no attribute '{name}'")
    from kikitori.api import recogniser

    return getattr(recogniser, name)
