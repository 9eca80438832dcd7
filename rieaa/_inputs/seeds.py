"""Turn ``random_state`` into a generator or a seed."""

from __future__ import annotations

import numpy as np
from sklearn.utils import check_random_state


def draw_seed(random_state: int | np.random.RandomState | None) -> int:
    """Return the one integer from which all the randomness of a fit is derived."""
    return int(check_random_state(random_state).randint(np.iinfo(np.int32).max))
