"""What is asked of each result: two quantities of each kind, and log Z."""

from dataclasses import dataclass

import numpy as np

KINDS = ("mean", "quantile", "tail", "quadratic", "rough", "log Z")
WAVE_EDGES = np.arange(-5, 5, 1.0)  # of a square wave, in standard deviations


@dataclass(frozen=True, eq=False)
class Questions:
    problem: object
    columns: np.ndarray  # (6,) of the two means, two tails and two rough integrands
    levels: np.ndarray  # (2,) of the first column's quantiles
    tails: np.ndarray  # (2,) where the lower and the upper tail begin
    direction: np.ndarray  # (d,) of a square
    phases: np.ndarray  # (2,) of a half-space and a wave

    @classmethod
    def about(cls, problem, rng):
        d = len(problem.bounds)
        columns = rng.integers(d, size=6)
        lower, upper = 10 ** rng.uniform(-2.5, -1, 2)
        return cls(
            problem,
            columns,
            levels=np.array([rng.choice([0.025, 0.16]), rng.choice([0.5, 0.95])]),
            tails=np.array(
                [
                    problem.target.quantile(columns[2], lower),
                    problem.target.quantile(columns[3], 1 - upper),
                ]
            ),
            direction=rng.standard_normal(d) / np.sqrt(d),
            phases=rng.uniform(-0.5, 0.5, 2),
        )

    def answers(self, result):
        """Yields (kind, error, standard error, whether the 95% interval holds)."""
        target = self.problem.target
        y = target.unmixed(result.draws.values)
        means = target.mixing @ target.moments[0]
        quantiles = [target.quantile(0, level) for level in self.levels]
        picked = self.columns[:2]
        asked = [
            ("mean", result.expect(result.draws.values[:, picked]), means[picked]),
            ("tail", *self._tails(result, y)),
            ("quadratic", *self._quadratics(result, y)),
            ("rough", *self._rough(result, y)),
            ("log Z", result.log_evidence, self.problem.log_z),
        ]
        for kind, estimate, truth in asked:
            yield from judged(kind, estimate, truth)
        truth = np.multiply(quantiles, target.mixing[0, 0])[:, None]
        yield from judged("quantile", result.quantile(self.levels), truth, np.s_[:, 0])

    def _tails(self, result, y):
        low, high = self.columns[2:4]
        cdf = self.problem.target.cdf
        events = np.column_stack(
            [y[:, low] < self.tails[0], y[:, high] > self.tails[1]]
        )
        truth = [cdf(low, self.tails[0]), 1 - cdf(high, self.tails[1])]
        return result.expect(events), truth

    def _quadratics(self, result, y):
        """The squared distance from the mean, and the square along one direction."""
        mean, covariance = self.problem.target.moments
        sd = np.sqrt(np.diag(covariance))
        standard = (y - mean) / sd
        squares = [np.sum(standard**2, axis=1), (standard @ self.direction) ** 2]
        along = self.direction / sd
        truth = [len(sd), along @ covariance @ along]
        return result.expect(np.column_stack(squares)), truth

    def _rough(self, result, y):
        mean, covariance = self.problem.target.moments
        values = []
        truth = []
        for column, phase, edges in zip(
            self.columns[4:], self.phases, (np.zeros(1), WAVE_EDGES), strict=True
        ):
            edges = mean[column] + (edges + phase) * np.sqrt(covariance[column, column])
            values.append(np.searchsorted(edges, y[:, column]) % 2)
            cumulative = np.r_[0, self.problem.target.cdf(column, edges), 1]
            truth.append(np.diff(cumulative)[1::2].sum())
        return result.expect(np.column_stack(values)), truth


def judged(kind, estimate, truth, part=...):
    low, high = estimate.interval(0.95)
    columns = estimate.value - truth, estimate.stderr, (low <= truth) & (truth <= high)
    for row in zip(*(np.ravel(np.asarray(c)[part]) for c in columns), strict=True):
        yield kind, *row
