"""A case file as the arguments of `solve`. docs/case-files.md lists the keys."""

import math
from pathlib import Path
from typing import Any

import fracpde as fp

from .. import checks
from ..errors import InputError
from . import equation, sections, values
from .equation import Builder, later
from .formulas import Formula
from .sections import Section

FORMAT = 1
MOST_STEPS = 10**8
_SECTIONS = ("version", "mesh", "equation", "kernel", "boundary", "time", "output", "record", "petsc")
_TIME_KEYS = ("end", "times", "scheme", "rtol", "history", "weights", "step", "steps", "exponent", "first", "stop")


def read_case(path: Path) -> dict[str, Any]:
    """The arguments of `solve`. The whole file is checked before anything is built."""
    case, folder = Section("", sections.load(path), _SECTIONS), path.parent
    if (version := case.get("version", int, default=FORMAT)) != FORMAT:
        raise InputError(f"version = {version} is not a case format that this fracpde knows ({FORMAT}); upgrade it")
    problem = equation.problem(case, folder)
    time = Section("time", case.get("time", dict), _TIME_KEYS)
    output = Section("output", case.get("output", dict, default={}), ("norms", "fields", "checkpoint_interval"))
    norms = [_exponent(s) for s in output.get("norms", list, default=[2])]
    records = _records(case.tables("record", ("name", "type", "x", "on", "where")))
    scheme = _scheme(time, folder)
    arguments = {
        "scheme": scheme,
        "times": _times(time, isinstance(scheme, fp.Adaptive)),
        "norms": norms,
        "stop": _stop(time, norms, list(records)),
        "fields": output.numbers("fields", None),
        "checkpoint_interval": output.get("checkpoint_interval", float, default=60.0),
        "petsc_options": {key.lower(): value for key, value in case.get("petsc", dict, default={}).items()},
    }
    time.finish(f"{type(scheme).__name__} with these other keys")
    return arguments | {"problem": problem(), "record": {name: make() for name, make in records.items()}}


def _exponent(s: Any) -> float:
    if isinstance(s, str) and s.casefold() in ("inf", "infinity", "max"):
        return math.inf
    return checks.exponent("output.norms", sections.typed("output.norms", s, float))


def _scheme(time: Section, folder: Path) -> Any:
    name = time.choice("scheme", ("adaptive", "l1", "grunwald-letnikov", "convolution"), "adaptive")
    if name == "adaptive":
        return later(time, "Adaptive", time.get("rtol", float, default=fp.Adaptive.rtol))()
    if name == "convolution":
        weights = time.get("weights", list, str)
        given = (
            values.own_code("time.weights", weights, folder) if isinstance(weights, str) else time.numbers("weights")
        )
        return later(time, "Convolution", given)()
    history = time.choice("history", ("compressed", "full"), "compressed")
    return (fp.L1 if name == "l1" else fp.GrunwaldLetnikov)(history)


def _times(time: Section, adaptive: bool) -> Any:
    if "times" in time:
        listed = time.numbers("times")
        end = time.get("end", float, default=None)
        if end is not None and listed and end < listed[-1]:
            raise InputError(f"time.times goes to {listed[-1]:g}, past time.end = {end:g}; change one of them")
        return listed if end is None or end in listed else [*listed, end]
    end = checks.number("time.end", time.get("end", float), above=0)
    if "step" in time:
        step = checks.number("time.step", time.get("step", float), above=0)
        steps, grid = end / step, later(time, "uniform", end, step)
    elif "steps" not in time:
        if not adaptive:
            raise InputError("time.step is missing: this scheme needs a grid, from step, steps or times")
        return end
    else:
        steps = time.get("steps", int)
        if "first" in time:
            grid = later(time, "geometric", time.get("first", float), end, steps)
        else:
            grid = later(time, "graded", end, steps, time.get("exponent", float, default=1.0))
    if steps > MOST_STEPS:
        raise InputError(f"time.step or time.steps gives more than the limit of {MOST_STEPS:,} steps")
    return grid()


def _records(tables: list[Section]) -> dict[str, Builder]:
    records: dict[str, Builder] = {}
    for section in tables:
        kind = section.choice("type", ("mass", "point", "outflow"))
        name = section.get("name", str, default=kind)
        if name.casefold() in map(str.casefold, records):
            raise InputError(f"{section.path('name')} = {name!r} is taken; give each record its own name")
        if kind == "point":
            records[name] = later(section, "PointValue", section.numbers("x"))
        else:
            records[name] = (
                later(section, "Mass") if kind == "mass" else later(section, "Outflow", values.place(section))
            )
        section.finish(f'type = "{kind}"')
    return records


def _stop(time: Section, norms: list[float], records: list[str]) -> Any:
    if "stop" not in time:
        return None
    names = {f"L{s:g}".replace(".", "_"): s for s in norms}
    formula = Formula("time.stop", time.get("stop", str), ["t", *names, *records])
    return lambda state: (
        formula({"t": state.t} | {name: state.norms[s] for name, s in names.items()} | state.records) != 0
    )
