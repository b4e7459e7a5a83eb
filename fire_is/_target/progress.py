"""A progress bar that stays out of the way of quick work."""

import sys
from importlib.util import find_spec
from time import monotonic
from typing import Any

LONG_WORK_SECONDS = 2.0  # This is about when a person starts to wonder.


class Progress:
    """Counts points, or another `unit`.

    `show=None` draws a bar once the work proves long, and only if someone is watching.
    """

    def __init__(
        self,
        total: int | None,
        label: str,
        show: bool | None,
        unit: str = "evaluations",
    ) -> None:
        self._unit = unit
        self._total = total
        self._label = label
        self._done = 0
        self._note = ""
        self._bar = self._new_bar() if show else None
        self._due = float("inf")
        if show is None and _is_watched():
            self._due = monotonic() + LONG_WORK_SECONDS

    def advance(self, count: int) -> None:
        self._done += count
        if self._bar is not None:
            self._bar.update(count)
        elif self._done != self._total and monotonic() >= self._due:
            self._bar = self._new_bar()

    def note(self, text: str) -> None:
        """Show `text` after the count."""
        self._note = text
        if self._bar is not None:
            self._bar.set_postfix_str(text)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _new_bar(self) -> Any:
        if _in_notebook() and find_spec("ipywidgets"):
            from tqdm.notebook import tqdm
        else:
            from tqdm import tqdm
        return tqdm(
            total=self._total,
            initial=self._done,
            desc=self._label,
            unit=f" {self._unit}",
            postfix=self._note,
        )


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def _is_watched() -> bool:
    return _in_notebook() or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
