#!/usr/bin/env python3
"""Rebuild the model `any`: local/any/build_any.py WORK --corpus-root DIR [--out DIR]

It trains on the corpus many-languages, and on a copy with made noises and rooms. local/many_languages.py says what
--corpus-root must hold.
"""

from pathlib import Path

from kikitori.experiments import build_model

if __name__ == "__main__":
    build_model(__doc__, "many-languages", Path(__file__).absolute().parents[2] / "conf" / "any.conf")
