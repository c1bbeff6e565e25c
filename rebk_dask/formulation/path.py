"""What `regularize` asks for beyond a solve, checked before any work is done."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rebk_dask.errors import InputError, suggestion
from rebk_dask.methods.regularization.rules import RULES
from rebk_dask.numeric import Array


def real_numbers(name: str, value: Any, zero: bool) -> Array:
    kind = "numbers that are not negative" if zero else "positive numbers"
    try:
        array = np.array(value)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "iuf" or not array.size:
        raise InputError(f"{name} must be {kind}, not {value!r}.")
    if (bad := ~np.isfinite(array) | (array < 0 if zero else array <= 0)).any():
        raise InputError(f"{name} must be {kind}, but one is {array[bad].flat[0]}.")
    return array.astype(float)


@dataclass(frozen=True, eq=False)
class PathRequest:
    rule: str
    strengths: Array | None  # ascending, each once

    @classmethod
    def of(cls, rule: Any, strengths: Any, noise: Any) -> "PathRequest":
        if not isinstance(rule, str) or rule not in RULES:
            raise InputError(f"Unknown rule {rule!r}. {suggestion(rule, RULES)}")
        if rule == "discrepancy" and noise is None:
            raise InputError("rule='discrepancy' needs noise, the length of the noise in b.")
        if rule != "discrepancy" and noise is not None:
            raise InputError(f"rule={rule!r} makes no use of noise. Use rule='discrepancy'.")
        if strengths is not None:
            strengths = real_numbers("strengths", strengths, zero=False)
            if strengths.ndim > 1:
                raise InputError(f"strengths must be a list, but its shape is {strengths.shape}.")
            strengths = np.unique(strengths)
        return cls(rule, strengths)

    @property
    def identity(self) -> list[Any]:
        return [self.rule, *(() if self.strengths is None else self.strengths.tolist())]

    def require_penalty(self, size: float) -> None:
        if not size:
            raise InputError("penalty is zero, so there is no strength to choose. Use solve.")
