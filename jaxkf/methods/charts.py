"""Gaussians about a point with quaternions, taken to plain vectors for linear algebra and back.

Without quaternions, nothing here does anything.
"""

from jaxtyping import Array

from ..gaussian import Gaussian, Linearization
from ..models.space import Space


def charted(space: Space, belief: Gaussian) -> Gaussian:
    """The belief in the chart about its own mean."""
    return belief._replace(mean=space.charted(belief.mean))


def charted_map(space: Space, linear: Linearization) -> Linearization:
    """The map into the chart about its own value."""
    return linear._replace(value=space.charted(linear.value))


def uncharted(space: Space, belief: Gaussian, center: Array) -> Gaussian:
    """A belief in the chart about `center`, as one about its own mean."""
    z, factor = belief.mean, belief.factor
    if factor is not None:
        # It is no longer triangular, which the move that follows does not need.
        factor = factor._replace(unit=space.reset(z, factor.unit))
    mean, cov = space.uncharted(z, center), space.reset_cov(z, belief.cov)
    diffuse = None if belief.diffuse is None else space.reset(z, belief.diffuse)
    return belief._replace(mean=mean, cov=cov, factor=factor, diffuse=diffuse)


def shifted(space: Space, mean: Array, shift: Array, cov: Array) -> tuple[Array, Array]:
    """The mean and covariance of a belief whose error about `mean` has these moments."""
    return space.add(mean, shift), space.reset_cov(shift, cov)
