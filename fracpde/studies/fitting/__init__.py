"""Least-squares fits of any problem to measurements."""
