import runpy
from pathlib import Path

import numpy as np


def test_the_readme_example_reaches_the_closed_form(capsys):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "diabetes.py"))
    result, (mean, log_evidence) = example["main"](), example["closed_form"](example["SHRINKING"])
    assert result.diagnostics.reliable
    assert np.abs(result.draws.values.mean(axis=0) - mean).max() > 0.02
    assert np.abs(result.mean().value - mean).max() < 3e-4
    assert abs(result.log_evidence.value - log_evidence) < 2e-3
    assert "exact" in capsys.readouterr().out
