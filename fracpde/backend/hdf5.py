"""Keeping h5py and netCDF4 on their own copies of HDF5.

Where Numba is installed, DOLFINx makes the symbols of PETSc's libraries global, and HDF5 may be among them. pip's h5py
and netCDF4 each bring another version. Loaded after that, they call into both, and take sound files for damaged.
"""

import ctypes
import importlib
import os
import sys
import tempfile
import warnings
from contextlib import suppress
from types import ModuleType

from ..errors import FracPDEError


def load(name: str) -> ModuleType:
    """Import h5py or netCDF4, so that it looks in its own libraries before the global ones."""
    flags = sys.getdlopenflags()
    if _is_global():  # and not otherwise, since it also bypasses a preloaded allocator
        sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        with warnings.catch_warnings():  # NumPy ignores this one too, but a program's own filters come first
            warnings.filterwarnings("ignore", "numpy.ndarray size changed")
            return importlib.import_module(name)
    except Exception as error:
        raise FracPDEError(f"{name} cannot be loaded ({error}). {_advice(name)}") from error
    finally:
        sys.setdlopenflags(flags)


def load_if_at_risk() -> None:
    """Load both now, before the user's program or meshio does it in the ordinary way."""
    for name in ("h5py", "netCDF4") if _is_global() else ():
        with suppress(FracPDEError):  # a reader that needs it will say so
            load(name)


def check_netcdf() -> None:
    """Raise if netCDF4 cannot open a file of its own making, so that the user's file does not get the blame."""
    netcdf = load("netCDF4")
    with tempfile.TemporaryDirectory() as folder:
        try:
            with netcdf.Dataset(path := os.path.join(folder, "probe.nc"), "w") as file:
                file.createVariable("probe", "f8")[...] = 1
            netcdf.Dataset(path, "r+").close()
        except (OSError, RuntimeError) as error:
            raise FracPDEError(f"netCDF4 does not work in this process ({error}). {_advice('netCDF4')}") from error


def _is_global() -> bool:
    return hasattr(ctypes.CDLL(None), "H5open")


def _advice(name: str) -> str:
    if _is_global():
        return f"It may clash with the HDF5 that DOLFINx has loaded; import {name} before dolfinx."
    return "Install another build of it."
