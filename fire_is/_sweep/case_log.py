"""The checkpoint of a sweep, which keeps each case as it finishes.

It is a `Checkpoint` whose states are whole cases. docs/saving.md has the format.
"""

import json
from dataclasses import replace
from typing import Any

from fire_is._outputs.netcdf import as_json
from fire_is._results.sample import WeightedSample
from fire_is._results.storage import FORMAT_VERSION, result_contents, result_from
from fire_is._sampler.resume import settings_to_use
from fire_is._sampler.start import Start
from fire_is._sampler.state_records import STATE_VERSION, decoded, encoded
from fire_is._sweep.case_run import Solved
from fire_is._sweep.family import Case, Family, naming_the_case
from fire_is._target.checkpoint import Checkpoint, RunSettings
from fire_is._target.returns import Returns
from fire_is._target.same_target import check_same_values


class CaseLog:
    """The file at `path`, for this family. `rng` is the user's argument.

    Attributes
    ----------
    settings
        Those to run with, which take the file's seed if `rng` cannot be repeated.
    solved
        The cases that a run with those settings has finished, by their positions.
    """

    def __init__(
        self, path: Any, family: Family, settings: RunSettings, rng: Any
    ) -> None:
        self._cases = family.cases
        first = family.cases[0]
        role = "sweep of log_factor" if first.priors else "sweep"
        self._file = Checkpoint(path, first.problem.source, first.problem.bounds, role)
        try:
            self.settings = settings_to_use(self._file, settings, rng)
            places = {case.title: at for at, case in enumerate(family.cases)}
            self.solved = {
                places[record["case"]]: self._restored(places[record["case"]], record)
                for record in self._file.states.get(self.settings, [])
                if record["version"] == STATE_VERSION and record["case"] in places
            }
            self._file.states.clear()
            self._file.start(self.settings)
        except BaseException:
            self.close()
            raise

    def add(self, at: int, solved: Solved) -> None:
        """Append the finished case at this position."""
        case, start = self._cases[at], solved.following
        saved = solved.result._saved()._replace(source=None)
        arrays, fields = result_contents(saved)
        entries = {
            "case": case.title,
            "format": FORMAT_VERSION,
            "arrays": tuple(arrays.items()),
            "fields": as_json(fields),
            "witnesses": solved.witnesses,
            "values": case.new_target()(solved.witnesses).values,
            "following": start
            and (start.rows.x, start.bounds, tuple(start.tunings.items())),
        }
        self._file.add_state(encoded(entries))

    def close(self) -> None:
        self._file.close()

    def _restored(self, at: int, record: dict[str, Any]) -> Solved:
        """Rebuild a case, or raise if its target is no longer the same."""
        case, entries = self._cases[at], decoded(record)
        x, old = entries["witnesses"], Returns(entries["values"])
        with naming_the_case(case.title):
            check_same_values(self._file.path, x, old, case.new_target())
        fields = json.loads(entries["fields"])
        saved = result_from(entries["format"], dict(entries["arrays"]), fields)
        result = WeightedSample._restored(saved._replace(source=case.source))
        return Solved(result, _start(case, entries["following"]), x)


def _start(case: Case, saved: Any) -> Start | None:
    if saved is None:
        return None
    x, bounds, tunings = saved
    start = Start.from_draws(x, bounds, case.problem.angles)
    return replace(start, tunings=dict(tunings))
