"""The cases of a sweep, each as a problem for a sampler. Bad ones are refused here."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fire_is._correct.factor import chosen_function
from fire_is._correct.posing import problem_from_draws
from fire_is._correct.preconditions import check_target, continuous_rows
from fire_is._correct.priors import Prior
from fire_is._inputs import Draws
from fire_is._numerics.rows import Rows
from fire_is._sampler.starting_draws import problem_without_draws
from fire_is._target import Target
from fire_is._target.calling import Calling
from fire_is._target.models import as_model, is_model, pool_for_cases, with_case
from fire_is._target.models.base import Model
from fire_is._target.models.black_box.black_box_model import BlackBoxModel
from fire_is._target.models.new_prior import is_distribution
from fire_is._target.models.unconstrained import ModelProblem, OutsideSupportError
from fire_is._target.problem import Problem, by_convention, given_gradient


@dataclass(frozen=True, eq=False)
class Case:
    """One target of a family, with the distinct draws in its coordinates.

    The target is the problem's, times any fitted `priors`. `source` holds the draws as
    they were given, and `vectorize` is the user's argument. Cases with the same
    `likelihood`, if that is not None, differ only in the `new_priors` of variables.
    """

    title: str  # This is its label, for messages.
    problem: Problem
    rows: Rows
    priors: list[Prior]
    source: Draws
    vectorize: bool
    likelihood: Hashable = None
    new_priors: frozenset[str] = frozenset()

    def new_target(self) -> Target:
        """Return the problem's own target, with its count of evaluations at zero."""
        own, name = self.problem, "log_factor" if self.priors else "log_target"
        return Target(own.target, name, own.calling, own.bounds, own.with_gradient)

    def without_pool(self) -> "Case":
        calling = replace(self.problem.calling, pool=None)
        return replace(self, problem=replace(self.problem, calling=calling))


@contextmanager
def naming_the_case(title: str) -> Iterator[None]:
    """Put a case's title in the message of any error that arises within."""
    try:
        yield
    except Exception as error:
        if len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (f"In the case {title}: {error.args[0]}",)
        else:
            error.add_note(f"In the case {title}.")
        raise


@dataclass(frozen=True, eq=False)
class Family:
    labels: list[Any]
    cases: list[Case]
    pool: Any  # The cases run side by side on this.

    @property
    def source(self) -> Draws:
        return self.cases[0].source

    @classmethod
    def of(
        cls, draws: Any, log_target: Any, cases: Any, calling: Calling, **options: Any
    ) -> "Family":
        """Check the arguments of `sweep`, with no evaluation of any target.

        `options` are the keywords of `problem_from_draws`.
        """
        calling = replace(calling, progress=False)  # The one bar counts cases.
        gradient, periodic = options["gradient"], options["periodic"]
        role = "log_target" if options["log_factor"] is None else "log_factor"
        if (log_target is None) == (role == "log_target"):
            raise TypeError("sweep takes either log_target or log_factor. Pass one.")
        given = options["log_factor"] if log_target is None else log_target
        if cases is None:
            base, members = None, _whole_targets(given, calling)
            gradients = _gradient_of_each(gradient, list(members))
        else:
            base = as_model(given).for_many_cases() if is_model(given) else given
            cases = _changes_by_label(base, cases)
            members = {}
            for label, changes in cases.items():
                with naming_the_case(repr(label)):
                    members[label] = with_case(base, calling, changes)
            gradients = dict.fromkeys(members, gradient)
        _check_alike(members)
        pool = pool_for_cases([target for target, _ in members.values()], calling.pool)
        for label, (target, own) in members.items():
            if isinstance(target, Model) and not target.takes_pool:
                members[label] = target, replace(own, pool=None)

        def posed(target: Any, own: Calling, gradient: Any) -> Case:
            """Pose a target in full, which transforms all the draws."""
            keywords = options | {
                "log_target": None,
                role: target,
                "gradient": gradient,
            }
            problem, source, priors = problem_from_draws(draws, calling=own, **keywords)
            rows = continuous_rows(problem.draws, problem.with_gradient is not None)
            return Case("", problem, rows, priors, source, bool(calling.vectorize))

        # The draws are those of the target as it was given, so they lie in its support.
        label, (first, own) = next(iter(members.items()))
        if isinstance(base, Model) and _coordinates(base) == _coordinates(first):
            first = base
        with naming_the_case(repr(label)) if base is None else nullcontext():
            template = posed(first, own, gradients[label])
        found = []
        for label, (target, own) in members.items():
            with naming_the_case(repr(label)):
                if role == "log_factor":
                    chosen_function(None, target, gradients[label])
                if _shares_points(target, first, template):
                    problem = _with_target(template.problem, target, own, periodic)
                    problem = given_gradient(problem, gradients[label])
                    case = replace(template, problem=problem)
                else:
                    try:
                        case = posed(target, own, gradients[label])
                    except OutsideSupportError:
                        problem = problem_without_draws(
                            target, None, None, own, periodic
                        )
                        problem = given_gradient(problem, gradients[label])
                        rows = continuous_rows(
                            problem.draws, bool(problem.with_gradient)
                        )
                        case = replace(template, problem=problem, rows=rows)
            if isinstance(base, Model):
                case = _with_changes_noted(case, base, cases[label])
            found.append(replace(case, title=repr(label), source=template.source))
        return cls(list(members), found, pool)


