"""Kernels compiled by numba. Import them only where they are used, for numba loads slowly."""
