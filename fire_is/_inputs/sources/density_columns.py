"""Keeping a log likelihood, a log prior and their like out of the parameters."""

from fire_is._inputs.column_names import DENSITY_TERM, DOUBTFUL_DENSITY_TERM
from fire_is._inputs.columns import pick_parameters
from fire_is._inputs.draws import Draws, name_list
from fire_is._inputs.notices import warn
from fire_is._inputs.request import Request


def without_density_terms(draws: Draws, request: Request) -> Draws:
    """Make the columns of density terms derived, unless the caller has accounted for
    them.
    """
    is_each_named = len(request.names or ()) == len(draws.names)
    if request.params is not None or is_each_named:
        return draws
    doubtful = [] if draws.provenance.get("from_model") else _doubtful(draws.names)
    others = [
        name
        for name in draws.names
        if name not in doubtful and not DENSITY_TERM.fullmatch(name)
    ]
    if not others:
        return draws
    if unsettled := [name for name in doubtful if name not in request.set_aside]:
        warn(
            f"A column called {name_list(unsettled)} is taken for a log density, and "
            "is not a parameter. To settle it either way, list the parameters in "
            "params=."
        )
    return pick_parameters(draws, others)


def _doubtful(names: tuple[str, ...]) -> list[str]:
    """Return the names that may be terms of a density.

    One of a numbered series, as `chi2` beside `chi1`, is a parameter.
    """
    return [
        name
        for name in names
        if DOUBTFUL_DENSITY_TERM.fullmatch(name)
        and not (name.endswith("2") and f"{name[:-1]}1" in names)
    ]
