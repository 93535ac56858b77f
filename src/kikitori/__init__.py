"""Kikitori: a Kaldi-style GMM-HMM recipe. Modules below this package are private and may change."""

__version__ = "0.1.0"
