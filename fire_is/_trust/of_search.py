"""What the search for unseen mass found, for the table of checks."""

from fire_is._adapt.search.unseen_mass import UnseenMass
from fire_is._trust.solution import Solution


def with_unseen_findings(
    solution: Solution, unseen: UnseenMass, share: float, names: tuple[str, ...]
) -> Solution:
    """Add the `share` of the mass that the answer lacks, and whether it has no end."""
    where = f" in {names[unseen.column]!r}"
    if unseen.is_endless:
        return solution.noting(where, mass_far_out=unseen.share)
    return solution.noting(where, unseen_mass=share)
