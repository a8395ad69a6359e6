"""The flux through one face: exponential fitting, held back where it would be first order."""

import jax.numpy as jnp
from jaxtyping import Array

_SERIES = 0.05  # Below this, the series of z/(eᶻ − 1) is exact to rounding, and the formula is not.
# Diagonal jumps leave at least this share of D in the fit, which would else turn into upwinding.
_LEAST_FITTED = 0.15
# A diffusion rate that stands for none, whose fourth power and its derivatives stay in range.
_NO_DIFFUSION = 1e-40


def _bernoulli(z: Array) -> Array:
    """z/(eᶻ − 1) for z ≥ 0, with accurate derivatives near 0 and no overflow."""
    near = jnp.minimum(z, 2 * _SERIES)
    series = 1 - near / 2 + near**2 * (1 / 12 - near**2 * (1 / 720 - near**2 / 30240))
    far = jnp.maximum(z, _SERIES / 2)
    decay = jnp.exp(-far)
    return jnp.where(z < _SERIES, series, far * decay / (1 - decay))


def speed(
    v: Array, D: Array, D_diagonal: Array, h: Array, peclet_limit: Array, drift_scale: Array
) -> Array:
    """The a in a face's flux a·P(here) − b·P(there), for outward drift v and diffusivity D.

    Every such flux is the central one plus a numerical diffusion. Scharfetter and Gummel's is
    h²v²/12D for small h, but |v|h/2 once the cell Péclet number vh/D is large: first order. Here
    the fit is made for a diffusivity no smaller than |v|/peclet_limit, which bounds that number by
    h·peclet_limit. The diffusion that remains is second order, and damps the sawtooth mode that a
    central flux would carry from the well into the tails. An infinite limit changes nothing.
    `drift_scale` rounds off |v| near 0, where a kink narrower than the cells would spoil the h²
    series. `D_diagonal` is the part of D that diagonal jumps take over, and is left out of the fit.
    """
    # These are rates, whose fourth powers stay in range whatever the unit of length.
    diffusion, drift = D / h**2, v / h
    kept = jnp.maximum(diffusion - D_diagonal / h**2, _LEAST_FITTED * diffusion)
    floor = (drift**2 + (drift_scale / h) ** 2) * (1 / peclet_limit / h) ** 2
    raised = jnp.sqrt(jnp.sqrt(kept**4 + floor**2 + _NO_DIFFUSION**4))
    fitted = jnp.where(jnp.isinf(peclet_limit), kept + _NO_DIFFUSION**1.5, raised)
    along = jnp.where(drift > 0, drift, -drift)
    central = diffusion - jnp.where(jnp.isinf(peclet_limit), kept, raised)
    return h * (fitted * _bernoulli(along / fitted) + central + jnp.where(drift > 0, along, 0))
