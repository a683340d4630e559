"""Which terms are left to the quadrature points when EIM would need too many blocks for them."""

import numpy as np

from rbcli.parameters.variables import reference_of
from rbcli.system.expansion import ErrorRecord, Interpolant, Role
from rbcli.truth.affine import Interpolation
from rbcli.truth.discretisation import Discretisation
from rbcli.truth.form_terms import FieldTerm

# The residual of Q blocks and N trunk vectors costs a query (Q N)^2. Beyond this Q, with the N
# that a random field needs, that is more than a pass over an ordinary mesh.
MOST_BLOCKS = 60
_SEVERAL, _MANY = 4, 8  # parameters


def _parameters_in_space(truth: Discretisation, term: FieldTerm) -> tuple[int, bool]:
    """Count the parameters of a term's field, and say whether any has a distribution."""
    names = frozenset().union(*(entry.variables for entry in term.entries if entry.is_spatial))
    return len(names), any(p.distribution for p in truth.parameters if p.name in names)


def is_random_field(truth: Discretisation, term: FieldTerm) -> bool:
    """Whether EIM gets only MOST_BLOCKS for a term. The blocks of a load cost far less."""
    count, is_random = _parameters_in_space(truth, term)
    return is_random or (count >= _MANY and term.form_term.role is not Role.LOAD)


def is_rich(truth: Discretisation, term: FieldTerm) -> bool:
    """Whether a failure of EIM may be put down to the number of the field's parameters."""
    return is_random_field(truth, term) or _parameters_in_space(truth, term)[0] >= _SEVERAL


def obstacle(truth: Discretisation, term: FieldTerm) -> str | None:
    """Return what keeps a term from being evaluated at the quadrature points, if anything does."""
    obstacles = {
        "[time]": truth.interval,
        "a term in u": truth.nonlinear,
        "a velocity": not truth.space.symmetric,
        "[data] or representative fields": truth.layout.problem.has_data,
        "a power map": truth.layout.problem.power_maps,
        "a [map] of a solid": truth.mapping and truth.functions.components > 1,
        "such a field in a Dirichlet value": term.form_term.role is Role.DIRICHLET,
    }
    return next((name for name, is_there in obstacles.items() if is_there), None)


def placeholder(truth: Discretisation, term: FieldTerm) -> Interpolation:
    """Return the interpolation whose only block is the term at the reference parameters."""
    form_term, assembler = term.form_term, term.form_term.assembler
    interpolant = Interpolant(
        form_term.kind,
        term.entries,
        assembler.vertices[:0],
        np.zeros(0, int),
        np.ones((1, 1)),
        np.zeros((1, 0)),
        ErrorRecord([], [], 0.0, 0.0),
        assembler.space.shape,
        is_placeholder=True,
    )
    fields = np.array(form_term.field(term.entries, reference_of(truth.parameters)))
    return Interpolation(form_term.key, interpolant, fields)
