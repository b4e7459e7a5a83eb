"""Running the code of a Markdown page or a notebook, as a reader would."""

import contextlib
import io
import re
import runpy
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient

import fire_is

ROOT = Path(__file__).parents[2]
GUIDES = sorted((ROOT / "docs" / "guides").glob("*.md"))
NOTEBOOKS = sorted((ROOT / "examples").glob("*.ipynb"))
# The code on the other pages is fragments, which show how a call is written.
CHAPTERS = [ROOT / f"docs/{name}.md" for name in ("start", "method", "diagnostics")]
PAGES = [ROOT / "README.md", *CHAPTERS, *GUIDES]

# A block of Python, and the block of text right after it that shows what it prints.
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.M | re.S)
PICTURE = re.compile(r"!\[[^]]*\]\(([^)]+)\)")
END_OF_BLOCK = "\f"
SECONDS_PER_CELL = 600


@dataclass(frozen=True)
class PageRun:
    variables: dict
    printed: list  # one string for each block, with its warnings of a failed check
    figures: list  # in the order in which they were made


def run_page(page, folder):
    """Run a page's blocks of Python as one script, with `folder` as working folder."""
    blocks = [code for code, _ in BLOCK.findall(page.read_text("utf-8"))]
    script = Path(folder, "script.py")
    script.write_text(f"print(end={END_OF_BLOCK!r})\n".join(blocks), "utf-8")
    plt.switch_backend("Agg")
    plt.close("all")
    with (
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()) as output,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("always", fire_is.UnreliableResultWarning)
        warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")
        warnings.showwarning = _show_warning
        variables = runpy.run_path(str(script), run_name="__main__")
    figures = [plt.figure(number) for number in plt.get_fignums()]
    plt.close("all")
    return PageRun(variables, output.getvalue().split(END_OF_BLOCK), figures)


def _show_warning(message, category, *place):
    is_ours = category is fire_is.UnreliableResultWarning
    print(f"{category.__name__}: {message}", file=sys.stdout if is_ours else sys.stderr)


def pictures_of(page):
    """The paths of the pictures that a page shows, in order."""
    return [page.parent / link for link in PICTURE.findall(page.read_text("utf-8"))]


def run_notebook(notebook, folder):
    """Run a notebook in a new kernel, and fill in its outputs.

    The kernel draws inline only if MPLBACKEND is unset.
    """
    client = nbclient.NotebookClient(
        notebook,
        timeout=SECONDS_PER_CELL,
        record_timing=False,
        coalesce_streams=True,
        resources={"metadata": {"path": folder}},
    )
    # A kernel called python3 may be registered for some other environment.
    client.km = client.create_kernel_manager()
    client.km.kernel_spec.argv[0] = sys.executable
    return client.execute()
