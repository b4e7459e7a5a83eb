"""The estimator's options, checked against each other and the type of problem."""

from dataclasses import KW_ONLY, dataclass, fields
from numbers import Integral, Real
from typing import Any

import numpy as np

from fire_is._numerics.kernels import KERNELS, RADIAL_KERNELS
from fire_is._ratio.paper.criteria import CRITERIA, TEST_FAMILIES

LEVEL_OPTION = {"tikhonov": "lam", "cutoff": "n_components", "early-stopping": "n_iter"}
ABSOLUTE_LOSSES = ("l1", "epsilon-insensitive")
TUNINGS = ("adaptive", "paper")
# Every other option belongs to the closed form.
_SHARED_OPTIONS = ("method", "clip", "rng")
_MAX_LOGISTIC_COLUMNS = 1000  # The logistic method's time is cubic in the columns.
_COUNTS = ("degree", "intrinsic_dim", "n_components", "n_iter", "n_test_functions")
_CHOICES: dict[str, tuple[str | None, ...]] = {
    "method": ("auto", "closed-form", "logistic"),
    "kernel": KERNELS,
    "rkhs_kernel": (None, *KERNELS),
    "loss": ("l2", "rkhs", *ABSOLUTE_LOSSES),
    "regularization": tuple(LEVEL_OPTION),
    "criterion": (None, *CRITERIA),
    "tuning": TUNINGS,
}


@dataclass(eq=False, repr=False)
class Parameters:
    """The arguments of `FIRE`, which documents them, and their defaults."""

    t: float | None = None
    lam: float | None = None
    standardize: bool = True
    clip: bool = True
    rng: int | np.random.Generator | None = None
    _: KW_ONLY
    method: str = "auto"
    kernel: str = "gaussian"
    rkhs_kernel: str | None = None
    rkhs_t: float | None = None
    target_t: float | None = None
    degree: int | None = None
    intrinsic_dim: int | None = None
    loss: str = "l2"
    gamma: float | None = None
    epsilon: float | None = None
    regularization: str = "tikhonov"
    n_components: int | None = None
    n_iter: int | None = None
    criterion: str | None = None
    n_test_functions: int | None = None
    tuning: str = "adaptive"
    rank: int | str | None = None


