"""What may be tuned in the cutting of long recordings."""

from dataclasses import dataclass

from kikitori.base.options import Schedule


@dataclass(frozen=True)
class CuttingThresholds:
    long_seconds: float = 40.0  # a longer utterance is cut

    # The pieces, in frames of 10 ms.
    longest_piece: int = 1500
    shortest_piece: int = 200  # but for one between two faults or long pauses
    long_pause: int = 120  # is always cut, since it may hold anything
    margin: int = 40  # of a pause, kept at each end of a piece
    fault_edge: int = 100  # a fault's true edge is taken to be the longest pause this near to it
    least_beside_fault: int = 100  # less speech than this may match by chance

    # The models.
    enough_short_seconds: float = 120  # of short utterances, to start from them alone
    most_short_seconds: float = 1800
    monophone_minutes: float = 15
    triphone_minutes: float = 45
    monophones: Schedule = Schedule(10, 1, 0, 1200)  # noqa: RUF009
    triphones: Schedule = Schedule(5, 3, 0, 3500)  # noqa: RUF009
    rounds: int = 3

    # Shares of the words.
    worth_a_round: float = 0.02  # left out after the first round, or gained in a later one
    by_chance: float = 0.3  # so little of both the text and the time may match where the transcript is another's
    least_kept: float = 0.3  # less is an error
    usually_kept: float = 0.75  # less is worth a warning


CUTTING = CuttingThresholds()
