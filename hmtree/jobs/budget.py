"""How many tasks run at once, and how large each may be."""

import math
import os
import re
import resource
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from hmtree.errors import HmtreeError, warn

# The interpreter, the libraries and the compiled kernels, before any task runs.
_BASE_BYTES = 350 * 10**6
_LEAST_TASK_BYTES = 100 * 10**6
# Measured peaks of the hungriest steps: the particle join, and the association of a block.
_BYTES_PER_TRACER = 130
_BYTES_PER_HALO = 1000
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_UNITS |= {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}
_CGROUPS = Path("/sys/fs/cgroup")


@dataclass(frozen=True)
class Budget:
    """The number of tasks that run at once, and the memory of each."""

    threads: int
    task_bytes: int
    # On a cluster, where `threads` counts those of all the workers, the memory of the smallest.
    worker_bytes: int | None = None

    @property
    def process_bytes(self) -> int:
        """The memory of a process that runs tasks."""
        return self.worker_bytes or _BASE_BYTES + self.threads * self.task_bytes

    @property
    def tracers(self) -> int:
        """The most tracers of one epoch that a task holds. Their rows are counted in 32 bits."""
        return min(max(1, self.task_bytes // _BYTES_PER_TRACER), 2**28)

    @property
    def halos(self) -> int:
        """The most haloes that a task holds."""
        return max(1, self.task_bytes // _BYTES_PER_HALO)


def plan_budget(memory: str | int | None, threads: int | None) -> Budget:
    """Share one process's memory among its threads, using fewer threads if it is short."""
    if threads is not None and threads < 1:
        raise HmtreeError(f"--threads must be at least 1, not {threads}.")
    total = memory_limit() // 2 if memory is None else parse_size(memory)
    spare = total - _BASE_BYTES
    if spare < _LEAST_TASK_BYTES:
        least = (_BASE_BYTES + _LEAST_TASK_BYTES) // 10**6
        warn(f"hmtree needs about {least}MB, and will use that rather than {total // 10**6}MB.")
        spare = _LEAST_TASK_BYTES
    threads = min(threads or cpu_limit(), spare // _LEAST_TASK_BYTES)
    return Budget(threads, spare // threads)


def parse_size(size: str | int) -> int:
    """Bytes, from a number of them or from text such as `4GB` or `512MiB`."""
    if isinstance(size, int) and size > 0:
        return size
    match = re.fullmatch(r"(\d+\.?\d*) *([kmgt]i?)b?", str(size).strip().lower())
    if not match or not float(match[1]):
        raise HmtreeError(f"--memory must be a size with a unit, such as 4GB, not {size!r}.")
    return int(float(match[1]) * _UNITS[match[2]])


def cpu_limit() -> int:
    """The cores that this process may use: by affinity, control group and batch system."""
    pinned = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [pinned or 1, *_from_environment("SLURM_CPUS_PER_TASK", "NCPUS", "NSLOTS")]
    for text in _control_group_files("cpu.max"):
        with suppress(ValueError):
            quota, period = map(int, text.split())
            limits.append(math.ceil(quota / period))
    return min(limits)


def memory_limit() -> int:
    """The memory that this process may use: by machine, control group, ulimit and Slurm."""
    limits = [psutil.virtual_memory().total, resource.getrlimit(resource.RLIMIT_AS)[0]]
    limits += [size * 2**20 for size in _from_environment("SLURM_MEM_PER_NODE")]
    limits += [size * 2**20 * cpu_limit() for size in _from_environment("SLURM_MEM_PER_CPU")]
    texts = _control_group_files("memory.max") + _control_group_files("memory.limit_in_bytes")
    limits += [int(text) for text in texts if text.isdigit()]
    return min(limit for limit in limits if limit > 0)


def _from_environment(*names: str) -> list[int]:
    values = [os.environ.get(name, "") for name in names]
    return [int(value) for value in values if value.isdigit() and int(value) > 0]


def _control_group_files(name: str) -> list[str]:
    """The file of this name in each of the process's control groups and in those above them."""
    texts = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            inside = Path(group.lstrip("/"))
            for folder in (inside, *inside.parents):
                with suppress(OSError):
                    texts.append((_CGROUPS / controller / folder / name).read_text().strip())
    return texts
