"""A result's summary as a table."""

from collections.abc import Iterator

import pandas

from fire_is._numerics.arrays import Array
from fire_is._outputs.by_variable import first_elements, left_out
from fire_is._outputs.notation import beside_spread, with_error

LEVELS = {"2.5%": 0.025, "50%": 0.5, "97.5%": 0.975}
MOST_PRINTED = 200  # rows; a few screens
TITLES = ("parameter", "mean", "sd", *LEVELS)
KEY = "(± is Monte Carlo error; sd and the quantiles give the posterior's width)"


class Summary(pandas.DataFrame):
    """Prints whole where pandas would put "..."; or, if it is very long, by variable.

    Whatever is made from it is a plain frame.
    """

    def __repr__(self) -> str:
        names = list(map(str, self.index))
        shown = first_elements(names, MOST_PRINTED)[:MOST_PRINTED]
        more = left_out(names, shown)
        return self.iloc[shown].to_string() + f"\n… and {more}" * bool(more)


def summary_table(
    columns: dict[str, Array], names: tuple[str, ...]
) -> pandas.DataFrame:
    return Summary(columns, index=pandas.Index(names, name="parameter"))


def as_cells(summary: pandas.DataFrame) -> Iterator[list[str]]:
    """A row of text for each parameter, under `TITLES`."""
    for name, row in summary.iterrows():
        errors = [
            with_error(row[title], row[f"{title}_stderr"]) for title in ("mean", "sd")
        ]
        quantiles = [beside_spread(row[level], row["sd"]) for level in LEVELS]
        yield [str(name), *errors, *quantiles]


def as_text(summary: pandas.DataFrame) -> str:
    rows = [list(TITLES), *as_cells(summary)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for name, *cells in rows
    )
