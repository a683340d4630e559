"""A `cached_property` for long work that threads may do at once, each on its own object.

In Python 3.11, functools holds one lock for all objects of a class while it computes the value.
"""

import functools
from contextlib import nullcontext
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    def cached_property(function):
        descriptor = functools.cached_property(function)
        descriptor.lock = nullcontext()  # Later versions have no lock, and ignore this.
        return descriptor