class Options(Parameters):
    """A copy of those for one fit, with what they select and their checks."""

    @classmethod
    def of(cls, estimator: Parameters) -> "Options":
        return cls(**{f.name: getattr(estimator, f.name) for f in fields(cls)})

    @property
    def given(self) -> list[str]:
        """Return the options of the closed form that differ from their defaults."""
        own = [f for f in fields(self) if f.name not in _SHARED_OPTIONS]
        return [f.name for f in own if getattr(self, f.name) != f.default]

    @property
    def closed_form(self) -> bool:
        return self.method == "closed-form" or bool(self.given)

    @property
    def level(self) -> float | None:
        """Return the strength of regularisation, whichever option holds it."""
        return getattr(self, LEVEL_OPTION[self.regularization])

    @property
    def uses_t(self) -> bool:
        in_rkhs = self.rkhs_kernel in RADIAL_KERNELS and self.rkhs_t is None
        return self.kernel in RADIAL_KERNELS or in_rkhs

    @property
    def needs_tuning(self) -> bool:
        return self.level is None or (self.uses_t and self.t is None)

    def check(self, type_two: bool, n_columns: int) -> None:
        self._check_values()
        if self.method == "logistic":
            self._refuse(self.given, "to method='logistic', which has nothing to set")
        self._check_combinations()
        if not self.closed_form and n_columns > _MAX_LOGISTIC_COLUMNS:
            raise ValueError(
                f"The default method takes at most {_MAX_LOGISTIC_COLUMNS} columns, "
                f"not {n_columns}. Reduce them, by PCA say, or set "
                "method='closed-form'."
            )
        if type_two:
            self._check_type_two(n_columns)
        else:
            reason = "with target_sample (Types I and 1.5), where the dimension cancels"
            self._refuse(["intrinsic_dim"], reason)

    def _check_type_two(self, n_columns: int) -> None:
        here = "with target_values (Type II)"
        needs_q = ["loss"] if self.loss == "rkhs" else ["target_t", "gamma"]
        self._refuse(needs_q, f"{here}, as it needs a sample from q")
        if self.criterion in TEST_FAMILIES:
            self._refuse(["criterion"], f"{here}, as the score J needs a sample from q")
        if self.kernel not in RADIAL_KERNELS:
            reason = f"{here}, which needs a Gaussian or exponential kernel"
            self._refuse(["kernel"], reason)
        if (self.intrinsic_dim or 0) > n_columns:
            raise ValueError(
                f"intrinsic_dim={self.intrinsic_dim} exceeds the {n_columns} columns; "
                "lower it."
            )

    def _check_values(self) -> None:
        for name, choices in _CHOICES.items():
            check_choice(name, getattr(self, name), choices)
        check_flag("standardize", self.standardize)
        check_flag("clip", self.clip)
        for name in ("t", "lam", "rkhs_t", "target_t"):
            check_positive(name, getattr(self, name))
        for name in _COUNTS:
            check_positive(name, getattr(self, name), whole=True)
        if not (isinstance(self.rank, str) and self.rank == "exact"):
            check_positive("rank, unless 'exact',", self.rank, whole=True)
        if not (isinstance(self.epsilon, Real) and self.epsilon == 0):
            check_positive("epsilon, unless 0,", self.epsilon)
        gamma = 1 if self.gamma is None else self.gamma
        if not (isinstance(gamma, Real) and 0 <= gamma <= 1):
            raise ValueError(
                "gamma must be a number from 0, for L2(q), to 1, for L2(p); "
                f"got {gamma!r}."
            )

    def _check_combinations(self) -> None:
        own = LEVEL_OPTION[self.regularization]
        others = [name for name in LEVEL_OPTION.values() if name != own]
        self._refuse(others, f"with regularization={self.regularization!r}")
        if self.regularization == "cutoff":
            self._refuse(
                ["rkhs_kernel", "rkhs_t", "loss", "gamma"],
                "to cut-off, which has one kernel and L2(p) loss",
            )
        if self.regularization == "early-stopping" and self.loss in ABSOLUTE_LOSSES:
            self._refuse(["loss"], "to early stopping, which needs a squared loss")
        if self.loss != "epsilon-insensitive":
            self._refuse(["epsilon"], "unless loss='epsilon-insensitive'")
        if self.loss == "rkhs":
            self._refuse(["gamma", "target_t"], "with loss='rkhs'")
        if "polynomial" not in (self.kernel, self.rkhs_kernel):
            self._refuse(["degree"], "without a polynomial kernel")
        if not self.uses_t:
            self._refuse(["t"], "as no kernel here takes its width from it")
        if (self.rkhs_kernel or self.kernel) not in RADIAL_KERNELS:
            self._refuse(["rkhs_t"], "to an RKHS kernel that has no width")
        if self.kernel not in RADIAL_KERNELS:
            self._refuse(["target_t"], "to a kernel that has no width")
        if not self.needs_tuning:
            self._refuse(["criterion", "tuning"], "when nothing is left to choose")
        if self.criterion not in TEST_FAMILIES or self.criterion == "coordinate":
            reason = "unless criterion names a family of random test functions"
            self._refuse(["n_test_functions"], reason)

    def _refuse(self, names: list[str], reason: str) -> None:
        for name in names:
            if name in self.given:
                raise ValueError(
                    f"{name}={getattr(self, name)!r} does not apply {reason}. "
                    f"Leave {name} unset."
                )


def check_choice(name: str, value: Any, choices: tuple[str | None, ...]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{name}={value!r} is unknown; choose from {choices}.")


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}.")


def check_positive(name: str, value: Any, whole: bool = False) -> None:
    """Accept None, or a positive and finite number."""
    if value is None:
        return
    if isinstance(value, bool) or not isinstance(value, Integral if whole else Real):
        kind = "an integer" if whole else "a number"
        raise TypeError(f"{name} must be {kind} or None; got {value!r}.")
    if not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be positive and finite; got {value!r}.")
