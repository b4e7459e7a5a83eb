"""Tables from the records of many runs."""

import pandas as pd
from questions import KINDS

WRONG = 4  # standard errors
MEDIAN_SCORE = 0.6745  # of a standard normal's size


def verdicts(answers, by="route"):
    runs = answers.groupby([by, "run"], sort=False).agg(
        fair=("fair", "first"), reliable=("reliable", "first"), worst=("score", "max")
    )
    rows = {}
    for name, own in runs.groupby(by, sort=False):
        reliable = own[own["reliable"]]
        scores = answers.loc[(answers[by] == name) & answers["reliable"], "score"]
        rows[name] = {
            "Runs": len(own),
            "Fair, flagged": _share(~own.loc[own["fair"], "reliable"]),
            "Reliable, any answer wrong": _share(reliable["worst"] > WRONG),
            "Their answers wrong": f"{(scores > WRONG).mean():.2%}",
        }
    return pd.DataFrame(rows).T


def worst_runs(answers, by="route"):
    """The worst run by each of three measures, since averages hide a collapse."""
    rows = {}
    for name, own in answers.groupby(by, sort=False):
        log_z = own[own["fair"] & (own["kind"] == "log Z")]
        log_z = log_z.assign(size=log_z["error"].abs())
        rows[name] = {
            "Fair: largest error of log Z": _worst(log_z, "size", "{:.2g}"),
            "Fair: fewest effective draws": _worst(log_z, "ess", "{:.0f}", lowest=True),
            "Reliable: most standard errors off": _worst(
                own[own["reliable"]], "score", "{:.1f}"
            ),
        }
    return pd.DataFrame(rows).T


def _worst(answers, column, form, lowest=False):
    if answers.empty:
        return ""
    worst = answers.sort_values(column, ascending=lowest).iloc[0]
    verdict = "" if worst["reliable"] else ", flagged"
    place = f"{worst['family']}, run {worst['run']}{verdict}"
    return f"{form.format(worst[column])} ({place})"


def error_bars(answers, by="route"):
    """The cover of 95% intervals, and stated over actual errors, if reliable."""
    groups = answers[answers["reliable"]].groupby([by, "kind"], sort=False)
    cover = groups["covered"].mean().map("{:.1%}".format)
    width = (MEDIAN_SCORE / groups["score"].median()).map(" / {:.1f}".format)
    table = (cover + width).unstack()
    return table.reindex(answers[by].unique(), columns=KINDS).fillna("")


def as_markdown(table):
    lines = [["", *table.columns], ["---"] + ["---:"] * table.shape[1]]
    lines += [[name, *row] for name, row in table.iterrows()]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines) + "\n"


def _share(flags):
    return f"{flags.sum()} of {len(flags)} ({flags.mean():.1%})"
