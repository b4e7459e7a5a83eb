"""The remedies in the table of checks that depend on how a result was made."""

from fire_is._trust.solution import MOVING_ROUTES

USE_CORRECT = (
    "Use fire_is.correct with the same draws and target: it moves to where the target "
    "lies."
)
GET_CLOSER = (
    "These draws are too far from the target: use a chain that is closer to it or "
    "wider, or give fire_is.correct the whole target as a callable."
)
FOR_GIVEN_DENSITY = {
    "density_remedy": "Or leave log_proposal out to have the weights estimated. If "
    "both densities omit a factor, pass their log ratio as log_factor.",
    "residual_remedy": "log_proposal may not be their density: discard burn-in, or "
    "leave it out to have the weights estimated.",
}


def remedies_for(route: str, evaluations: int, can_correct: bool) -> dict[str, str]:
    """Return the text for each blank in the remedies of the table of checks.

    `can_correct` says that `correct` would take the same draws and target.
    """
    if route in MOVING_ROUTES:
        go_on = (
            f"Set max_evaluations above the {evaluations:,} spent. Check that the "
            "target is proper."
        )
        nothing = dict.fromkeys(("run_longer", "evaluate_more"), "")
        return nothing | dict.fromkeys(
            ("go_on", "fit_remedy", "residual_remedy"), go_on
        )
    go_on = USE_CORRECT if can_correct else GET_CLOSER
    return {
        "go_on": go_on,
        "run_longer": "Run the sampler for longer, and check its acceptance rate. ",
        "evaluate_more": "Raise extra_evaluations, and check that the target is "
        "proper. ",
        "fit_remedy": "Check that no parameter is left out; then give the target as a "
        "callable, or pass log_proposal.",
        "density_remedy": "Pass the right one; or, if it is right and the chain has "
        "not mixed, pass draws.log_prob as log_target.",
        "residual_remedy": go_on,
    } | (FOR_GIVEN_DENSITY if route == "known" else {})
