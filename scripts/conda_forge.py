"""conda-forge's packages through py-rattler, with no conda. `build_env.py` runs this.

lock MPI            write locks/MPI.lock: the newest packages that environment.yml allows, on Linux x86_64
install MPI FOLDER  install exactly those
solve MPI FOLDER    install the newest that it allows on this machine

CONDA_CHANNEL_ALIAS names a mirror, as it does for conda.
"""

from __future__ import annotations

import asyncio
import os
import re
import socket
import sys
import urllib.request
from collections.abc import Callable
from pathlib import Path

import rattler
from build_env import ROOT

_PINNED_PLATFORMS = ["linux-64", "noarch"]
# The oldest machine that the pins are to serve: any x86_64 processor, and the glibc of RHEL 8.
_OLDEST_MACHINE = [
    ("__unix", "0", "0"),
    ("__linux", "4.18", "0"),
    ("__glibc", "2.28", "0"),
    ("__archspec", "1", "x86_64"),
]
_OLDEST_SYSROOT = "sysroot_linux-64 2.28.*"  # so that compiled forms ask for no newer glibc
_PATIENCE = 20  # seconds


def channel() -> rattler.Channel:
    mirror = os.environ.get("CONDA_CHANNEL_ALIAS")
    found = rattler.Channel("conda-forge", rattler.ChannelConfig(mirror.rstrip("/") + "/") if mirror else None)
    try:  # behind a firewall that drops packets, rattler would wait for many minutes
        request = urllib.request.Request(found.base_url + "noarch/repodata.json", method="HEAD")
        urllib.request.urlopen(request, timeout=_PATIENCE).close()
    except (OSError, ValueError) as error:  # rattler is the judge of all but silence
        if isinstance(getattr(error, "reason", error), socket.timeout):
            raise TimeoutError(f"there was no answer within {_PATIENCE} s") from None
    return found


def specs(mpi: str) -> list[str]:
    dependencies = (ROOT / "environment.yml").read_text().split("dependencies:")[1]
    return [mpi if spec == "mpich" else spec for spec in re.findall(r"^  - (.*[^:\n])$", dependencies, re.MULTILINE)]


def pin(record: rattler.RepoDataRecord) -> str:
    return f"{record.name.normalized} {record.version} {record.build} {(record.sha256 or b'').hex()}"


async def lock(mpi: str) -> None:
    machine = [
        rattler.GenericVirtualPackage(rattler.PackageName(name), rattler.Version(version), build)
        for name, version, build in _OLDEST_MACHINE
    ]
    wanted = [*specs(mpi), _OLDEST_SYSROOT]
    records = await rattler.solve([channel()], wanted, platforms=_PINNED_PLATFORMS, virtual_packages=machine)
    (ROOT / "locks" / f"{mpi}.lock").write_text("".join(sorted(pin(record) + "\n" for record in records)))


async def install(mpi: str, prefix: str) -> None:
    pins = (ROOT / "locks" / f"{mpi}.lock").read_text().splitlines()
    wanted = ["{} =={} {}".format(*line.split()) for line in pins]
    gateway = rattler.Gateway(client=rattler.Client.default_client())
    listed = await gateway.query([channel()], _PINNED_PLATFORMS, wanted, recursive=False)
    offered = {pin(record): record for records in listed for record in records}
    if missing := [line for line in pins if line not in offered]:
        raise LookupError(f"the channel lacks {len(missing)} of the pinned packages, such as {missing[0]}")
    await _link([offered[line] for line in pins], prefix)


async def solve(mpi: str, prefix: str) -> None:
    await _link(await rattler.solve([channel()], specs(mpi), virtual_packages=rattler.VirtualPackage.detect()), prefix)


async def _link(records: list[rattler.RepoDataRecord], prefix: str) -> None:
    client = rattler.Client.default_client()
    await rattler.install(records, Path(prefix), client=client, show_progress=sys.stderr.isatty())


if __name__ == "__main__":
    actions: dict[str, Callable] = {"lock": lock, "install": install, "solve": solve}
    try:
        asyncio.run(actions[sys.argv[1]](*sys.argv[2:]))
    except Exception as error:
        sys.exit(f"fracpde: conda-forge: {error}")
