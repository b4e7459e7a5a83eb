"""The result of `sweep`: a weighted sample for each case."""

from collections.abc import Iterator, Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from fire_is._inputs.angles import turns_of
from fire_is._inputs.draws import name_list
from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.circle import about, centred
from fire_is._outputs.arviz import cases_to_arviz
from fire_is._outputs.notation import with_error
from fire_is._results.derived import named_quantities
from fire_is._results.diagnostics import warn_if_unreliable
from fire_is._results.mixed_cases import mixture_of
from fire_is._results.sample import WeightedSample
from fire_is._results.shared_points import error_of_shifts, share_points
from fire_is._results.sweep_file import write_sweep

if TYPE_CHECKING:
    import pandas

PRINTED_CASES, PRINTED_PARAMETERS = 20, 3  # These fit on a screen.
EXPLAINED_CASES = 3  # A message gives the reasons of so many, and names the others.


class Sweep(Mapping[Any, WeightedSample]):
    """The posteriors of a family of cases, by label and in the order given.

    Get one from `sweep` or `load`. Each case is a `WeightedSample`, which has its own
    verdict and evidence.

    Examples
    --------
    >>> import numpy as np, fire_is
    >>> draws = np.random.default_rng(0).normal(size=(2000, 1))
    >>> targets = [lambda x: -0.5 * x[0] ** 2, lambda x: -0.5 * (x[0] - 2) ** 2]
    >>> result = fire_is.sweep(draws, targets, rng=0)
    >>> result.summary()["shift"].round(1).tolist()
    [0.0, 2.0]
    >>> result.pooled().mean().value.round(1)
    array([1.])
    """

    def __init__(self, results: Mapping[Any, WeightedSample], evaluations: int) -> None:
        self._results, self._evaluations = dict(results), int(evaluations)

    @property
    def evaluations(self) -> int:
        """The number of points at which the targets were evaluated, in all."""
        return self._evaluations

    def __getitem__(self, label: Any) -> WeightedSample:
        if label not in self._results:
            raise KeyError(f"No case is {label!r}. Choose from: {_listed(self)}.")
        return self._results[label]

    def __contains__(self, label: object) -> bool:
        return label in self._results

    def __iter__(self) -> Iterator[Any]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def summary(self, derived: Any = None) -> "pandas.DataFrame":
        """Return the cases' summaries as one table, indexed by (case, parameter).

        `derived` is as for `WeightedSample.summary`. There are three more columns.
        `shift` is the mean less that of the first case, `shift_stderr` is its Monte
        Carlo error, and `reliable` is the verdict on the case.
        """
        import pandas

        tables = [pandas.DataFrame(own.summary(derived)) for own in self.values()]
        first, origin = tables[0][["mean", "mean_stderr"]], next(iter(self.values()))
        for table, result in zip(tables, self.values(), strict=True):
            mean, stderr = first.reindex(table.index).to_numpy().T
            shift = table["mean"].to_numpy() - mean
            table["shift"] = _round_the_circle(shift, list(table.index), result)
            is_other = table is not tables[0]
            table["shift_stderr"] = np.hypot(table["mean_stderr"], stderr) * is_other
            if share_points(result, origin):
                h = _summarised_values(origin, mean, derived)
                table["shift_stderr"] = error_of_shifts(result, origin, h)
            table["reliable"] = result.diagnostics.reliable
        whole = pandas.concat(tables)
        labels = pandas.Index(list(self), tupleize_cols=False)
        names = whole.index.unique()
        # With levels in the order given, pandas finds a case without sorting.
        codes = [
            np.repeat(np.arange(len(self)), list(map(len, tables))),
            names.get_indexer(whole.index),
        ]
        levels = [labels, names]
        whole.index = pandas.MultiIndex(levels, codes, names=["case", "parameter"])
        return whole

    def pooled(self) -> WeightedSample:
        """Return the cases mixed in equal shares, as for multiple imputation.

        It is unreliable if any case is. Its errors are those of the sampling, and leave
        out the variation from one set of imputations to another.
        """
        reasons = self._reasons("reasons")
        return mixture_of(list(self.values()), reasons, self.evaluations)

    def to_arviz(self, *, rng: Any = None) -> Any:
        """Return an ArviZ object whose posterior has a further dimension, "case".

        Each case is resampled to equal weights.
        """
        cases = {label: (own.draws, own.weights) for label, own in self.items()}
        reliable = [own.diagnostics.reliable for own in self.values()]
        return cases_to_arviz(cases, reliable, rng)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one netCDF file, atomically, which `load` opens."""
        write_sweep(path, self, self.evaluations)

    def __repr__(self) -> str:
        heading, rows, notes = self._overview()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
            for label, *cells in rows
        ]
        return "\n".join([heading, *lines, *notes])

    def _repr_html_(self) -> str:
        from html import escape

        heading, rows, notes = self._overview()
        body = "".join(
            f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in row)}</tr>"
            for row, tag in zip(rows, ["th", *["td"] * len(rows)], strict=False)
        )
        after = "".join(f"<p>{escape(note)}</p>" for note in notes)
        return f"<div><p>{escape(heading)}</p><table>{body}</table>{after}</div>"

    def _overview(self) -> tuple[str, list[list[str]], list[str]]:
        """Return a heading, the cells of a short table, and the notes beneath it."""
        names, labels = self._most_moved()[:PRINTED_PARAMETERS], list(self)
        flagged = [label for label in labels if not self[label].diagnostics.reliable]
        shown = list(dict.fromkeys([labels[0], *flagged, *labels]))[:PRINTED_CASES]
        rows = [["case", *names, "log evidence", "verdict"]]
        for label in (label for label in labels if label in shown):
            own = self[label]
            table = own._summary(list(map(own.draws.names.index, names)), {})
            means = map(with_error, table["mean"], table["mean_stderr"])
            evidence = own.log_evidence
            verdict = "reliable" if evidence.reliable else "EVIDENCE unreliable"
            rows.append(
                [
                    str(label),
                    *means,
                    with_error(evidence.value, evidence.stderr),
                    "UNRELIABLE" if label in flagged else verdict,
                ]
            )
        notes = [f"… and {len(self) - len(shown):,} more cases"] * (
            len(self) > len(shown)
        )
        notes.append("(the means that moved most; ± is Monte Carlo error)")
        notes += [f"- {text}" for text in self._reasons("reasons")]
        notes += [f"- {text}" for text in self._reasons("evidence_reasons")]
        cases = f"{len(self):,} case{'s' * (len(self) > 1)}"
        return f"Sweep of {cases}, on {self.evaluations:,} evaluations", rows, notes

    def _most_moved(self) -> list[str]:
        """Rank the shared parameters by the largest shift of a reliable case's mean.

        The unit is the standard deviation in the first reliable case.
        """
        results = list(self.values())
        common = set(results[0].draws.names).intersection(
            *(own.draws.names for own in results)
        )
        names = [name for name in results[0].draws.names if name in common]
        sound = [own for own in results if own.diagnostics.reliable] or results
        (origin, sd), largest = _moments(sound[0], names), np.zeros(len(names))
        for own in sound[1:]:
            shift = _round_the_circle(_moments(own, names)[0] - origin, names, own)
            largest = np.maximum(largest, np.abs(shift) / (sd + TINY**0.5))
        return [names[at] for at in np.argsort(-largest, kind="stable")]

    def _reasons(self, kind: str) -> tuple[str, ...]:
        """Say which cases have `Diagnostics` reasons of this kind, and why."""
        found = {
            label: reasons
            for label, own in self.items()
            if (reasons := getattr(own.diagnostics, kind))
        }
        first, rest = list(found)[:EXPLAINED_CASES], list(found)[EXPLAINED_CASES:]
        texts = [f"In the case {label!r}: {' '.join(found[label])}" for label in first]
        return (*texts, *[f"See also the cases {_listed(rest)}."] * bool(rest))

    def _warn_if_unreliable(self) -> None:
        found = [own.diagnostics for own in self.values()]
        count = sum(bool(own.reasons or own.evidence_reasons) for own in found)
        warn_if_unreliable(
            self._reasons("reasons"),
            self._reasons("evidence_reasons"),
            f"In {count:,} of its {len(self):,} cases, this sweep",
        )


def _summarised_values(result: WeightedSample, means: Array, derived: Any) -> Array:
    """Return the (n, k) values behind a summary's `means`, with angles about those."""
    x, turns = result.draws.values.copy(), turns_of(result.draws)
    for at, name in enumerate(result.draws.names):
        if name in turns:
            x[:, at] = about(x[:, at], means[at], turns[name])
    others = named_quantities(derived, result.draws.names).values()
    return np.hstack(
        [x, *(result._values_of(h)[0].reshape(len(x), -1) for h in others)]
    )


def _listed(labels: Any) -> str:
    return name_list(map(repr, labels))


@np.errstate(all="ignore")  # Far points of no weight may overflow.
def _moments(result: WeightedSample, names: list[str]) -> tuple[Array, Array]:
    """Return the means and standard deviations of these parameters, without errors."""
    places = {name: at for at, name in enumerate(result.draws.names)}
    x, weights = result.draws.values[:, [places[n] for n in names]], result.weights
    means, turns = weights @ x, turns_of(result.draws)
    for at, name in enumerate(names):
        if name in turns:
            means[at], x[:, at], _ = centred(x[:, at], weights, turns[name])
    return means, np.linalg.norm(np.sqrt(weights[:, None]) * (x - means), axis=0)


def _round_the_circle(shifts: Array, names: list[str], result: WeightedSample) -> Array:
    """Return the shifts of these parameters, with any angle's taken the short way."""
    turns = turns_of(result.draws)
    return np.array(
        [
            about(shift, 0.0, turns[name]) if name in turns else shift
            for name, shift in zip(names, shifts, strict=True)
        ]
    )
