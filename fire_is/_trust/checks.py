"""The checks of `correct`, `reweight` and `combine`.

A result that fails any is called unreliable. The limits are set on the tuning families
of `benchmarks/trust`. The blanks in the remedies are filled by `remedies.py`.
"""

import numpy as np

from fire_is._density.flow_mixture import GOOD_FIT, USABLE_FIT
from fire_is._inputs.discrete import FEWEST_LEVELS
from fire_is._numerics.pareto import HIGHEST_PARETO_K
from fire_is._target.old_range import KEEP_THE_RANGE, NEGLIGIBLE_MASS
from fire_is._trust.solution import MOVING_ROUTES, Findings
from fire_is._trust.verdict import Check

FEWEST_EFFECTIVE_DRAWS = 50  # fewer cannot estimate their own error
FEWEST_DRAWS_PER_PARAMETER = 10  # to match each mean and variance without overfitting
FEWEST_INDEPENDENT_DRAWS = 15  # with fewer, autocorrelation cannot be estimated
UNEVEN_WEIGHTS = 0.25  # of the draws' own effective size; rare weights then matter
EVEN_WEIGHTS = 0.9  # effective over distinct draws; such weights have no tail
HEAVY_POINT = 0.01  # of the weight; among spread points, a lighter tail does no harm
# Where the tail itself is measured, which k only guesses at, and the effective draws
# are this many, k need only say that the weights have a mean.
AMPLE_DRAWS, HIGHEST_K_WITH_A_MEAN = 200, 1.0
MOST_MASS_BEYOND_REACH = 0.02  # about what a tail beyond two standard deviations holds
MOST_UNSUPPORTED = 0.1  # of the answer, beyond the last few draws of a fitted factor
MOST_MASS_AT_BOUND = 0.001  # about the error of a default evidence
MOST_MASS_FAR_OUT = 0.005  # fifty times what Cauchy's tails hold there
FEWEST_EFFECTIVE_PROBES = 30  # about one in each replicate, whose spread is the error
HIGHEST_NOISE = 0.5  # nats; more hides the target's shape from the fit
# Nats of misfit. Past the first, a fit says little of the tails; a parameter that is
# left out adds 0.3. Past the second, a surrogate's errors are no longer linear.
ROUGH_FIT, USELESS_FIT = 0.25, 1.5
HIGHEST_MISFIT = {"surrogate": USELESS_FIT, "proposal": USABLE_FIT}
HIGHEST_RESIDUAL_SCORE = 3.0  # right errors give about 1
SMALL_RESIDUAL = 0.02  # standard deviations, the noise of 2,500 independent draws
MOST_DIVERGENT = 0.02  # of the trajectories; the step size is tuned to keep it lower
FEWEST_BRIDGED_PATHS = 8  # fewer cannot estimate their own error
WIDEST_ESTIMATOR_GAP = 0.1  # nats, or a tenth of the evidence


def _fewest_draws(found: Findings) -> float:
    """Return the least number of draws, which is higher if weights are estimated."""
    if found.route in ("known", *MOVING_ROUTES):
        return FEWEST_EFFECTIVE_DRAWS
    return max(FEWEST_EFFECTIVE_DRAWS, FEWEST_DRAWS_PER_PARAMETER * found.dimension)


def _fewest_independent(found: Findings) -> float:
    """Return the least effective sample size, which is higher for uneven weights."""
    is_uneven = found.efficiency < UNEVEN_WEIGHTS
    return FEWEST_EFFECTIVE_DRAWS if is_uneven else FEWEST_INDEPENDENT_DRAWS


def _highest_k(found: Findings) -> float:
    """Return the limit on Pareto k, which is infinite if a tail could do no harm."""
    if found.route in MOVING_ROUTES:
        return HIGHEST_PARETO_K if found.heaviest > HEAVY_POINT else np.inf
    if found.effective_draws >= EVEN_WEIGHTS * found.distinct_draws:
        return np.inf
    is_measured = found.sees_tail and found.effective_draws > AMPLE_DRAWS
    return HIGHEST_K_WITH_A_MEAN if is_measured else HIGHEST_PARETO_K


def _fewest_evaluations(found: Findings) -> float:
    """Return the least effective number of new evaluations.

    A rough surrogate needs more, as only the evaluated points show its errors.
    """
    if found.route != "surrogate":
        return FEWEST_EFFECTIVE_PROBES
    return 5 * found.dimension + 20 if found.misfit > ROUGH_FIT else found.dimension + 5


