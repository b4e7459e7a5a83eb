import os

import pytest

# Under `pytest -n`, each process's BLAS threads would only fight for the same cores.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol():
    """Seed each call that passes no `rng`, from a sequence that every test restarts."""
    import numpy as np  # BLAS reads the settings above when NumPy is first imported.

    default_rng, seeds = np.random.default_rng, np.random.SeedSequence(0)

    def seeded(seed=None):
        return default_rng(seeds.spawn(1)[0] if seed is None else seed)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(np.random, "default_rng", seeded)
        return (yield)
