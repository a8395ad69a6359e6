"""Random numbers for many paths at once, which do not depend on how many are in flight."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry_2x32
from jaxtyping import Array, Float, Int

from fpsolver.errors import RangeError
from fpsolver.runtime.compiling import platform
from fpsolver.runtime.memory import free_memory

# On a CPU this many paths are in flight, which stay in its cache. A lane whose path has ended takes
# the next.
_LANES = 512
_BYTES_PER_LANE = 4096  # A step of a small model holds well under this for each path.
FEWEST_FOR_A_GPU = 4 * _LANES  # Fewer paths would not hide the time that a GPU takes per step.
BURST = 2000  # After this many steps a loop returns to Python, where an interrupt is heard.
# More paths, steps or both would fill the memory or take hours.
MOST_PATHS, MOST_STEPS, MOST_WORK = 10**7, 1e8, 1e11


def require_feasible(paths: int, steps: float) -> None:
    if paths > MOST_PATHS or steps > min(MOST_STEPS, MOST_WORK / paths):
        raise RangeError(
            f"{paths:.3g} paths of up to {steps:.3g} steps are too many: the limits are "
            f"{MOST_PATHS:.0e} paths, {MOST_STEPS:.0e} steps each and {MOST_WORK:.0e} in all. "
            "Lower n or t_max, or use fp.survival, which reaches any time."
        )


def lanes(paths: int) -> int:
    """How many paths to follow at once: on a GPU, all that fit."""
    if platform() == "cpu":
        return _LANES
    return min(
        1 << (paths - 1).bit_length(), 1 << (free_memory() // _BYTES_PER_LANE).bit_length() - 1
    )


def keys(seed: int, count: int) -> np.ndarray:
    """The keys for `count` numbers per step."""
    return np.asarray(jax.random.bits(jax.random.key(seed), (-(-count // 2), 2), jnp.uint32))


def uniforms(
    keys: Array, path: Int[Array, " lanes"], step: Int[Array, " lanes"]
) -> Float[Array, "count lanes"]:
    """Numbers strictly between 0 and 1, which depend only on the keys, the path and its step."""
    counter = jnp.concatenate([path, step]).astype(jnp.uint32)
    bits = jax.vmap(threefry_2x32, (0, None))(keys, counter)
    return (bits.reshape(-1, len(path)).astype(float) + 0.5) / 2.0**32
