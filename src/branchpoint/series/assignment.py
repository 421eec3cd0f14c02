"""The matching of rows with columns at the least total cost."""

import numpy as np


def matched_pairs(costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that are matched, in rising order, and their columns.

    The plain cases need no optimiser, whose import takes longer than most searches of a duct.
    """
    rows = np.arange(len(costs))
    if 0 < len(costs) <= costs.shape[1] and np.isfinite(costs).all():
        if (costs == costs[0]).all():
            return rows, np.argsort(costs[0], kind="stable")[: len(costs)]
        cheapest = costs.argmin(axis=1)
        if len(set(cheapest.tolist())) == len(cheapest):
            return rows, cheapest
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(costs)


def assigned(costs: np.ndarray) -> np.ndarray:
    """Return the columns of `matched_pairs`."""
    return matched_pairs(costs)[1]
