"""Where the command line keeps compiled code."""

import contextlib
import glob
import os
import re
import zlib
from pathlib import Path

# JAX tells of trouble with its cache only through warnings that begin like this.
TROUBLE = re.compile(r"Error (reading|writing) persistent compilation cache(?: entry for '(.+?)')?")

_SETTINGS = {
    "jax_persistent_cache_min_compile_time_secs": 0,
    # On a GPU, XLA would keep an autotune cache here too, and a failure to write that is fatal.
    "jax_persistent_cache_enable_xla_caches": "none",
}


def keep_compiled_code() -> None:
    """Turn on JAX's persistent cache, since compiling takes longer than most solves."""
    import jax
    import platformdirs

    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = platformdirs.user_cache_path("fpsolver", appauthor=False) / "jax"
            # Cached code gets executed, so only its owner may write here.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    for name, value in _SETTINGS.items():
        if name.upper() not in os.environ:
            jax.config.update(name, value)


def discard_damaged(function: str) -> None:
    """Delete the damaged entries of a function that JAX has failed to read or write.

    JAX never overwrites an entry, so one that a kill or a full disk cut short would cost a
    compilation in every later run. Once it is gone, the compilation under way stores it anew.
    """
    import jax

    if folder := jax.config.values["jax_compilation_cache_dir"]:
        for entry in Path(folder).glob(f"{glob.escape(function)}-*-cache"):
            with contextlib.suppress(OSError):
                try:
                    zlib.decompress(entry.read_bytes())
                except zlib.error:
                    # With Zstandard installed, whole entries land here too, and are compiled again.
                    entry.unlink()
