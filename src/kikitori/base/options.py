"""The typed form of each section of the configuration. conf/default.conf explains them and holds the defaults."""

import typing
from dataclasses import dataclass
from typing import Annotated, Any, Literal

# The second item of each annotation is the closed range of valid values.
Count = Annotated[int, (0, 10**9)]
PositiveCount = Annotated[int, (1, 10**9)]
NonNegative = Annotated[float, (0, 1e9)]
Positive = Annotated[float, (1e-6, 1e9)]
Fraction = Annotated[float, (0, 1)]
FilePath = Annotated[str, "path"]  # "" for none; made absolute when it is read
PathOrAuto = Annotated[str, "path or auto"]
AUTO = "auto"


@dataclass(frozen=True)
class DataOptions:
    corpus: str
    corpus_root: FilePath
    train: FilePath
    more_train: tuple[FilePath, ...]
    test: tuple[FilePath, ...]
    lexicon: FilePath
    lm: FilePath
    labels: FilePath
    encoding: str
    channel: Annotated[int, (-1, 1000)]
    pipes: bool
    allow_commands: bool
    language: str
    letters: str
    spelling: FilePath
    tier: tuple[str, ...]
    speaker_pattern: str
    test_fraction: Annotated[float, (0, 0.9)]
    synthetic: bool


@dataclass(frozen=True)
class FeatureOptions:
    kind: Literal["mfcc", "plp", "mcep", "lpc"]
    sample_rate: Annotated[int, (0, 192_000)]
    frame_length_ms: Annotated[float, (2, 200)]
    frame_shift_ms: Annotated[float, (1, 100)]
    window: Literal["povey", "hamming", "blackman"]
    mel_bins: Annotated[int, (3, 200)]
    cepstra: Annotated[int, (2, 200)]
    dither: NonNegative
    suppress_noise: Literal["auto", "on", "off"]
    normalise: Literal["speaker", "utterance", "none"]
    normalise_variance: bool
    normalise_frames: Literal["auto", "all", "speech"]
    deltas: Annotated[int, (0, 3)]
    static_c0: bool
    # Files of format version 1 lack these.
    pitch: Literal["auto", "on", "off"] = "off"
    encoder: str = ""
    encoder_layer: Annotated[int, (0, 1000)] = 0
    encoder_checksum: str = ""


@dataclass(frozen=True)
class LanguageOptions:
    order: Annotated[int, (1, 10)]
    silence_probability: Annotated[float, (0.001, 0.999)]
    questions: FilePath
    unknown_words: bool
    guess_pronunciations: bool
    open_vocabulary: Literal["auto", "on", "off"]


@dataclass(frozen=True)
class AugmentOptions:
    noise: FilePath
    rooms: FilePath
    made: tuple[Literal["auto", "noise", "rooms"], ...]
    train_snrs: tuple[float, ...]
    test_snrs: tuple[float, ...]
    train_copies: Annotated[int, (0, 100)]
    keep_clean: bool
    speeds: tuple[Annotated[float, (0.5, 2)], ...]
    test_copies: Count
    seed: Count


@dataclass(frozen=True)
class FactorOptions:
    use: tuple[str, ...]
    gender_dependent: bool
    shuffle: bool
    seed: Count


@dataclass(frozen=True)
class TrainOptions:
    method: Literal["viterbi", "baum_welch"]
    states: Annotated[int, (1, 20)]
    beam: Positive
    retry_beam: Positive
    variance_floor: Annotated[float, (1e-6, 1)]
    variance_prior: NonNegative
    min_occupancy: Positive
    mixture_power: Fraction
    seed: Count


@dataclass(frozen=True)
class Schedule:
    """The passes of one model."""

    passes: PositiveCount
    realign_every: PositiveCount
    gaussians: Count
    gaussians_at_one_hour: PositiveCount


@dataclass(frozen=True)
class MonoOptions(Schedule):
    minutes: Positive
    little_minutes: NonNegative


@dataclass(frozen=True)
class TriOptions(Schedule):
    minutes: Positive
    leaves: Count
    mdl_penalty: NonNegative


@dataclass(frozen=True)
class AlignOptions:
    check: bool
    pronunciation_probabilities: bool
    measure: bool


@dataclass(frozen=True)
class TreeOptions:
    context: Literal[1, 3, 5]
    word_position: bool
    leaves: Count
    mdl_penalty: NonNegative
    min_occupancy: Positive
    by_features: bool


