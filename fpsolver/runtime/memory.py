"""The memory at hand, and what this process holds beyond what Python and JAX manage."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import jax
import psutil

from fpsolver.errors import RangeError

# The growth of a process while it compiles a dissection, measured on a CPU and rounded up.
LARGEST_COMPILATION = 700_000_000
# A solve holds 60 numbers or more per cell on its device, and the host sees about a tenth of them.
_DEVICE_PER_HOST = 10

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By version of control groups: the files of the limit and the use, and the prefix in memory.stat.
_FILES = [
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
]


class NoRoomError(RangeError):
    """A grid needs more memory than is free."""


def free_memory() -> int:
    """Bytes that a solve and its compilation may use on the default device."""
    host, statistics = _free_on_host(), jax.device_put(0.0).device.memory_stats() or {}
    if "bytes_limit" not in statistics:
        return min(host, _free_addresses(host))
    # The host still compiles, and receives the fields.
    served = max(host, (host - LARGEST_COMPILATION) * _DEVICE_PER_HOST)
    return min(statistics["bytes_limit"] - statistics.get("bytes_in_use", 0), served)


def _free_on_host() -> int:
    limits = [psutil.virtual_memory().available, *_free_in_groups()]
    if allowed := _slurm_limit():
        limits.append(allowed - psutil.Process().memory_info().rss)
    return max(min(limits), 0)


def _free_addresses(otherwise: int) -> int:
    """What `ulimit -v` leaves."""
    with suppress(ImportError):
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            return max(cap - psutil.Process().memory_info().vms, 0)
    return otherwise


def _slurm_limit() -> int:
    """The job's bytes on this node, or 0. Some clusters enforce it by polling, with no group."""

    def number(name: str) -> int:
        text = os.environ.get(name, "")
        return int(text) if text.isdecimal() else 0

    by_cpu = number("SLURM_MEM_PER_CPU") * number("SLURM_CPUS_ON_NODE")
    return (number("SLURM_MEM_PER_NODE") or by_cpu) * 2**20


def _free_in_groups() -> Iterator[int]:
    """What each control group above this process has left, after all its processes."""
    for folder in _groups():
        for limit, usage, prefix in _FILES:
            try:
                cap = int((folder / limit).read_text())
            except (OSError, ValueError):
                continue
            used = psutil.Process().memory_info().rss
            with suppress(OSError, ValueError):
                stat = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                # The kernel gives up cached files before it kills anything.
                cached = sum(int(stat.get(f"{prefix}{k}_file", 0)) for k in ("active", "inactive"))
                used = int((folder / usage).read_text()) - cached
            yield cap - used


@cache
def _groups() -> list[Path]:
    """The control groups above this process. Containers and Slurm jobs set limits on them."""
    folders: list[Path] = []
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                group = Path(name.lstrip("/"))
                folders += [_GROUPS / controllers / part for part in (group, *group.parents)]
    return folders


def give_back_memory() -> None:
    """Have glibc return the memory that was freed. It keeps a pool for each of XLA's threads."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def share_of_maps() -> float:
    """The share of its allowed memory maps that the process has. At 1, a compilation aborts it."""
    with suppress(OSError, ValueError):
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / allowed
    return 0.0
