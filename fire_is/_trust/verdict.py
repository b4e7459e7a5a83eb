"""The one type of check, by which every verb judges its result.

Each verb measures its result and keeps the measures in a dataclass, its findings. A
table of `Check` rows then compares each measure with a limit. `docs/diagnostics.md`
lists every table.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Check:
    """A limit on one measure, and what to tell the user when the measure is past it.

    A measure that was not made is NaN, and so never fails.

    Attributes
    ----------
    name
        The title of the check in the manual.
    measure
        The attribute of the findings that is compared with the limit.
    limit
        A number, or a function of the findings that gives one.
    cause, remedy
        Format strings. They may name {value}, {limit}, {found} (the findings),
        {where} (the entry for this measure in the findings' mapping `where`, if they
        have one), and any further blank that is passed to `failed_checks`.
    is_floor
        Whether the measure must reach the limit. Otherwise it must not exceed it.
    explained_by
        The names of earlier checks. If one of them has failed, this one is not
        reported, since it would only be a symptom.
    explains_all
        Whether a failure of this check silences every later one.
    """

    name: str
    measure: str
    limit: float | Callable[[Any], float]
    cause: str
    remedy: str
    is_floor: bool = False
    explained_by: tuple[str, ...] = ()
    explains_all: bool = False


def failed_checks(checks: Iterable[Check], found: Any, **blanks: str) -> dict[str, str]:
    """Run the checks on the findings, and give the message of each failure by name."""
    reasons: dict[str, str] = {}
    for check in checks:
        value = getattr(found, check.measure)
        limit = check.limit(found) if callable(check.limit) else check.limit
        fails = value < limit if check.is_floor else value > limit
        if fails and not reasons.keys() & check.explained_by:
            where = getattr(found, "where", {}).get(check.measure, "")
            reasons[check.name] = f"{check.cause} {check.remedy}".format(
                value=value, limit=limit, where=where, found=found, **blanks
            )
            if check.explains_all:
                break
    return reasons
