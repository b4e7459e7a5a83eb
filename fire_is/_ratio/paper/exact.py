"""The paper's formulas, from the full kernel matrices: sections 3.3 to 3.5.

With n rows x from p and m rows x' from q, the ratio is f = Σ v[i] k_H(x[i], ·), and

    K_pp = k(x, x) / n      K_qp = k(x', x) / n      K_H = k_H(x, x)

b is the equation's right side at x, which is all that tells the three types apart.
"""

import numpy as np

from fire_is._numerics.arrays import Array, row_blocks
from fire_is._numerics.kernels import KernelExpansion
from fire_is._numerics.linear import descending_eigh
from fire_is._numerics.low_rank import principal_basis
from fire_is._ratio.paper.absolute_loss import AbsoluteLossPath, absolute_loss_path
from fire_is._ratio.paper.equation import FredholmEquation
from fire_is._ratio.paper.filters import filter_factors, split_filter
from fire_is._ratio.samples import BLOCK_ROWS, Samples

# Under this share of K_H's largest, an eigenvalue is rounding error.
_SMALLEST_EIGENVALUE = 1e-14


def solve_exact(
    equation: FredholmEquation, samples: Samples, level: float
) -> KernelExpansion:
    """Return f, for a squared loss."""
    if equation.diagonalises_with_kernel:
        v = _solve_with_one_kernel(equation, samples, level)
    else:
        v = _solve_general(equation, samples, level)
    return KernelExpansion(equation.rkhs_kernel, samples.p, v)


def right_side(equation: FredholmEquation, samples: Samples, x: Array) -> Array:
    """Return K_q 1 (Type I), K'_q 1 (Type 1.5) or q (Type II) at the rows `x`.

    Type II knows q at the rows from p alone, so `x` must then be those.
    """
    if samples.values is not None:
        return samples.values * equation.value_factor
    assert samples.q is not None
    m = len(samples.q)
    shares = np.full(m, equation.target_factor / m)
    return equation.target_kernel.apply(x, samples.q, shares)


def _solve_with_one_kernel(
    equation: FredholmEquation, samples: Samples, level: float
) -> Array:
    """Return v when k_H is k, so that K_H = n K_pp.

    With K_pp = Q Λ Qᵀ and φ the filter,

    v = Q φ(Λ³) Λ Qᵀ b / n      for L2(p): the end of section 3.3, Eq. 20 and 21
    v = Q φ(Λ²) Qᵀ b / n        for the RKHS loss: Eq. 15
    """
    n = len(samples.p)
    k_pp = equation.kernel(samples.p, samples.p) / n
    count = int(level) if equation.regularization == "cutoff" else None
    values, vectors = descending_eigh(k_pp, count)
    projections = right_side(equation, samples, samples.p) @ vectors
    if equation.loss == "rkhs":
        spectrum = values**2
    else:
        spectrum = values**3
        projections = values * projections
    factors = filter_factors(equation.regularization, spectrum, np.array([level]))
    return vectors @ (factors[:, 0] * projections) / n


def _solve_general(equation: FredholmEquation, samples: Samples, level: float) -> Array:
    """Return v = φ(M K_H) c.

    For Tikhonov's φ, that is (M K_H + λI)⁻¹ c: Eq. 12, 15 and 17.

    Section 3.3.1 prints nλ there, but its own objective gives λ.
    """
    curvature, slope = _quadratic_loss(equation, samples)
    # M K_H is not symmetric, but with K_H = R Rᵀ it has the spectrum of Rᵀ M R.
    values, vectors = descending_eigh(equation.rkhs_kernel(samples.p, samples.p))
    root = vectors * np.sqrt(values)
    curved_root = curvature @ root
    spectrum, rotation = descending_eigh(root.T @ curved_root)
    # φ(M K_H) = φ(0) + M R ψ(Rᵀ M R) Rᵀ, which needs no inverse of the singular K_H.
    at_zero, psi = split_filter(equation.regularization, spectrum, level)
    projections = slope @ root @ rotation
    return at_zero * slope + curved_root @ (rotation @ (psi * projections))


def _quadratic_loss(
    equation: FredholmEquation, samples: Samples
) -> tuple[Array, Array]:
    """Return M (n, n) and c (n,) of the loss fᵀ M f − 2 cᵀ f, for f at the rows from p.

    The RKHS loss (Eq. 14) has M = K_pp / n and c = b / n. With b' the right side at
    the rows from q, the squared loss (Eq. 11, 13 and 16) has

        M = γ K_pp² / n + (1 − γ) K_qpᵀ K_qp / m
        c = γ K_pp b / n + (1 − γ) K_qpᵀ b' / m
    """
    n = len(samples.p)
    if equation.loss == "rkhs":
        k_pp = equation.kernel(samples.p, samples.p) / n
        return k_pp / n, right_side(equation, samples, samples.p) / n
    curvature = np.zeros((n, n))
    slope = np.zeros(n)
    for x, share in equation.loss_shares(samples):
        b = right_side(equation, samples, x)
        for rows in row_blocks(len(x), BLOCK_ROWS):
            operator = equation.kernel(x[rows], samples.p) / n
            curvature += share / len(x) * (operator.T @ operator)
            slope += share / len(x) * (b[rows] @ operator)
    return curvature, slope


def exact_absolute_loss_path(
    equation: FredholmEquation, samples: Samples, rows: Samples
) -> AbsoluteLossPath:
    """Set up an absolute loss, for f in the span of k_H at all the rows from p.

    The loss is taken at `rows`.
    """
    basis = principal_basis(equation.rkhs_kernel, samples.p, _SMALLEST_EIGENVALUE)
    features = basis(samples.p)
    operator = KernelExpansion(equation.kernel, samples.p, features / len(features))

    def sides(x: Array) -> tuple[Array, Array]:
        return operator(x), right_side(equation, samples, x)

    return absolute_loss_path(equation, rows, basis, sides)
