"""What may be tuned in the flat start. Times are in seconds."""

from dataclasses import dataclass

FRAME_SECONDS = 0.01
STEP = 3  # frames in a coarse frame


@dataclass(frozen=True)
class BootstrapThresholds:
    # The features.
    cepstra: int = 13
    mean_window: float = 20.0  # of speech share a cepstral mean, since a recording may have several voices
    pause: tuple[float, float] = (0.09, 0.25)  # a shorter one is a closure; a longer one is cut, lest it take text
    sentence_pause: float = 0.15  # a fault may begin in a pause of this length
    least_speech: float = 3.0  # for a recording to help in starting

    # The HMM.
    band: tuple[int, int] = (120, 1200)  # states: the narrowest and the widest
    unknown_phones: int = 6  # in a word outside the lexicon
    silence_loop: float = 0.85
    jump: float = 1e-15  # the probability of coming from any state; more would let a sound pick the text that suits it
    jump_in_pause: float = 1e-7
    phone_in_pause: float = 0.1  # a likelihood, where the average phone has 1 in speech
    silence_in_speech: float = 0.6
    prior_frames: float = 5  # this and the ridge steady the means and the covariance on a few seconds of speech
    ridge: float = 0.05

    # Training. A reach is how far an excerpt goes from the start or the end of a recording.
    training_seconds: float = 1800
    first_reaches: tuple[float, float] = (6, 18)
    reach: float = 120
    trial_reaches: tuple[float, float] = (60, 90)  # for training on one end, and for judging the result
    longest_preface: float = 90  # of untranscribed speech at one end
    searched_recordings: int = 4  # for such a preface
    trials: int = 320
    trials_in_a_start: int = 32
    first_dimension: int = 6  # one is added in each growing pass
    growing_passes: int = 16
    final_passes: int = 4
    weak_spread: float = 0.5  # of the phones' log-likelihoods on a frame, until the text is found
    sharp_spread: float = 0.9
    least_ratio: float = 0.1  # per frame, of the text against its reverse: failures reach 0.05, and good starts 0.17

    # Placing the words.
    placed_seconds: float = 2400  # in all, which is enough to train triphones
    placed_reach: tuple[float, float] = (60, 480)  # the least and the most
    longest_step: int = 8  # states from one frame to the next; more is a jump
    longest_sound: float = 0.36  # in a silence state; more may be untranscribed speech
    fit_window: float = 1.5  # over which the text must fit better than the average phone
    near_fault: float = 0.9  # a phrase so near to a sign of a fault is left out


BOOTSTRAP = BootstrapThresholds()


def coarse_frames(seconds: float) -> int:
    return round(seconds / (STEP * FRAME_SECONDS))