def _highest_residual_score(found: Findings) -> float:
    """Return the limit on the held-out residual, in standard errors.

    The errors of balanced weights grow with this score, which allows for a small miss.
    So `correct` fails only if the score is over 6 and the residual over 0.02.
    `reweight` fails at 3, or at 6 if it has balanced its weights and the residual is
    under 0.02.
    """
    if found.route in MOVING_ROUTES:
        return np.inf if found.residual < SMALL_RESIDUAL else 2 * HIGHEST_RESIDUAL_SCORE
    is_mended = found.route != "known" and found.residual < SMALL_RESIDUAL
    return HIGHEST_RESIDUAL_SCORE * (1 + is_mended)


# Faults of the input come first, as they explain whatever else fails.
CHECKS = (
    Check(
        "improper target",
        "mass_far_out",
        MOST_MASS_FAR_OUT,
        "The target's integral kept growing, however far the points went{where}.",
        "It seems to be improper: give every parameter a proper prior, or pass "
        "bounds=.",
        explains_all=True,
    ),
    Check(
        "undefined target",
        "undefined_points",
        0,
        "log_target was NaN, or failed in its arithmetic, at {value:,.0f} new points. "
        "They were taken to have zero density, yet some lie where the target has mass, "
        "such as {where}.",
        "If it ends there, return -inf or pass bounds=; if not, mend it.",
    ),
    Check(
        "undefined gradient",
        "undefined_gradients",
        0,
        "The gradient was not finite at {value:,.0f} new points where log_target was. "
        "They were taken to have zero density, yet some lie where the target has mass, "
        "such as {where}.",
        "Mend the gradient; or, up to 200 parameters, pass gradient=False.",
    ),
    Check(
        "noisy target",
        "noise",
        HIGHEST_NOISE,
        "The target is noisy: at points that are all but equal it differs by about "
        "{value:.2g} nats (the limit is {limit}){where}.",
        "Make it a smooth, repeatable function: fix its random numbers, and use double "
        "precision.",
    ),
    Check(
        "discrete parameter",
        "fewest_levels",
        FEWEST_LEVELS,
        "{where}: it is discrete, rounded, or stuck in each chain. Weights can be "
        "estimated for continuous draws alone.",
        "If it is discrete, pass log_proposal, or sum it out of the target and leave "
        "it out. If not, give fire_is.correct the target as a callable.",
        is_floor=True,
    ),
    Check(
        "false density",
        "density_score",
        0,
        "The draws do not follow {where}.",
        "Discard burn-in, and look for a temperature, a Jacobian, a missing prior, a "
        "wrong sign or a factor of 2, as in MultiNest's files. {density_remedy}",
    ),
    Check(
        "old range",
        "mass_past_range",
        NEGLIGIBLE_MASS,
        "The draws came with the range {where}, but the target goes on beyond it, with "
        "roughly {value:.1%} of its mass.",
        f"Use fire_is.correct to include that. {KEEP_THE_RANGE}",
    ),
    Check(
        "unsupported tail",
        "unsupported_mass",
        MOST_UNSUPPORTED,
        "{value:.0%} of the answer lies in a tail where {where} is short of draws (the "
        "limit is {limit:.0%}), so its fitted density is a guess there.",
        "Use a longer or a tempered run of it, or its likelihood. Check whether the "
        "data are in tension.",
    ),
    Check(
        "mass at a bound",
        "mass_at_bound",
        MOST_MASS_AT_BOUND,
        "{value:.1%} of the target lies within rounding of the bound {where}, and more "
        "lies closer to it than floating point can go.",
        "Make the log of the distance from that bound the parameter.",
    ),
    Check(
        "unseen mass",
        "unseen_mass",
        0,
        "A search found {value:.1%} of the target or more where the points do not reach"
        "{where}: a spike, a wide skirt, a heavy tail, an arm or a funnel's neck.",
        "{go_on} Beyond 50 parameters, also pass gradient=False, up to 200; or write "
        "the model so that it has one scale there, as a non-centred hierarchy does.",
    ),
    Check(
        "divergences",
        "divergent_share",
        MOST_DIVERGENT,
        "{value:.0%} of the Hamiltonian paths diverged (the limit is {limit:.0%}), so "
        "the chains may miss a narrow part of the target.",
        "Give each scale a prior that keeps it from zero, or write the hierarchy the "
        "other way, centred or not.",
    ),
    Check(
        "stuck chains",
        "stuck_chains",
        0,
        "{value} of the Hamiltonian chains hardly moved.",
        "Discard the draws' burn-in, and pass bounds= for any wall of the target.",
    ),
    Check(
        "chains disagree",
        "r_hat",
        lambda found: found.highest_r_hat,
        "The Hamiltonian chains disagree about {where} (R-hat = {value:.2f}, above "
        "{limit:.2f}).",
        "{go_on} If it has several modes, order its labels; or, up to 200 parameters, "
        "pass gradient=False.",
        explained_by=("stuck chains",),
    ),
    Check(
        "drifting chains",
        "is_drifting",
        0,
        "The Hamiltonian chains were still on their way to the target.",
        "{go_on}",
        explained_by=("stuck chains", "chains disagree"),
    ),
    Check(
        "few draws",
        "distinct_draws",
        _fewest_draws,
        "Only {value} distinct draws lie where the target has mass, and at least "
        "{limit} are needed.",
        "{run_longer}{go_on}",
        is_floor=True,
    ),
    Check(
        "uneven weights",
        "effective_draws",
        _fewest_draws,
        "The weight rests on about {value:.0f} of {found.distinct_draws:,} distinct "
        "draws, and at least {limit} are needed.",
        "{go_on}",
        is_floor=True,
        explained_by=("few draws",),
    ),
    Check(
        "slow chain",
        "independent_draws",
        _fewest_independent,
        "The chain mixes so slowly that the weight rests on about {value:.0f} "
        "independent draws, and at least {limit} are needed.",
        "Discard its burn-in. {run_longer}{go_on}",
        is_floor=True,
        explained_by=("few draws", "uneven weights"),
    ),
    Check(
        "heavy tail",
        "pareto_k",
        _highest_k,
        "The weights have a heavy tail (Pareto k = {value:.2f}, above {limit}): the "
        "target reaches farther than the draws.",
        "{go_on}",
    ),
    Check(
        "missed mass",
        "mass_beyond_reach",
        MOST_MASS_BEYOND_REACH,
        "About {value:.1%} of the target seems to lie where no draw went (the limit is "
        "{limit:.0%}).",
        "{go_on} If the target ends at the edge of the draws, pass bounds=. Check that "
        "the target is proper.",
    ),
    Check(
        "unsettled mode",
        "unsettled_modes",
        0,
        "The target has, or may have, a mode that the evaluations did not suffice to "
        "measure.",
        "{go_on}",
        explained_by=("missed mass",),
    ),
    Check(
        "unsearched fit",
        "unsearched_misfit",
        GOOD_FIT,
        "The fit to the target's values is rough (a typical miss is {value:.2f} nats), "
        "and the evaluations ran out before the search for mass beyond it was done.",
        "{go_on}",
        explained_by=("missed mass", "unseen mass", "unsettled mode"),
    ),
    Check(
        "few evaluations",
        "effective_evaluations",
        _fewest_evaluations,
        "The answer rests on about {value:.0f} of the target's new evaluations, and at "
        "least {limit} are needed.",
        "{evaluate_more}{go_on}",
        is_floor=True,
        explained_by=("missed mass",),
    ),
    Check(
        "poor fit",
        "misfit",
        lambda found: HIGHEST_MISFIT.get(found.route, ROUGH_FIT),
        "No smooth function of the parameters was found that fits the target's values: "
        "a typical miss is {value:.2f} nats (the limit is {limit}).",
        "{fit_remedy}",
    ),
    Check(
        "held-out residual",
        "residual_score",
        _highest_residual_score,
        "On held-out test functions the weighted draws miss the target by {value:.1f} "
        "standard errors (the limit is {limit:.0f}).",
        "{residual_remedy}",
    ),
    Check(
        "estimator gap",
        "estimator_gap",
        WIDEST_ESTIMATOR_GAP,
        "The estimator's log evidence is {value:.2g} away from the default solver's "
        "(the limit is {limit}); a closed form is biased beyond a few dimensions.",
        "Leave out estimator=.",
    ),
    Check(
        "unmet precision",
        "reached_precision",
        lambda found: found.asked_precision,
        "The precision of {limit:g} standard deviations was not met: {where} has "
        "{value:.2g}.",
        "Ask for a coarser precision, or allow more evaluations. {go_on}",
    ),
)

# These spoil the evidence and integrals, and leave expectations untouched.
EVIDENCE_CHECKS = (
    Check(
        "swapped labels",
        "label_orders",
        1,
        "The target is the same with the labels of {where} swapped, and the result "
        "keeps to the draws' own labelling. Its evidence may be short by a factor of "
        "{value}.",
        "Multiply it by that, or keep the labels in order in the target.",
    ),
    Check(
        "narrow bridge",
        "bridged_paths",
        FEWEST_BRIDGED_PATHS,
        "The evidence rests on about {value:.0f} points, and at least {limit} are "
        "needed.",
        "{go_on}",
        is_floor=True,
    ),
)
