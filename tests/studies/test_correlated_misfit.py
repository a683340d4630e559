"""A misfit that follows a pattern in time widens the standard errors."""

import numpy as np
import pytest
from scipy.signal import lfilter

from rbcli.studies.noise import serial_widening


def test_the_widening_is_that_of_the_scatter_of_a_mean():
    white, owners = np.random.default_rng(0).standard_normal((400, 2000)), np.zeros(2000, int)
    drifting = lfilter([1], [1, -0.7], white)
    scatter = drifting.mean(axis=1).std() / (drifting.std() / np.sqrt(2000))
    assert serial_widening(drifting[0], owners) == pytest.approx(scatter, rel=0.15)
    assert all(serial_widening(row, owners) == 1 for row in white[:50])
