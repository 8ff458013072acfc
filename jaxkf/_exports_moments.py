from .inference.marginals import cumulants_to_moments, marginal_density, moments_to_cumulants
from .inference.order_choice import choose_order
from .methods.moment_filter import MomentFilter

__all__ = [
    "MomentFilter",
    "choose_order",
    "cumulants_to_moments",
    "marginal_density",
    "moments_to_cumulants",
]
