"""The names that a checkpoint gives to the parts of a sampler's state.

The names belong to the file format and never change, so the code can be renamed freely.
After renaming a class, put the new class in its row. After renaming an attribute, move
its saved name to a keyword: `saved_name="new_attribute"`. A new attribute needs a name
here, and a default for the files that lack it. Delete the name of a deleted attribute,
and older files' entries for it are passed over.
"""

from dataclasses import dataclass

from fire_is._adapt.budget import Budget
from fire_is._adapt.flows.state import FlowState
from fire_is._adapt.hamiltonian.bridge import Bridge
from fire_is._adapt.hamiltonian.chain_state import ChainState
from fire_is._adapt.hamiltonian.mixing import Mixing
from fire_is._adapt.hamiltonian.moves import EvaluatedPoints, Move
from fire_is._adapt.hamiltonian.transport.coupling import Coupling
from fire_is._adapt.hamiltonian.transport.metric import Metric
from fire_is._adapt.hamiltonian.transport.rotated_couplings import Affine
from fire_is._adapt.hamiltonian.transport.skew import Skew
from fire_is._adapt.hamiltonian.transport.transport_map import Transport
from fire_is._adapt.hamiltonian.tuning import Tuning
from fire_is._adapt.search.label_switching import LabelSwitching
from fire_is._adapt.search.laplace import GaussianMode
from fire_is._adapt.search.unseen_mass import UnseenMass
from fire_is._density.flow.autoregressive import Autoregressive
from fire_is._density.flow.fitted_flow import Fit
from fire_is._density.flow.flow import Flow
from fire_is._density.flow.marginals import Marginals
from fire_is._density.flow_mixture import FlowMixture, Mode
from fire_is._density.proposal import Proposal, ProposalComponent, ProposalSample
from fire_is._density.support import Support
from fire_is._density.values import Values
from fire_is._numerics.unconstraining import UnconstrainingTransform


@dataclass(frozen=True)
class RecordKind:
    """A class that is saved, and the attribute that each saved name stands for."""

    holder: type
    attributes: dict[str, str]


def _kind(holder: type, unchanged: str = "", /, **renamed: str) -> RecordKind:
    return RecordKind(holder, {name: name for name in unchanged.split()} | renamed)


RECORD_KINDS = {
    "State": _kind(
        FlowState,
        "start density budget seed batch number spent error noise restarted_at "
        "is_last_resort has_searched lacks_modes next_profile_at patches "
        "unseen owes_search",
        climbed_at="mode_found_at",
        leads="candidates_tried",
        is_extended="has_new_params",
        tested_seams="tested_for_periodicity",
        twins="label_switching",
    ),
    "Chains": _kind(
        ChainState,
        "tuning points budget seed spent number moves restarted_at review_at mixing "
        "bridge is_done has_searched lacks_modes is_gradient_faithful has_profiled "
        "unseen",
        opening="unconstraining",
        twins="label_switching",
    ),
    "Autoregressive": _kind(Autoregressive, "coefficients descending"),
    "Batch": _kind(ProposalSample, "x log_sampler proposal", places="sobol_positions"),
    "Budget": _kind(
        Budget, "given dimension is_for_probes lost is_for_chains precision aim"
    ),
    "Density": _kind(FlowMixture, "modes support", scout="defensive_gaussian"),
    "Fit": _kind(Fit, "flow active moves prior_mean prior_sd log_mass noise misfit"),
    "Flow": _kind(Flow, "outer offset matrix layers inner kurtosis"),
    "Gaussian": _kind(GaussianMode, "centre axes log_peak has_converged"),
    "Marginals": _kind(
        Marginals, "parameters bounds edge unit angles", seams="branch_cuts"
    ),
    "Mode": _kind(Mode, "fit age is_background is_hidden", is_open="is_candidate"),
    "Part": _kind(ProposalComponent, "flow scales amounts"),
    "Proposal": _kind(Proposal, "parts support", least_chance="least_acceptance"),
    "Support": _kind(Support, "centre scale faces"),
    "Values": _kind(Values, "x log_target log_sampler"),
    "Unseen": _kind(UnseenMass, "gaussians column matters is_cut_short is_endless"),
    "Twins": _kind(LabelSwitching, "orders columns"),
    "Bridge": _kind(
        Bridge,
        "last_evaluation temperatures leapfrogs forward backward weights chain "
        "undefined",
    ),
    "Coupling": _kind(
        Coupling,
        hubs="hyperparameters",
        sides="signs",
        places="locations",
        log_widths="log_scales",
    ),
    "Evaluated": _kind(EvaluatedPoints, "y log_target gradient blobs"),
    "Metric": _kind(Metric, "centre scale axes stretch"),
    "Mixing": _kind(
        Mixing,
        "warm_up is_drifting typical_size least_size slowest kept failures",
        disagreement="between_share",
    ),
    "Move": _kind(
        Move,
        "starts points is_accepted has_diverged met_wall met_nan nan_gradients",
        chances="acceptance",
    ),
    "Opening": _kind(UnconstrainingTransform, "bounds ends angles centres"),
    "Transport": _kind(Transport, "centre scale coupling metric skew rotated"),
    "Affine": _kind(Affine, "centre matrix"),
    "Skew": _kind(Skew, "columns centre scale bend"),
    "Tuning": _kind(
        Tuning,
        "transport step_size fitted_at inherited_divergence",
        length="trajectory_length",
        divergence="fisher_divergence",
    ),
}
