"""When an update goes by `linalg.channels`, and so costs O(m n²)."""

from jaxtyping import Array, Float

from ...gaussian.channels.update import pays
from ...models import AbstractModel, Step


def channel_variances(model: AbstractModel, step: Step) -> Float[Array, " m"] | None:
    """The diagonal of R if it holds nothing else and is long enough to gain by that, or None."""
    if model.is_diagonal("R") and pays(model.innovation_size(step), model.error_size):
        return model.variances("R", step)
    return None
