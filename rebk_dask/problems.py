"""Test problems whose minimum-norm least-squares solution is known."""

from rebk_dask.experiments.problems import Problem, for_matrix, type1, type2

__all__ = ["Problem", "for_matrix", "type1", "type2"]
