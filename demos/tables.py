"""Rebuilds the four tables of Wang and Stynes, with each printed figure beside the computed one.

paper/README.md says which printed figures cannot be reproduced.
"""

import csv
import itertools
from pathlib import Path

import numpy as np
from common import options, save_table, say

import fracpde as fp

args = options(__doc__, cells=24)


def runs(name: str, *keys: str) -> list[tuple[dict, list[dict]]]:
    """The rows of a table, grouped by the run that they come from."""
    with (Path(__file__).parent / "paper" / name).open() as file:
        rows = [{k: v if k == "operator" else float(v or 0) for k, v in row.items()} for row in csv.DictReader(file)]
    groups = [list(group) for _, group in itertools.groupby(rows, lambda row: [row[key] for key in keys])]
    return [(group[0], group) for group in groups]


table = []
say("Table 1: D^α y = −2 y^γ\n    α     γ    t  printed computed  one step earlier")
for case, rows in runs("ode_table.csv", "alpha", "gamma"):
    problem = fp.PowerDecay(alpha=case["alpha"], gamma=case["gamma"], rate=2, initial=5)
    result = fp.solve(problem, fp.uniform(50, 0.1), fp.GrunwaldLetnikov())
    for row in rows:
        q = fp.decay_index(result.times, result.values, row["t"], lags=[10])
        shifted = fp.decay_index(result.times[1:], result.values[:-1], row["t"], lags=[10])
        say(f"{row['alpha']:5g}{row['gamma']:6g}{row['t']:5g}{row['q_printed']:9.4f}{q:9.4f}{shifted:9.4f}")
        table.append((1, row["alpha"], row["gamma"], row["t"], row["q_printed"], q, shifted))

mesh = fp.unit_square(args.cells)
for case, rows in runs("pde_tables.csv", "operator", "p", "alpha"):
    operator = fp.PLaplace(case["p"]) if case["operator"] == "p-laplace" else fp.MeanCurvature()
    number = {0: 4, 3: 2}.get(case["p"], 3)
    if number != table[-1][0]:
        say(f"\nTable {number}: {case['operator']}\n    α     γ    t  printed computed")
    problem = fp.Problem(
        mesh,
        operator,
        alpha=case["alpha"],
        initial=lambda x, a=case["amplitude"]: a * np.sin(np.pi * x[:2]).prod(axis=0),
    )
    result = fp.solve(problem, fp.uniform(20, 1 / 150), fp.GrunwaldLetnikov())
    for row in rows:
        q = fp.decay_index(result.times, result.norms[2], row["t"])
        note = "  differs" if abs(q - row["q_printed"]) > 1.5e-4 else ""
        say(f"{row['alpha']:5g}{operator.gamma:6g}{row['t']:5g}{row['q_printed']:9.4f}{q:9.4f}{note}")
        table.append((number, row["alpha"], operator.gamma, row["t"], row["q_printed"], q, ""))

save_table(args.output / "tables.csv", ["table", "alpha", "gamma", "t", "printed", "computed", "shifted"], table)
