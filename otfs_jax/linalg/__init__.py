"""Banded and block-circulant operators and their solvers. Knows no radio."""
