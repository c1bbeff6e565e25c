"""Sweeps over many blocks, with Gearhart–Koshy acceleration."""
