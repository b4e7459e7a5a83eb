"""The usual names of columns that describe the sampling, and not the model."""

import re
from typing import Any

# In lower case. Of several in one table, the first named here is used.
CHAIN_COLUMNS = ("chain", "walker", ".chain", "chain__")
STEP_COLUMNS = (
    "draw",
    "step",
    "iteration",
    "iter",
    ".iteration",
    ".draw",
    "iter__",
    "draw__",
)
LOG_PROB_COLUMNS = (
    "lp__",
    "lp",
    "log_prob",
    "logprob",
    "lnprob",
    "log_posterior",
    "logpost",
)
# The terms of a log posterior, with or without a sign, a part's name or an index.
_LOG_OF = r"(-2?|minus|neg|negative)?[ ._]?(log|ln)[ ._-]?"
DENSITY_TERM = re.compile(
    rf"({_LOG_OF}(lik|lkl|like|likelihood|prior|post|posterior|prob|probability|pdf"
    r"|joint|target)s?([ ._]density)?|logl_birth|lprior|nlive|nll|chisq|deviance)"
    r"(__.+|\[.+\])?|chi2__.+",
    flags=re.IGNORECASE,
)
# These could also be a parameter: the logarithm of a luminosity, of a period or of a
# mass density, or the second of two spins or angles.
DOUBTFUL_DENSITY_TERM = re.compile(
    rf"{_LOG_OF}(l|p|density)|ll|chi2", flags=re.IGNORECASE
)
SAVED_INDEX = re.compile(r"|Unnamed: 0|index")
# Statistics that only a Hamiltonian sampler records, which works on unconstrained
# parameters.
HAMILTONIAN_STATISTICS = frozenset(
    {"diverging", "tree_depth", "energy_error", "hamiltonian_energy"}
)
# R's posterior package reserves this name, so it cannot be a parameter's.
RESERVED_LOG_WEIGHT = ".log_weight"

_WEIGHT = re.compile(
    r"\.?(?P<log>(log|ln)[ ._]?)?"
    r"((importance|sample|posterior|is)[ ._]?)?"
    r"(?P<late_log>log[ ._]?)?weights?_*"
    r"|(?P<short_log>(log|ln)[._]?(w|wt))|multiplicity",
    flags=re.IGNORECASE,
)


def is_weight_name(name: Any) -> bool:
    return _WEIGHT.fullmatch(str(name)) is not None


def is_log_weight_name(name: Any) -> bool:
    match = _WEIGHT.fullmatch(str(name))
    return match is not None and any(match.groupdict().values())
