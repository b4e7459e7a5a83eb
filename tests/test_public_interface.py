"""A call that worked with an earlier release still finds its name and arguments."""

import inspect
import math
from dataclasses import fields, is_dataclass
from functools import reduce
from pathlib import Path

import pytest
from problems import wide_draws

import fire_is

LINES = (Path(__file__).parent / "public_interface.txt").read_text().splitlines()
PROMISED = [line.partition("(")[::2] for line in LINES if not line.startswith("#")]


def signature_of(arguments):
    """From text such as "x, *, rng=None"."""
    return inspect.signature(eval(f"lambda {arguments}: None", {"inf": math.inf}))


def breaches(old, new):
    """Why a call that fits the signature `old` may fail with `new`, or change."""
    found = []
    places = list(new.parameters)
    for place, (name, was) in enumerate(old.parameters.items()):
        now = new.parameters.get(name)
        if now is None:
            found.append(f"{name} is gone")
        elif now.kind not in (was.kind, now.POSITIONAL_OR_KEYWORD):
            found.append(f"{name} is passed in another way")
        elif was.kind == was.POSITIONAL_OR_KEYWORD and places.index(name) != place:
            found.append(f"{name} has moved")
        elif was.default not in (was.empty, ..., now.default):
            found.append(f"{name} has another default")
    for name, now in new.parameters.items():
        is_variadic = now.kind in (now.VAR_POSITIONAL, now.VAR_KEYWORD)
        is_optional = is_variadic or now.default is not now.empty
        if not (name in old.parameters or name.startswith("_") or is_optional):
            found.append(f"{name} is new and required")
    return found


@pytest.mark.parametrize(("path", "arguments"), PROMISED)
def test_a_public_name_keeps_its_arguments(path, arguments):
    *parents, name = path.split(".")
    owner = reduce(getattr, parents, fire_is)
    if inspect.ismodule(owner):
        assert name in owner.__all__
    own_fields = [field.name for field in fields(owner)] if is_dataclass(owner) else []
    assert hasattr(owner, name) or name in own_fields
    if arguments:
        old = signature_of(arguments.removesuffix(")"))
        assert breaches(old, inspect.signature(getattr(owner, name))) == []


@pytest.mark.filterwarnings("ignore::UserWarning")  # so few rows fit badly
@pytest.mark.parametrize(
    ("estimator", "attributes"),
    [
        (
            fire_is.FIRE(t=1.0, lam=1e-3, rng=0),
            "method_ t_ lam_ n_components_ n_iter_ rank_ scores_ clipped_mass_ "
            "n_features_in_",
        ),
        (fire_is.baselines.KMM(), "weights_ t_"),
        (fire_is.baselines.LSIF(rng=0), "t_ lam_"),
        (fire_is.baselines.TIKDE(rng=0), "t_ threshold_"),
    ],
)
def test_a_fit_keeps_its_attributes(estimator, attributes):
    estimator.fit(wide_draws(n=60), target_sample=wide_draws(1, n=60, sd=1.0))
    assert [name for name in attributes.split() if not hasattr(estimator, name)] == []


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("x, y=1, z=0, *, w=0, rng=None", []),
        ("x, y=1, rng=None", []),
        ("x, y=1", ["rng is gone"]),
        ("x, *, y=1, rng=None", ["y is passed in another way"]),
        ("x, z=0, y=1, *, rng=None", ["y has moved"]),
        ("x, y=2, *, rng=None", ["y has another default"]),
        ("x, y=1, *, rng=None, z", ["z is new and required"]),
    ],
)
def test_each_kind_of_breach_is_found(arguments, expected):
    old = signature_of("x, y=1, *, rng=None")
    assert breaches(old, signature_of(arguments)) == expected