@dataclass(frozen=True)
class LdaOptions:
    dimension: Count
    splice: Annotated[int, (0, 20)]
    encoder_dimension: PositiveCount
    encoder_scale: Annotated[float, (0.01, 10)]


@dataclass(frozen=True)
class MergedOptions(Schedule):
    stc_updates: Count
    passes_before_merging: Count
    gaussians_per_leaf: Count


@dataclass(frozen=True)
class SatOptions(Schedule):
    enabled: bool
    fmllr_updates: Count


@dataclass(frozen=True)
class MmiOptions:
    enabled: bool
    minutes: Positive
    passes: PositiveCount
    boost: NonNegative
    smoothing: NonNegative
    step_constant: Positive
    acoustic_scale: Positive
    beam: Positive
    lattice_beam: Positive
    max_active: PositiveCount


@dataclass(frozen=True)
class EnsembleOptions:
    enabled: bool
    clusters: Annotated[int, (2, 256)]
    attributes: tuple[str, ...]
    criterion: Literal["cosine", "variance"]
    alpha: NonNegative
    vector_size: Annotated[int, (2, 100_000)]
    members: Literal["varied", "map", "mmi", "own_tree"]
    emphasis: Annotated[float, (1, 1000)]
    prior: Positive
    seed: Count


@dataclass(frozen=True)
class NetworkOptions:
    count: Count
    width: Count
    epochs: Count


@dataclass(frozen=True)
class RoomOptions:
    response: PathOrAuto
    automatic: bool
    method: Literal["auto", "retrain", "history", "paper"]
    splice: Annotated[int, (0, 20)]
    substates: Annotated[int, (1, 100)]
    proportional: bool
    histories: Annotated[int, (1, 20)]
    variances: bool
    gamma_durations: bool


@dataclass(frozen=True)
class VocabularyOptions:
    words: FilePath
    automatic: bool
    context: Literal["none", "neighbours", "word"]
    min_samples: PositiveCount
    smoothing: NonNegative


@dataclass(frozen=True)
class UnitOptions:
    kind: Literal["auto", "demisyllables", "diphones", "phones"]
    codebook_sizes: tuple[PositiveCount, ...]
    neighbours: Annotated[int, (1, 100)]
    passes: PositiveCount


@dataclass(frozen=True)
class CodebookOptions:
    systems: tuple[Literal["semicontinuous", "discrete", "fuzzy"], ...]
    streams: Annotated[int, (1, 6)]  # the product of more could underflow
    size: Annotated[int, (2, 4096)]


@dataclass(frozen=True)
class OpenDecodeOptions:
    beam: Positive
    max_active: PositiveCount
    lattice_beam: Positive
    mllr_classes: Annotated[int, (0, 1000)]
    lm_weight: Positive
    word_penalty: float
    mbr: bool
    min_confidence: Fraction


@dataclass(frozen=True)
class RoverOptions:
    scale: Positive
    base_weight: NonNegative
    weighting: Literal["equal", "vector"]
    systems: tuple[str, ...] = ()  # for a rover.json without it


@dataclass(frozen=True)
class DecodeOptions:
    systems: tuple[str, ...]
    final: str
    grammar: Literal["lm", "word_list"]
    phones: bool
    hold_factors: tuple[str, ...]
    beam: Positive
    max_active: PositiveCount
    lattice_beam: NonNegative
    first_pass_beam: Positive
    mllr_classes: Annotated[int, (0, 1000)]
    lm_weight: Positive
    word_penalty: float
    mbr: bool
    nbest: Count
    rescore_lm: FilePath
    # For a decode.json without them.
    min_confidence: Fraction = 0.0
    table_effort: Annotated[float, (0.01, 1)] = 1.0


@dataclass(frozen=True)
class ScoreOptions:
    lm_weights: tuple[Positive, ...]
    word_penalties: tuple[float, ...]


def is_valid(section: Any) -> bool:
    """Whether options that were read back from a file have their types and ranges."""

    def holds(value: Any, kind: Any) -> bool:
        base, *limits = typing.get_args(kind) or (kind,)
        if typing.get_origin(kind) is Literal:
            return value in (base, *limits)
        if typing.get_origin(kind) is tuple:
            return isinstance(value, tuple | list) and all(holds(item, base) for item in value)
        if not isinstance(value, int | float if base is float else base):
            return False
        return base is str or not limits or bool(limits[0][0] <= value <= limits[0][1])

    kinds = typing.get_type_hints(type(section), include_extras=True)
    return all(holds(getattr(section, name), kind) for name, kind in kinds.items())
