"""What each observed variable tells of the state."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from firstguess_obsproc.observations import OCCULTED, Variable

# The variables of a family see much the same errors, so each is estimated from the others.
_FAMILY = {variable: variable.name.lower() for variable in Variable}
_FAMILY |= dict.fromkeys((Variable.GH, Variable.PS, Variable.MSL, *OCCULTED), "height")
_FAMILY |= dict.fromkeys((Variable.T, Variable.TV), "temperature")


@dataclass(frozen=True)
class Families:
    """Those of a table's rows."""

    variable: NDArray[np.uint8]

    @property
    def names(self) -> list[str]:
        present = np.flatnonzero(np.bincount(self.variable)).tolist()
        return sorted({_FAMILY[Variable(code)] for code in present})

    def within(self, names: Collection[str]) -> NDArray[np.bool_]:
        return np.array([family in names for family in _FAMILY.values()])[self.variable]
