"""Which of many parameters to show: the first few elements of each variable."""

from collections import Counter
from collections.abc import Sequence

FEW_ELEMENTS = 5  # of a long vector; they show its scale, and more would be alike


def first_elements(names: Sequence[str], room: int) -> list[int]:
    """Their places: all, if they fit; over `room` only if the variables are."""
    if len(names) <= room:
        return list(range(len(names)))
    seen: Counter[str] = Counter()
    ranks = []
    for variable in map(variable_of, names):
        ranks.append(seen[variable])
        seen[variable] += 1
    each = FEW_ELEMENTS
    while each > 1 and sum(rank < each for rank in ranks) > room:
        each -= 1
    return [place for place, rank in enumerate(ranks) if rank < each]


def variable_of(name: str) -> str:
    return name.partition("[")[0]


def left_out(names: Sequence[str], shown: Sequence[int]) -> str:
    """Such as "1,000 more (995 of z, 5 of w)"; empty if none is."""
    hidden = Counter(map(variable_of, names)) - Counter(
        variable_of(names[at]) for at in shown
    )
    longest = [
        f"{count:,} of {name}"
        for name, count in hidden.most_common(FEW_ELEMENTS)
        if count > 1
    ]
    return f"{hidden.total():,} more" * bool(
        hidden
    ) + f" ({', '.join(longest)})" * bool(longest)
