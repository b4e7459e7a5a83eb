"""The problems of `exact.py` in a low-rank basis, for tuning and for large samples.

Each kernel becomes a product of Nyström features, k(x, y) ≈ z(x)·z(y). Write z, h and
z' for those of k, k_H and k'. Then f = h·w with ‖f‖_H = |w|, and K_p f = z·(A w) with
A = mean_p z hᵀ. So the samples enter only through these sums over their rows:

    p_rows, q_rows        Σ 1
    p_gram, q_gram        Σ z zᵀ
    p_target, q_target    Σ z z'ᵀ
    operator              Σ z hᵀ over the rows from p
    values                Σ q z over the rows from p, in Type II
    embedding             Σ z' over the rows from q
"""

from dataclasses import dataclass, replace

import numpy as np

from fire_is._numerics.arrays import Array, row_blocks
from fire_is._numerics.kernels import KernelExpansion
from fire_is._numerics.linear import descending_eigh
from fire_is._numerics.low_rank import nystrom_basis
from fire_is._ratio.paper.absolute_loss import AbsoluteLossPath, absolute_loss_path
from fire_is._ratio.paper.equation import FredholmEquation
from fire_is._ratio.paper.filters import filter_factors
from fire_is._ratio.samples import BLOCK_ROWS, Samples

Sums = dict[str, Array]


@dataclass(frozen=True)
class Path:
    """The solution for every level of regularisation, from one decomposition."""

    regularization: str
    # This is the (r,) spectrum of the normal equations Aᵀ W A w = Aᵀ g.
    spectrum: Array
    basis: KernelExpansion  # This is the function that each eigenvector stands for.
    projections: Array  # This is Aᵀ g on each eigenvector, in shape (r,).

    def ratios(self, levels: Array) -> KernelExpansion:
        """Return f, with a column for each level."""
        factors = filter_factors(self.regularization, self.spectrum, levels)
        return self.basis.combined(factors * self.projections[:, None])


class ReducedProblem:
    """The equation with each of its kernels replaced by Nyström features."""

    def __init__(
        self,
        equation: FredholmEquation,
        samples: Samples,
        rank: int,
        rng: np.random.Generator,
    ) -> None:
        self.equation = equation
        pooled = samples.pooled
        kernels = dict.fromkeys(
            [equation.kernel, equation.rkhs_kernel, equation.target_kernel]
        )
        self.bases = {
            kernel: nystrom_basis(kernel, pooled, rank, rng) for kernel in kernels
        }

    def sums(self, samples: Samples) -> Sums:
        """Return all that `path` needs.

        They add over rows, so all folds cost one pass.
        """
        total: Sums = {}
        for side, x in (("p", samples.p), ("q", samples.q)):
            if x is None:
                continue
            for rows in row_blocks(len(x), BLOCK_ROWS):
                values = None if samples.values is None else samples.values[rows]
                for name, term in self._block_sums(side, x[rows], values).items():
                    total[name] = total.get(name, 0.0) + term
        return total

    def path(self, sums: Sums) -> Path:
        """Return the solution at any level, for a squared loss."""
        equation = self.equation
        metric, target = self._loss(sums)
        operator = sums["operator"] / sums["p_rows"]
        if equation.diagonalises_with_kernel:
            # A is symmetric, and W is A or the identity.
            values, vectors = descending_eigh(operator)
            spectrum = values ** (2 if equation.loss == "rkhs" else 3)
            projections = values * (target @ vectors)
        else:
            spectrum, vectors = descending_eigh(operator.T @ metric @ operator)
            projections = target @ operator @ vectors
        basis = self.bases[equation.rkhs_kernel].combined(vectors)
        return Path(equation.regularization, spectrum, basis, projections)

    def solve(self, samples: Samples, level: float) -> KernelExpansion:
        solutions = self.path(self.sums(samples)).ratios(np.array([level]))
        return replace(solutions, coefficients=solutions.coefficients[:, 0])

    def absolute_loss_path(self, sums: Sums, rows: Samples) -> AbsoluteLossPath:
        """Set up an absolute loss, with its two sides from `sums`, taken at `rows`."""
        equation = self.equation
        operator = sums["operator"] / sums["p_rows"]

        def sides(x: Array) -> tuple[Array, Array]:
            left = self.bases[equation.kernel](x) @ operator
            if rows.values is not None:
                return left, rows.values * equation.value_factor
            return left, self.bases[equation.target_kernel](x) @ self._embedding(sums)

        basis = self.bases[equation.rkhs_kernel]
        return absolute_loss_path(equation, rows, basis, sides)

    def _embedding(self, sums: Sums) -> Array:
        """Return the coordinates of K'_q 1 in the features of k'."""
        return sums["embedding"] * self.equation.target_factor / sums["q_rows"]

    def _block_sums(self, side: str, x: Array, values: Array | None) -> Sums:
        """Return the sums for some rows `x` of one sample, whose `side` is "p"
        or "q".
        """
        equation = self.equation
        sums = {f"{side}_rows": np.array(float(len(x)))}
        if side == "q":
            basis = self.bases[equation.target_kernel]
            kernel_sums = basis.kernel(x, basis.centres).sum(axis=0)
            sums["embedding"] = kernel_sums @ basis.coefficients
            if equation.gamma == 1:  # No loss is taken at these rows.
                return sums
        features = {kernel: basis(x) for kernel, basis in self.bases.items()}
        own = features[equation.kernel]
        products = {kernel: own.T @ other for kernel, other in features.items()}
        sums[f"{side}_gram"] = products[equation.kernel]
        sums[f"{side}_target"] = products[equation.target_kernel]
        if side == "p":
            sums["operator"] = products[equation.rkhs_kernel]
        if values is not None:
            sums["values"] = values @ own
        return sums

    def _loss(self, sums: Sums) -> tuple[Array, Array]:
        """Return W and g of the loss uᵀ W u − 2 gᵀ u, where u = A w stands for
        K_p f.
        """
        equation = self.equation
        if "values" in sums:
            n = sums["p_rows"]
            return sums["p_gram"] / n, sums["values"] * equation.value_factor / n
        embedding = self._embedding(sums)
        if equation.loss == "rkhs":
            return np.eye(len(embedding)), embedding

        def mixed(name: str) -> Array:
            under_p = equation.gamma * sums[f"p_{name}"] / sums["p_rows"]
            if equation.gamma == 1:
                return under_p
            return under_p + (1 - equation.gamma) * sums[f"q_{name}"] / sums["q_rows"]

        return mixed("gram"), mixed("target") @ embedding
