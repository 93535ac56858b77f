"""What would help a model of little speech most."""

from kikitori.base.options import DataOptions, FeatureOptions

_FEW_MINUTES, _ENOUGH_MINUTES = 30, 180


def advice(minutes: float, data: DataOptions, features: FeatureOptions) -> str:
    """One sentence, or none. The order is that of the gains in docs/little-data.md."""
    if not data.train or minutes >= _ENOUGH_MINUTES:
        return ""
    if not features.encoder:
        step = "a pretrained encoder: add --config conf/pretrained.conf"
    elif minutes < _FEW_MINUTES or data.lm:
        step = f"more transcribed speech: there are {minutes:.0f} minutes"
    else:
        step = "written text of the language: give it as --lm"
    return f"What would help most is {step}."
