"""A dense system in continuous time by the matrix exponential, which shares no code with rbcli."""

import numpy as np
from scipy.linalg import expm


def integrate(a, m, heat, knots, loads, times, fixed=None, held=None):
    """Return u, and the flow into the `fixed` unknowns, of m du/dt + a u = loads at the `times`.

    `loads` and `held` have a row for each of the `knots`, and are linear between them. `heat` is
    m u at time 0. At a jump the earlier value is given.
    """
    fixed = np.zeros(len(a), bool) if fixed is None else fixed
    free, held = ~fixed, np.zeros(np.shape(loads)) if held is None else held * fixed
    inverse, size = np.linalg.inv(m[free][:, free]), free.sum()
    decay = a[free][:, free] @ inverse
    forcing = (loads - held @ a)[:, free] + (held @ m)[:, free] @ decay.T
    fields, flows, w = np.zeros((len(times), len(a))), np.zeros(len(times)), heat[free]
    for i in np.flatnonzero(np.diff(knots) > 0):
        length = knots[i + 1] - knots[i]
        slope, rise, ramp = ((x[i + 1] - x[i]) / length for x in (forcing, held, loads))
        system = np.zeros((size + 2, size + 2))
        system[:size], system[-1, -2] = np.column_stack([-decay, forcing[i], slope]), 1
        for row in np.flatnonzero((times > knots[i] + 1e-13) & (times <= knots[i + 1] + 1e-13)):
            elapsed = times[row] - knots[i]
            state = expm(system * elapsed) @ np.r_[w, 1, 0]
            u, rate = held[i] + elapsed * rise, rise.copy()
            u[free] = inverse @ (state[:size] - (m @ u)[free])
            rate[free] = inverse @ ((system @ state)[:size] - (m @ rate)[free])
            fields[row], flows[row] = u, (m @ rate + a @ u - loads[i] - elapsed * ramp)[fixed].sum()
        w = (expm(system * length) @ np.r_[w, 1, 0])[:size]
    return fields, flows
