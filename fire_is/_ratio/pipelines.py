"""A check that a scikit-learn `Pipeline` has described p and q in the same columns.

A pipeline transforms `x`, but passes other arguments on as they are unless its
`transform_input` names them. The arrays alone do not show this: an untransformed
sample looks like one from a distant q. So we look for a pipeline among the callers.
"""

import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from fire_is._inputs.notices import warn

_UNTRANSFORMED_SAMPLE = (
    "The Pipeline's earlier steps transformed x but not target_sample, so the ratio is "
    "wrong unless you transformed target_sample yourself. Call "
    "sklearn.set_config(enable_metadata_routing=True), give the Pipeline "
    "transform_input=['target_sample'], and pass target_sample= to its fit."
)
_UNTRANSFORMED_VALUES = (
    "The Pipeline's earlier steps transformed x, so the ratio is wrong unless "
    "target_values is q as a density of the transformed columns, Jacobian included. "
    "Fit outside the Pipeline; FIRE scales the columns itself."
)


def check_pipelines(
    estimator: Any, x: Any, target_sample: Any, target_values: Any
) -> None:
    """Warn if `x` reached `estimator.fit` through steps that q did not go through."""
    for pipeline, original_x, transformed_x in _calling_pipelines(estimator):
        steps = [step for _, step in pipeline.steps[:-1]]
        if all(step in (None, "passthrough") for step in steps):
            continue
        # A step that works in place has changed the original too.
        is_in_place = any(
            name.rpartition("__")[2] == "copy" and value is False
            for name, value in pipeline[:-1].get_params().items()
        )
        if not is_in_place and np.array_equal(original_x, transformed_x):
            continue
        if target_values is not None:
            warn(_UNTRANSFORMED_VALUES)
            return
        if target_sample is None or "target_sample" in (pipeline.transform_input or ()):
            continue
        # With a number of columns that only the steps' output has, it went through.
        reshaped = _columns(x) != _columns(original_x)
        if not (reshaped and _columns(target_sample) == _columns(x)):
            warn(_UNTRANSFORMED_SAMPLE)
            return


def _calling_pipelines(estimator: Any) -> Iterator[tuple[Pipeline, Any, Any]]:
    """Yield each pipeline whose last step is fitting `estimator`, with its X and Xt.

    That step may be the estimator itself, a search over it, or another pipeline.
    """
    frame, running = inspect.currentframe(), {id(estimator)}
    while frame is not None:
        if frame.f_code.co_name == "fit":
            owner = frame.f_locals.get("self")
            is_pipeline = frame.f_code.co_qualname == Pipeline.fit.__qualname__
            if (
                is_pipeline
                and isinstance(owner, Pipeline)
                and id(owner.steps[-1][1]) in running
            ):
                yield owner, frame.f_locals.get("X"), frame.f_locals.get("Xt")
            running.add(id(owner))
        frame = frame.f_back


def _columns(x: Any) -> int:
    shape = np.shape(x)
    return shape[1] if len(shape) > 1 else 1
