"""What the aligner takes for a fit, a gap and a problem."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class AlignerThresholds:
    """A ratio is as in filler.py: 0 for random words, and about 0.35 for the right ones in clear speech.

    A cost is a ratio summed over frames of 10 ms. The values were chosen on English, with utils/benchmark_faults.py.
    """

    # Speakers.
    hard_ratio: float = 0.15  # of right words in speech that is hard for the model; assumed until one is measured
    clear_ratio: float = 0.35  # for a speaker below this a bad fit means less, so gaps cost more in proportion
    ratio_deviation: float = 0.8  # the mean ratio of n frames has a standard error of this over the root of n
    significance: float = 2.75  # standard errors by which a speaker must beat chance, to be adapted to
    poor_ratio: float = 0.27  # below it, right words may fit no better than wrong ones, so they keep their times
    adapting_seconds: tuple[float, ...] = (10, math.inf)  # of each speaker, in each of the passes before the last
    pooled_seconds: float = 0  # speakers with less are adapted to as one, such as the files of a word list
    pooled_frames: float = 500  # that the mean of them all counts as, in the cepstral mean of each
    learns: bool = False  # do the mixtures move toward the call's speech, before the last pass?

    # The search.
    gap_cost: float = 6.0  # of opening a gap; about what one wrong word loses, so that it keeps its place
    skip_cost: float = 3.0  # at each end of a run of words that is left out
    break_share: float = 0.5  # of those costs, between lines or sentences, where faults usually start and end
    tag_share: float = 0.1  # of the gap's cost at a tag such as [laughter], which announces other sound
    beam: float = 8.0  # a cost; more than that of a gap
    forcing_beams: tuple[float, float] = (15.0, 80.0)  # costs; the second is tried if the first loses every path

    # The filler, which scores the frames of a gap.
    filler_share: float = 0.35  # of the speaker's ratio: right words beat it, and wrong ones do not
    least_filler_ratio: float = 0.05  # the best of many wrong paths lies a little above chance
    filler_above_pause: float = 0.3  # of the way to the best pdf; a broad model of silence would else take speech
    noise_bonus: float = 0.1  # a ratio above the best pdf, so that no word can win on plain noise
    unknown_handicap: float = 0.02  # a ratio below the filler, so that an unknown word does not spread
    forcing_handicap: float = 0.1  # a ratio below chance, so that even wrong words can be forced and measured
    steady_ratio: float = 0.15  # no single pdf keeps this up for half a second of speech, but in noise and music

    # The coverage test.
    chance_run: int = 12  # words; no longer run of a wrong transcript fits by chance
    least_coverage: float = 0.5  # share of the words, or of the speech, that a transcript without such a run needs

    # The duration test.
    phone_seconds: tuple[float, float] = (0.03, 0.3)  # of speech for each phone, from fast speech to a drawl
    few_words: int = 3  # so few are too short for the likelihood-ratio test, so their duration alone decides

    # The likelihood-ratio test.
    least_ratio: float = 0.06  # that a whole transcript needs; nearly all wrong ones stay below it
    transcript_share: float = 0.3  # of the speaker's ratio, which it needs if that is more
    passage_tolerance: float = 0.25  # a ratio; so far may a passage of a fitting transcript lie below its speaker's
    rejection: float = 0.5  # standard errors by which a transcript must fail to lose its times
    decoys: int = 3  # random word sequences that measure chance on the very same frames
    decisive_margin: float = 0.12  # a ratio; decoys cost searches, and seldom move a result by more
    most_forced_words: int = 200  # the search would not have missed a longer passage, and forcing it is slow
    edge_share: float = 0.35  # of the speaker's ratio, which a word next to unspoken ones must gain over its absence

    # Reports.
    speech_modulation: float = 0.5  # share of the aligned words' modulation, below which sound is no speech
    least_untranscribed: float = 0.4  # seconds; less is a breath or a click
    longest_tag: float = 5.0  # seconds of speech that a tag explains
    bridged_pause: float = 3.0  # seconds; speech on both sides of a shorter pause is one problem
    low_confidence: tuple[tuple[int, float], ...] = ((3, 0.25), (6, 0.55))  # words in a row, and their least mean


# What does not fit must not be trained on, so no doubtful transcript keeps its times. The model has heard
# these speakers, so there is little to adapt.
FOR_TRAINING = AlignerThresholds(poor_ratio=0, adapting_seconds=(10, 40))

# For the model `any`, which has never heard the language. Chosen on half of VoxAngeles, and on Mboshi's training set.
FOREIGN = AlignerThresholds(
    poor_ratio=math.inf,
    adapting_seconds=(math.inf, math.inf),
    pooled_seconds=15,
    learns=True,
    # Right words lead by little, so the search must be slow to give them up.
    skip_cost=8.0,
    break_share=1.0,
    beam=20.0,
    filler_share=0.0,
    least_filler_ratio=0.0,
    filler_above_pause=0.0,
    transcript_share=0.55,  # learning raises all ratios above the speaker's, which is from before it
)