Members = dict[Any, tuple[Any, Calling]]  # Each case's target, and how it is called.


def _by_label(given: Any, name: str, entries: str) -> dict[Any, Any]:
    """Return a mapping's entries, or a list's by their positions."""
    if isinstance(given, str | bytes) or not isinstance(given, Mapping | Sequence):
        raise TypeError(
            f"{name} must be a list of {entries}, or a mapping from labels to them, "
            f"not {type(given).__name__}."
        )
    if not len(given):
        raise ValueError(f"There are no cases: {name} is empty. Give at least one.")
    return dict(given if isinstance(given, Mapping) else enumerate(given))


def _whole_targets(targets: Any, calling: Calling) -> Members:
    if callable(targets) or is_model(targets):
        raise TypeError(
            "There are no cases. After the target, pass {label: {name: value}} or a "
            "list of such changes; or in its place, pass a list or mapping of targets."
        )
    members = {}
    for label, target in _by_label(
        targets, "Without cases, log_target", "targets"
    ).items():
        with naming_the_case(repr(label)):
            if not is_model(target):
                check_target(target)
            members[label] = as_model(target) if is_model(target) else target, calling
    return members


def _changes_by_label(base: Any, cases: Any) -> dict[Any, dict[str, Any]]:
    """Check the cases of a `base` target, and read each of their values once."""
    if isinstance(base, Mapping | list | tuple):
        raise TypeError("With cases, pass one target. With whole targets, no cases.")
    if not is_model(base):
        check_target(base)
    cases = _by_label(cases, "cases", "{name: value}")
    for label, changes in cases.items():
        if not (
            isinstance(changes, Mapping) and all(isinstance(n, str) for n in changes)
        ):
            raise TypeError(
                f"The case {label!r} must be a mapping from names to values, such as "
                f"{{'width': 2.0}}, not {changes!r:.80}."
            )
    return {label: dict(changes) for label, changes in cases.items()}


def _with_changes_noted(case: Case, base: Model, changes: Mapping[str, Any]) -> Case:
    """Tell a case's new priors from its other changes, which are known by identity."""
    priors = {n for n in changes if n in base.free and is_distribution(changes[n])}
    others = frozenset((n, id(changes[n])) for n in changes.keys() - priors)
    return replace(case, likelihood=others, new_priors=frozenset(priors))


def _gradient_of_each(gradient: Any, labels: list[Any]) -> dict[Any, Any]:
    """Return the argument `gradient` for each of the whole targets."""
    if gradient is None or isinstance(gradient, bool):
        return dict.fromkeys(labels, gradient)
    each = _by_label(gradient, "With whole targets, gradient", "functions")
    if each.keys() != set(labels):
        raise ValueError("gradient must have the targets' labels, and one for each.")
    return each


def _check_alike(members: Members) -> None:
    """Raise unless every target has the parameters of the first."""

    def parameters(target: Any) -> dict[str, tuple[int, ...]] | None:
        if not isinstance(target, Model):
            return None
        return {name: variable.shape for name, variable in target.free.items()}

    (first_label, (first, _)), *others = members.items()
    for label, (target, _) in others:
        ours, theirs = parameters(target), parameters(first)
        if ours == theirs:
            continue
        if ours is None or theirs is None:
            difference = "only one of the two is a model"
        else:
            name = next(n for n in ours | theirs if ours.get(n) != theirs.get(n))
            here, there = (
                f"has shape {own[name]}" if name in own else "is absent"
                for own in (ours, theirs)
            )
            difference = f"{name!r} {here} here, and {there} there"
        raise ValueError(
            f"The case {label!r} has other parameters than the case {first_label!r}: "
            f"{difference}. Keep them the same in a sweep, or call fire_is.correct on "
            "that case."
        )


def _coordinates(target: Any) -> Any:
    """Return what two targets must share, for one's points to be the other's too."""
    if not isinstance(target, Model):
        return None
    shapes = list(target.unconstrained_shapes.items())
    return shapes, target.angles, target.walled_angles


def _shares_points(target: Any, other: Any, posed: Case) -> bool:
    """Return whether a target's coordinates mean what those of a `posed` one do.

    They do not if its support has moved.
    """
    if not isinstance(target, Model):
        return True
    if _coordinates(target) != _coordinates(other):
        return False
    if isinstance(target, BlackBoxModel) or isinstance(other, BlackBoxModel):
        return getattr(target, "prior", None) is getattr(other, "prior", None)
    u = posed.rows.x[[0, -1]]
    ours, theirs = target.constrain(u), other.constrain(u)
    return all(np.allclose(ours[n], theirs[n], 1e-6, 0) for n in target.free)


def _with_target(
    problem: Problem, target: Any, calling: Calling, periodic: Any
) -> Problem:
    """Return the problem for another target, which has the same coordinates."""
    if isinstance(problem, ModelProblem):
        return problem.with_model(target, periodic)
    function = by_convention(target, problem.source, calling)
    return replace(problem, target=function, calling=calling, with_gradient=None)
