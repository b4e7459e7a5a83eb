"""A density as one netCDF file. docs/saving.md describes the format.

A change to these names, or to what a flow's numbers or its layout mean, needs a new
version and a migration; the files in tests/priors/saved must go on opening.
"""

from dataclasses import replace
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from fire_is._density.flow.autoregressive import Autoregressive
from fire_is._density.flow.fitted_flow import Fit
from fire_is._density.flow.flow import Flow
from fire_is._density.flow.marginals import Marginals
from fire_is._density.flow_mixture import FlowMixture
from fire_is._density.variants import Variants
from fire_is._inputs.matching import Naming
from fire_is._numerics.arrays import Array
from fire_is._outputs.netcdf import write_arrays
from fire_is._results.storage import FORMAT_VERSION

DENSITY_VERSION = 1


class Quality(NamedTuple):
    size: float  # the independent draws that it rests on
    held_out: float  # the mean log density of draws that were held out
    held_out_error: float
    misfit: float  # nats, against stored values; NaN if none were used
    floor: float  # the log density below which hardly any draw lies
    reasons: tuple[str, ...]  # why the draws cannot be trusted as a posterior's


class SavedDensity(NamedTuple):
    names: tuple[str, ...]
    bounds: Array
    fit: FlowMixture
    variants: Variants
    quality: Quality
    naming: Naming


def write_density(path: str | PathLike[str], saved: SavedDensity) -> None:
    arrays, flows = {"bounds": saved.bounds}, []
    for index, mode in enumerate(saved.fit.modes):
        flow, outer = mode.fit.flow, mode.fit.flow.outer
        own = {
            "outer": outer.parameters,
            "edge": outer.edge,
            "unit": outer.unit,
            "offset": flow.offset,
            "matrix": flow.matrix,
            "ascending": flow.layers[0].coefficients,
            "descending": flow.layers[1].coefficients,
            "inner": flow.inner.parameters,
            "active": np.flatnonzero(mode.fit.active),
            "places": saved.variants.indices[index],
            "steps": saved.variants.steps[index],
        }
        arrays |= {f"flow_{index}_{name}": array for name, array in own.items()}
        flows.append(
            {
                "log_mass": mode.fit.log_mass,
                "kurtosis": flow.kurtosis,
                "seams": outer.branch_cuts,
            }
        )
    fields = {
        "density_version": DENSITY_VERSION,
        "names": saved.names,
        "variables": saved.naming.variables,
        "aliases": saved.naming.aliases,
        "angles": saved.fit.angles,
        "flows": flows,
        "quality": saved.quality._asdict(),
    }
    write_arrays(path, FORMAT_VERSION, arrays, fields)


def density_from(
    path: Any, arrays: dict[str, Array], fields: dict[str, Any]
) -> SavedDensity:
    """From what `read_arrays` gave."""
    if (version := fields["density_version"]) > DENSITY_VERSION:
        raise ValueError(
            f"{path} holds a density of version {version}, and this release reads up "
            f"to {DENSITY_VERSION}. Upgrade it."
        )
    bounds, fits, places, steps = arrays["bounds"], [], [], []
    for index, record in enumerate(fields["flows"]):
        prefix = f"flow_{index}_"
        own = {
            n.removeprefix(prefix): np.array(a)
            for n, a in arrays.items()
            if n.startswith(prefix)
        }
        turns = tuple(fields["angles"]), tuple(record["seams"])
        flow = Flow(
            Marginals(own["outer"], bounds, own["edge"], own["unit"], *turns),
            own["offset"],
            own["matrix"],
            (
                Autoregressive(own["ascending"], False),
                Autoregressive(own["descending"], True),
            ),
            replace(Marginals.identity(len(bounds)), parameters=own["inner"]),
            record["kurtosis"],
        )
        active = np.isin(np.arange(flow.layout.size), own["active"])
        fits.append(
            replace(Fit.starting_at(flow), active=active, log_mass=record["log_mass"])
        )
        places.append(own["places"])
        steps.append(own["steps"])
    quality = Quality(
        **fields["quality"] | {"reasons": tuple(fields["quality"]["reasons"])}
    )
    names = tuple(fields["names"])
    return SavedDensity(
        names,
        bounds,
        FlowMixture.of(fits),
        Variants(tuple(places), tuple(steps)),
        quality,
        # The first release saved the names alone.
        Naming(names, fields.get("variables", {}), fields.get("aliases", {})),
    )
