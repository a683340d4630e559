"""The recurrence of uncoupled modes over many steps, in the kernel or in NumPy."""

import ctypes

import numpy as np

from rbcli.arrays import Array, Indices
from rbcli.kernel.library import chosen_path


def solve_recurrence(
    start: Array, decay: Array, gains: Array, kinds: Indices, loads: Array
) -> Array:
    """Return v (steps + 1, modes), where v[n + 1] = decay v[n] + the sum of gains times loads.

    Step n uses row `kinds[n]` of `decay` (kinds, modes) and of `gains` (kinds, orders, modes).
    `loads` is (steps * orders, modes).
    """
    shape, path = (len(kinds), *gains.shape[1:]), chosen_path()
    states = np.empty((len(kinds) + 1, len(start)))
    states[0] = start
    if isinstance(path, str):
        factors, shift = decay[kinds], 1
        states[1:] = (gains[kinds] * loads.reshape(shape)).sum(axis=1)
        while shift <= len(kinds):  # each pass doubles the number of steps that a row sums up
            states[shift:] += factors * states[:-shift]
            factors, shift = factors[shift:] * factors[:-shift], 2 * shift
        return states
    arrays = [np.ascontiguousarray(each) for each in (decay, gains, kinds.astype(np.intp), loads)]
    pointers = (ctypes.c_void_p(each.ctypes.data) for each in (*arrays, states))
    path.recurrence(*map(ctypes.c_size_t, shape), *pointers)
    return states
