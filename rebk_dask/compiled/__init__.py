"""Kernels with intricate logic, which numba compiles once. Import them only where they are used."""
