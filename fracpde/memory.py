"""How much memory is free, and the refusal of work that needs more."""

import platform
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from .errors import InputError
from .parallel import Comm

FLOAT_BYTES = 8
_NEGLIGIBLE = 10**7  # bytes: less than Python itself holds, and not worth a look at the limits
_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_GROUP_FILES = {  # by controller: the limit, the use, and the prefix of the counts in memory.stat
    "": ("memory.max", "memory.current", ""),  # cgroup v2
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),  # cgroup v1
}


def available_memory() -> float:
    """Return the bytes that this process can still take."""
    return min(_free_for_job(), _free_for_process())


def require_memory(comm: Comm, size: float, what: str, advice: str) -> None:
    """Raise on every rank if any cannot hold the `size` bytes that it asks for."""
    if comm.allreduce(size) < _NEGLIGIBLE:
        return
    ranks = comm.allgather((platform.node(), size, _free_for_job(), _free_for_process()))
    by_host: Counter[str] = Counter()
    for host, own, _, _ in ranks:
        by_host[host] += own
    for host, own, for_job, for_process in ranks:
        for need, free, limit in ((own, for_process, " under ulimit"), (by_host[host], for_job, "")):
            if need > free:
                raise InputError(
                    f"{what} needs at least {need / 1e9:.3g} GB of memory, and {max(free, 0) / 1e9:.3g} GB are "
                    f"free{limit}; {advice}"
                )


def _free_for_job() -> float:
    """The ranks on one machine share its memory, within the limit that a container or a batch system has set."""
    import psutil

    return min([psutil.virtual_memory().available, *_free_in_groups()])


def _free_in_groups() -> Iterator[int]:
    listed = _OWN_GROUPS.read_text().splitlines() if _OWN_GROUPS.exists() else []
    for _, controllers, path in (line.split(":", 2) for line in listed):
        group = Path(path.lstrip("/"))
        for controller in _GROUP_FILES.keys() & controllers.split(","):
            limit, use, prefix = _GROUP_FILES[controller]
            for folder in (_GROUPS / controller / one for one in (group, *group.parents)):
                with suppress(OSError, ValueError):  # a group with no limit has no such file, or "max" in it
                    yield int((folder / limit).read_text()) - _held(folder, use, prefix)


def _held(folder: Path, use: str, prefix: str) -> int:
    """Return what a group uses, without the cache of files, which the kernel gives back."""
    try:
        counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        cached = sum(int(counts.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
        return int((folder / use).read_text()) - cached
    except OSError:
        return 0


def _free_for_process() -> float:
    """Return what `ulimit -v` and `ulimit -d` leave."""
    import psutil

    if not psutil.LINUX:
        return float("inf")
    process = psutil.Process()
    held = process.memory_info()
    limits = [(process.rlimit(psutil.RLIMIT_AS)[0], held.vms), (process.rlimit(psutil.RLIMIT_DATA)[0], held.data)]
    return min((limit - used for limit, used in limits if limit != psutil.RLIM_INFINITY), default=float("inf"))
