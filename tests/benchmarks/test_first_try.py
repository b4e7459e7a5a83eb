"""The exact answers of the sixty models pass a check that can fail, as can a run."""

import sys
from pathlib import Path

import numpy as np
import pytest

sys.path.append(str(Path(__file__).parents[2] / "benchmarks" / "trust"))
from first_try import ROUNDS, judged, plain_normal
from fresh.audit import bridged
from fresh.kinds import Kind


@pytest.mark.parametrize(
    "name",
    ["discordant_laboratories", "unsaturated_dose_response", "ordered_cutpoints"],
)
def test_each_way_to_an_exact_answer_agrees_with_a_bridge(name):
    posterior, _, exact, log_evidence = ROUNDS[1][name].solved

    def worst_score(log_z):
        misses, stderr = bridged(posterior, exact, log_z, np.random.default_rng(0))
        return np.abs(misses / stderr).max()

    assert worst_score(log_evidence) < 4.5 < worst_score(log_evidence + 0.1)


def test_a_run_is_fooled_only_if_it_is_wrong():
    posed = Kind(plain_normal, 3, gradient=True, rotated=True).posed(0)
    assert judged(posed, 0)[0] == "right"
    assert judged(posed._replace(log_evidence=0.1), 0)[0] == "FOOLED"
    assert judged(posed._replace(mean=posed.mean + 0.1 * posed.sd), 0)[0] == "FOOLED"
