"""What would help a model most."""

from kikitori.base.options import DataOptions, FeatureOptions

_FEW_MINUTES = 30


def advice(minutes: float, data: DataOptions, features: FeatureOptions) -> str:
    """One sentence. The order is that of the gains in docs/little-data.md."""
    if not features.encoder:
        step = "a pretrained encoder: add --config conf/pretrained.conf"
    elif minutes < _FEW_MINUTES or data.lm or data.corpus:
        step = f"more transcribed speech: there are {minutes:.0f} minutes"
    else:
        step = "written text of the language: give it as --lm"
    return f"What would help most is {step}."
