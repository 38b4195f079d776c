"""Formulas in case files. Python's parser gives the tree; only the listed operations are ever evaluated."""

from .formula import Formula as Formula
