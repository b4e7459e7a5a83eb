"""The public estimator: its options, and the way from arrays to a method and back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.metadata_routing import UNUSED

from fire_is._inputs.notices import warn
from fire_is._numerics.arrays import Array
from fire_is._ratio.fit_checks import measure_fit
from fire_is._ratio.methods import ratio_at_rows, solve
from fire_is._ratio.options import LEVEL_OPTION, Options, Parameters
from fire_is._ratio.ratio_checks import RATIO_CHECKS
from fire_is._ratio.ratio_fit import RatioFit
from fire_is._ratio.samples import standardized
from fire_is._ratio.sklearn_base import RatioEstimator, read_fit_arguments
from fire_is._trust.verdict import failed_checks


# scikit-learn's own repr and hash must stay.
@dataclass(eq=False, repr=False)
class FIRE(Parameters, RatioEstimator):
    """Estimate the ratio q/p from a sample of p, by solving K_p (q/p) = K_q 1.

    There are two methods, and `method_` says which ran:

    - "logistic", which `FIRE()` runs, is ours and not the paper's. It solves for the
      ratio's logarithm, tunes itself, and is the more accurate.
    - "closed-form" is the estimator of Que and Belkin, https://arxiv.org/abs/1304.5575.
      Select it with `method="closed-form"`. Setting `t`, `lam`, `standardize=False` or
      any option after `method` selects it too.

    Parameters
    ----------
    t : float, optional
        The kernel's variance, in standardised units if `standardize`. Cross-validated
        if None.
    lam : float, optional
        The Tikhonov penalty λ, for kernels that integrate to 1. Cross-validated if
        None.
    standardize : bool, default True
        Centre and scale the columns for the kernel. Predictions are in the caller's
        units either way.
    clip : bool, default True
        Predict 0 in place of negative values.
    rng : int or numpy.random.Generator, optional
        Seeds folds, bases and test functions. None is a fixed seed, so a fit repeats.
    method : {"auto", "closed-form", "logistic"}
        "auto" is "logistic" unless an option of the closed form is set.
    kernel, rkhs_kernel : {"gaussian", "exponential", "polynomial", "linear"}
        The operator's kernel, and that of the space the ratio lies in (by default the
        same).
    rkhs_t : float, optional
        The RKHS kernel's variance; `t` by default.
    target_t : float, optional
        The variance of a second kernel, for the sample from q. This is Type 1.5.
    degree : int, optional
        Of the polynomial kernel (1 + x·y)^degree; 3 by default.
    intrinsic_dim : int, optional
        For Type II, the dimension of the manifold that the rows lie on.
    loss : {"l2", "rkhs", "l1", "epsilon-insensitive"}
        The measure of the equation's residual r: the mean of r², its squared RKHS norm,
        the mean of |r|, or that of max(|r| − ε, 0). The last two are solved by
        iteration, and take only Tikhonov's regularisation.
    gamma : float, optional
        Those means are γ mean_p + (1 − γ) mean_q; γ is 1 by default.
    epsilon : float, optional
        ε. The residual is a density, in standardised units if `standardize`. By
        default ε is 1% of the mean size of the equation's right side.
    regularization : {"tikhonov", "cutoff", "early-stopping"}
        Its strength is `lam`, `n_components` or `n_iter`.
    n_components, n_iter : int, optional
        The eigenpairs kept by cut-off; the gradient steps before stopping.
        Cross-validated if None.
    criterion : str, optional
        What cross-validation minimises: "l2", the L2(p) error, which is the default; or
        the paper's score J with "linear", "half-space", "kernel", "kernel-indicator" or
        "coordinate" test functions.
    n_test_functions : int, optional
        For J; 200 by default.
    tuning : {"adaptive", "paper"}
        The grids of `t` and `lam`, and the folds: ours, which adapt to the samples, or
        those of the paper's experiments.
    rank : int or "exact", optional
        The size of a low-rank basis. By default the solution is exact up to 3,000 rows;
        "exact" allows 10,000.

    Attributes
    ----------
    method_ : str
        "closed-form" for the paper's estimator, with any loss; "logistic" for ours.
    t_, lam_, n_components_, n_iter_, epsilon_, rank_ : number or None
        What the closed form used; None where it does not apply.
    scores_ : dict of arrays, or None
        Columns for a DataFrame: each candidate's cross-validated score, or each
        logistic model's share and kernels.
    clipped_mass_ : float
        The negative share of Σ|f| over the sample from p, which `clip` removes.
    n_features_in_, feature_names_in_
        The number of columns, and their names if `x` had any.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> x_p, x_q = rng.normal(0, 2, 2000), rng.normal(0, 1, 2000)
    >>> ratio = FIRE().fit(x_p, target_sample=x_q)
    >>> ratio.method_, ratio.predict([0.0]).round()
    ('logistic', array([2.]))
    >>> ratio = FIRE(t=0.3, lam=1e-5).fit(x_p[:500], target_sample=x_q)
    >>> ratio.method_, ratio.predict([0.0]).round()
    ('closed-form', array([2.]))

    With values of q, the ratio's mean is the integral of q, here √(2π):

    >>> ratio = FIRE().fit(x_p, target_values=np.exp(-(x_p**2) / 2))
    >>> print(ratio.predict(x_p).mean().round(1))
    2.5
    """

    # With scikit-learn's metadata routing, q reaches `fit` without being asked for.
    __metadata_request__fit: ClassVar[dict] = {
        "x": UNUSED,
        "target_sample": True,
        "target_values": True,
    }

    def fit(
        self,
        x: ArrayLike,
        y: Any = None,
        *,
        target_sample: ArrayLike | None = None,
        target_values: ArrayLike | Callable[[Array], ArrayLike] | None = None,
    ) -> Self:
        """Fit to a sample from p, and exactly one description of q.

        A doubtful fit gives a `UserWarning`.

        Parameters
        ----------
        x : array of shape (n,) or (n, d), or Draws
            The sample from p. Keep a Markov chain's rows in order, so that their
            dependence can be seen. If the rows carry weights, p is the weighted
            distribution.
        y : ignored
            Present so that a `Pipeline` can call this. If its earlier steps transform
            the columns, give it `transform_input=["target_sample"]`.
        target_sample : array of shape (m,) or (m, d), or Draws, optional
            A sample from q (Types I and 1.5), which may carry weights too.
        target_values : array of shape (n,), or callable, optional
            q itself, of any sign and scale, at the rows of `x` (Type II). A callable
            gets all the rows at once. Values with labels are matched to the labels of
            `x`, if it has any.

        Returns
        -------
        FIRE
            This estimator.
        """
        given = read_fit_arguments(self, x, y, target_sample, target_values)
        options = Options.of(self)
        options.check(type_two=given.q is None, n_columns=given.p.shape[1])
        samples, scaling = standardized(given, self.standardize, self.intrinsic_dim)
        rng = np.random.default_rng(0 if self.rng is None else self.rng)

        solution = solve(options, samples, rng)
        fitted = ratio_at_rows(solution, samples)

        self._ratio = solution.ratio
        self._scaling = scaling
        self._unit = samples.unit
        self._remember_columns(x, samples.p)
        self._describe(options, solution, fitted)
        found = measure_fit(options, samples, solution, fitted, rng)
        for reason in failed_checks(RATIO_CHECKS, found).values():
            warn(reason)
        return self

    def predict(self, x: ArrayLike) -> Array:
        """Return the estimate of q/p.

        Parameters
        ----------
        x : array of shape (k,) or (k, d)
            Any points.

        Returns
        -------
        ndarray of shape (k,)
        """
        rows = self._rows_to_predict_at(x)
        if not len(rows):
            return np.empty(0)
        ratio = self._unit * self._ratio(self._scaling(rows))
        return np.maximum(ratio, 0.0) if self.clip else ratio

    def _describe(self, options: Options, solution: RatioFit, fitted: Array) -> None:
        """Set the public attributes. `fitted` is the ratio at the rows from p."""
        self.method_ = "closed-form" if options.closed_form else "logistic"
        self.t_ = solution.t
        strength: dict[str, Any] = {LEVEL_OPTION[self.regularization]: solution.level}
        self.lam_ = strength.get("lam")
        self.n_components_ = strength.get("n_components")
        self.n_iter_ = strength.get("n_iter")
        self.epsilon_ = solution.epsilon
        self.rank_ = solution.rank
        self.scores_ = solution.scores
        mass = np.abs(fitted).sum()
        self.clipped_mass_ = float(np.maximum(-fitted, 0).sum() / mass) if mass else 0.0
