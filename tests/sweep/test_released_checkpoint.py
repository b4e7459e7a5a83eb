"""The checkpoint that the first release with sweeps wrote. It is never regenerated."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import fire_is

RELEASED = Path(__file__).parent / "saved" / "checkpoint_1.log"
# These draws have the same bits on every machine, and a checkpoint knows them by those.
DRAWS = (np.arange(200)[:, None] * 77 % 200 - 100) / 64
CENTRES = (0.0, 0.5)


def run(path, shift=0.0):
    """Return the sweep, and the number of points at which it called the target."""
    counts = []

    def log_target(x, centre):
        counts.append(len(x))
        return -0.5 * (x[:, 0] - centre - shift) ** 2

    cases = [{"centre": centre} for centre in CENTRES]
    options = {"vectorize": True, "precision": 0.1, "checkpoint": path, "rng": 0}
    return fire_is.sweep(DRAWS, log_target, cases, **options), sum(counts)


def test_its_cases_are_restored_and_not_run_again(tmp_path):
    result, count = run(shutil.copy(RELEASED, tmp_path))
    assert count < 50 < result[0].diagnostics.evaluations
    for centre, case in zip(CENTRES, result.values(), strict=True):
        assert case.mean().value == pytest.approx([centre], abs=0.05)


def test_it_still_knows_its_targets(tmp_path):
    with pytest.raises(ValueError, match="another target"):
        run(shutil.copy(RELEASED, tmp_path), shift=0.1)
