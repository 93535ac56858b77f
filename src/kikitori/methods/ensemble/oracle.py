"""The bound on choosing a member: each speaker's best, by the references."""

from collections import Counter
from collections.abc import Mapping, Sequence

from kikitori.score.results import ORACLE, Result


def oracle_by_speaker(members: Sequence[Result], speakers: Mapping[str, str]) -> Result:
    errors: Counter[tuple[str, str]] = Counter()
    for member in members:
        for key, counts in member.utterances.items():
            errors[member.system, speakers[key]] += counts.errors
    chosen = {who: min(members, key=lambda member: errors[member.system, who]) for who in set(speakers.values())}
    return Result(ORACLE, members[0].test_set, {k: chosen[speakers[k]].utterances[k] for k in members[0].utterances})
