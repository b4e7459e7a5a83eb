"""The regularised Fredholm equation (section 3.2), restated for kernels that peak at 1.

The paper's kernels integrate to 1, which takes a factor such as (2πt)^(−d/2). In many
dimensions that leaves floating-point range, so the solvers never see it: it is moved
into λ, ε and the right side. λ in these terms is called a *level*.
"""

from dataclasses import dataclass

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._numerics.kernels import Kernel
from fire_is._ratio.options import ABSOLUTE_LOSSES, Options
from fire_is._ratio.samples import Samples

_DEFAULT_DEGREE = 3  # This is the default of scikit-learn's polynomial kernel.
_LARGEST_EXPONENT = 600.0  # exp overflows at 709, and the rest is room for sums.


@dataclass(frozen=True)
class FredholmEquation:
    """K_p f = K_q 1 (Type I, Eq. 6), K'_q 1 (Type 1.5, Eq. 4) or q (Type II, Eq. 7)."""

    kernel: Kernel  # This is k, of the operator K_p.
    rkhs_kernel: Kernel  # This is k_H, of the space H that f lies in.
    target_kernel: Kernel  # This is k', for the sample from q; it is k but in Type 1.5.
    dim: int  # This is the dimension of the space that the kernels integrate over.
    loss: str
    gamma: float  # This is the share of the loss that is taken under p.
    epsilon: float | None  # This is in the caller's units.
    regularization: str
    unit: float  # This is `Samples.unit`.

    @classmethod
    def from_options(
        cls, options: Options, t: float | None, samples: Samples
    ) -> "FredholmEquation":
        """Set up the equation.

        `t` is the width that was given or is on trial, or None if no kernel has one.
        """
        degree = options.degree or _DEFAULT_DEGREE
        t = t or 1.0
        rkhs_name = options.rkhs_kernel or options.kernel
        return cls(
            kernel=Kernel(options.kernel, t, degree),
            rkhs_kernel=Kernel(rkhs_name, options.rkhs_t or t, degree),
            target_kernel=Kernel(options.kernel, options.target_t or t, degree),
            dim=options.intrinsic_dim or samples.p.shape[1],
            loss=options.loss,
            gamma=1.0 if options.gamma is None else options.gamma,
            epsilon=0.0 if options.loss == "l1" else options.epsilon,
            regularization=options.regularization,
            unit=samples.unit,
        )

    @property
    def has_absolute_loss(self) -> bool:
        return self.loss in ABSOLUTE_LOSSES

    @property
    def diagonalises_with_kernel(self) -> bool:
        """Return whether K_pp's own eigenvectors solve it, which is faster and more
        exact.
        """
        return self.kernel == self.rkhs_kernel and self.gamma == 1

    def loss_shares(self, samples: Samples) -> list[tuple[Array, float]]:
        """Return the rows that the loss averages over, and their shares in it:
        Eq. 13.
        """
        shares = [(samples.p, self.gamma), (samples.q, 1 - self.gamma)]
        return [(x, share) for x, share in shares if x is not None and share > 0]

    # The right side, for a kernel that peaks at 1.

    @property
    def value_factor(self) -> float:
        """Return what to multiply values of q by.

        Scores square it, so that must fit too.
        """
        square = self._exp(-2 * self._log_peak, "Type II needs fewer dimensions.")
        return square**0.5

    @property
    def target_factor(self) -> float:
        """Return what to multiply means of k' over the sample from q by."""
        log_ratio = self.target_kernel.log_normaliser(self.dim) - self._log_peak
        return self._exp(log_ratio, "Bring target_t closer to t.")

    # From the caller's λ and ε to the solvers', and back.

    def level_from(self, option: float) -> float:
        """Return the level for the caller's `lam`, `n_components` or `n_iter`."""
        if self.regularization != "tikhonov":
            return option
        remedy = "Leave lam unset, to have it set from the spectrum."
        return self._exp(np.log(option) - self._log_lam_unit, remedy)

    def option_from(self, level: Array) -> Array:
        """Return the caller's option for a level, undoing `level_from`."""
        if self.regularization != "tikhonov":
            return level.astype(int)
        with np.errstate(over="ignore", under="ignore"):
            return np.exp(np.log(level) + self._log_lam_unit)

    @property
    def scaled_epsilon(self) -> float | None:
        if not self.epsilon:
            return self.epsilon
        exponent = np.log(self.epsilon) - self._log_residual_unit
        return float(np.exp(min(exponent, _LARGEST_EXPONENT)))

    def epsilon_from(self, scaled_epsilon: float) -> float:
        """Return ε in the caller's units, undoing `scaled_epsilon`."""
        with np.errstate(over="ignore", under="ignore", divide="ignore"):
            return float(np.exp(np.log(scaled_epsilon) + self._log_residual_unit))

    @property
    def _log_peak(self) -> float:
        """Return the log of the peak of the paper's kernel k."""
        return self.kernel.log_normaliser(self.dim)

    @property
    def _log_residual_unit(self) -> float:
        return self._log_peak + np.log(self.unit)

    @property
    def _log_lam_unit(self) -> float:
        """Return the loss's unit over the penalty's, which is unit² / (the peak of
        k_H).
        """
        log_rkhs_peak = self.rkhs_kernel.log_normaliser(self.dim)
        if self.has_absolute_loss:
            return self._log_peak + log_rkhs_peak - np.log(self.unit)
        power = 1 if self.loss == "rkhs" else 2
        return power * self._log_peak + log_rkhs_peak

    def _exp(self, exponent: float, remedy: str) -> float:
        if abs(exponent) > _LARGEST_EXPONENT:
            raise ValueError(
                f"With t={self.kernel.t:.3g} in {self.dim} dimensions, the kernel's "
                f"normaliser is out of floating-point range. {remedy}"
            )
        return float(np.exp(exponent))
