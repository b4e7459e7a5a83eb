"""Every route on one random problem."""

import warnings

import hard_shapes
import hierarchies
import numpy as np
from questions import Questions
from random_problems import random_problem

import fire_is

SHAPE_ROUTES = ("shapes-probes", "shapes-values")
ROUTES = ("correct", "probes", "values", "known", "hierarchies", *SHAPE_ROUTES)


def pose(families, seed, index):
    """The name of the family, and the `Questions` about a problem of it."""
    rng = np.random.default_rng([seed, index])
    name = list(families)[index % len(families)]
    problem = random_problem(families[name](rng), rng)
    return name, Questions.about(problem, rng)


def solve(problem, route, seed):
    """One in three runs of `correct` has a small budget; half of "known" a callable."""
    rng = np.random.default_rng(seed)
    draws = problem.draws
    options = {"bounds": problem.bounds, "vectorize": True, "rng": rng}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        if route == "correct":
            frugal = max(1000, 100 * len(problem.bounds))
            budget = frugal if rng.random() < 1 / 3 else None
            return fire_is.correct(
                draws, problem.log_target, max_evaluations=budget, **options
            )
        if route == "known":
            options["log_proposal"] = problem.source.log_pdf(draws.values)
        if route == "probes" or (route == "known" and rng.random() < 1 / 2):
            return fire_is.reweight(draws, problem.log_target, **options)
        return fire_is.reweight(draws, problem.log_target(draws.values), **options)


def records(questions, route, result):
    """One for each answer."""
    problem = questions.problem
    is_fair = not problem.has_unsampled_mode if route == "correct" else problem.is_fair
    facts = {"route": route, "sampler": problem.sampler, "fair": is_fair}
    return _records(facts, result, questions.answers(result))


def hierarchy_records(family_set, seed, index):
    """The same for a problem with a gradient. One in four runs has a budget."""
    families = hierarchies.TUNING if family_set == "tuning" else hierarchies.HELD_OUT
    rng = np.random.default_rng([seed, index])
    name = list(families)[index % len(families)]
    draws, target = hierarchies.random_hierarchy(*families[name], rng)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = fire_is.correct(
            draws,
            target.log_target,
            gradient=target.gradient,
            vectorize=True,
            max_evaluations=10_000 if rng.random() < 1 / 4 else None,
            rng=rng,
        )
    form = "centred" if target.is_centred else "non-centred"
    facts = {"route": "hierarchies", "family": name, "sampler": form, "fair": True}
    return _records(facts, result, target.answers(result, rng))


def shape_records(route, seed, index):
    """The same for `reweight` on a shape that flows fit poorly."""
    rng = np.random.default_rng([seed, index])
    name = list(hard_shapes.SHAPES)[index % len(hard_shapes.SHAPES)]
    shape = hard_shapes.SHAPES[name](rng)
    draws, sampler = hard_shapes.random_draws(shape, rng)
    target = shape.log_pdf if route == "shapes-probes" else shape.log_pdf(draws.values)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = fire_is.reweight(
            draws, target, bounds=shape.bounds, vectorize=True, rng=index
        )
    facts = {"route": route, "family": name, "sampler": sampler, "fair": True}
    return _records(facts, result, hard_shapes.answers(shape, result, rng))


def _records(facts, result, answers):
    for kind, error, stderr, is_covered in answers:
        yield facts | {
            "dimension": len(result.draws.names),
            "evaluations": result.diagnostics.evaluations,
            "ess": result.diagnostics.ess,
            "reliable": result.diagnostics.reliable,
            "kind": kind,
            "error": error,
            "score": abs(error) / (stderr + 1e-300),
            "covered": is_covered,
        }
