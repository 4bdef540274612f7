"""A user's domain, the test of a point against it, and a direct solve. Only cvxpy is used."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.unary_operators import NegExpression

FAMILIES = {}


def family(make):
    """Register a function from a random generator to a `Case`."""
    FAMILIES[make.__name__] = make
    return make


def bidders(random, least=2, most=12, large=0.0):
    """Usually a few, and with probability `large` from 30 to 150."""
    low, high = (30, 150) if random.random() < large else (least, most)
    return int(random.integers(low, high + 1))


def spread(random, low, high, size=None):
    """Uniform in the logarithm."""
    return np.exp(random.uniform(np.log(low), np.log(high), size))


@dataclass
class Case:
    """`constraints` is all that the library sees. The rest is what the domain's author knows."""

    constraints: Callable
    # By bidder, about how much it can get; and the same for the user's variables, by name.
    unit: np.ndarray
    units: dict = field(default_factory=dict)
    # A typical value per unit allocated. By default all bidders have about as much at stake.
    worth: np.ndarray | float | None = None
    # The natural size of a constraint, where the sum of its terms at those units is not it.
    sizes: dict = field(default_factory=dict)
    # Given the variables by name: equivalent, well-scaled constraints for the direct solve to use
    # instead. None drops one that cannot bind.
    twin: Callable | None = None
    linear: bool = True
    indivisible: bool = False

    @property
    def n(self):
        return len(self.unit)

    @property
    def tolerance(self):
        return 1e-7 if self.linear else 1e-6


class NoReferenceError(Exception):
    """The direct solve gave nothing that can be trusted."""


class Written:
    """The user's own constraint objects. A point is a dict of values by name, "a" among them."""

    def __init__(self, case):
        self.case = case
        a = cp.Variable(case.n, name="a", nonneg=True, integer=case.indivisible)
        self.constraints = case.constraints(a)
        self.variables = {"a": a}
        for constraint in self.constraints.values():
            self.variables |= {variable.name(): variable for variable in constraint.variables()}
        units = {"a": case.unit, **case.units}
        self.units = {
            name: np.broadcast_to(1.0 if is_whole(variable) else units[name], variable.shape)
            for name, variable in self.variables.items()
        }

    def fault(self, point, tolerance):
        """How the point breaks the domain, or None.

        Sizes come from the case's units, so a wild answer cannot widen its own tolerance.
        """
        for name, variable in self.variables.items():
            value, unit = np.asarray(point[name], float), self.units[name]
            if value.shape != variable.shape or not np.isfinite(value).all():
                return f"{name} is not a finite array of shape {variable.shape}"
            allowed = nearest_allowed(variable, value)
            if (error := np.max(abs(value - allowed) / unit)) > tolerance:
                return f"{name} breaks its sign, bounds or kind by {error:.2g} of its unit"
            # Rounded first, or 1e-9 of a boolean would open a big-M row.
            variable.save_value(allowed)
        for name, constraint in self.constraints.items():
            with np.errstate(all="ignore"):
                error = np.max(excess(constraint) / self.size(name, constraint))
            if not error <= tolerance:
                return f"{name!r} is broken by {error:.2g} of its size"
        return None

    def size(self, name, constraint):
        if name in self.case.sizes:
            return self.case.sizes[name]
        size = sum(self.magnitude(side) for side in constraint.args)
        return np.where(size > 0, size, 1.0)

    def magnitude(self, expression):
        """The expression with every variable at its unit, and no term cancelling another."""
        if all(map(is_whole, expression.variables())):
            # Whole variables are exact, so M * (1 - z) counts as the 0 or M that it is.
            return abs(expression.value)
        if isinstance(expression, cp.Variable):
            return self.units[expression.name()]
        parts = [self.magnitude(part) for part in expression.args]
        return parts[0] if isinstance(expression, NegExpression) else abs(expression.numeric(parts))


def is_whole(variable):
    return bool(variable.attributes["boolean"] or variable.attributes["integer"])


def nearest_allowed(variable, value):
    kind = variable.attributes
    if is_whole(variable):
        value = np.round(value)
    if kind["boolean"]:
        value = np.clip(value, 0, 1)
    if kind["nonneg"]:
        value = np.maximum(value, 0)
    if kind["symmetric"]:
        value = (value + value.T) / 2
    return value if kind["bounds"] is None else np.clip(value, *kind["bounds"])


def excess(constraint):
    """By how much each row fails. For cones, cvxpy's own residual would call a solver."""
    if isinstance(constraint, cp.SOC):
        bound, vector = (side.value for side in constraint.args)
        return np.linalg.norm(vector, axis=constraint.axis) - bound
    if isinstance(constraint, cp.PowCone3D):
        x, y, z = (side.value for side in constraint.args)
        return abs(z) - x**constraint.alpha.value * y ** (1 - constraint.alpha.value)
    if isinstance(constraint, cp.PSD):
        matrix = constraint.expr.value
        return -np.linalg.eigvalsh((matrix + matrix.T) / 2)[0]
    if isinstance(constraint, cp.constraints.Equality):
        return abs(constraint.expr.value)
    return constraint.expr.value


def highs(tolerance, **more):
    feasibility = ["primal", "dual", "mip"]
    options = {f"{kind}_feasibility_tolerance": tolerance for kind in feasibility}
    return {"solver": cp.HIGHS, "mip_rel_gap": 0, "mip_abs_gap": 0, **options, **more}


def clarabel(tolerance, **more):
    options = dict.fromkeys(["tol_feas", "tol_gap_abs", "tol_gap_rel"], tolerance)
    return {"solver": cp.CLARABEL, **options, **more}


LINEAR_ATTEMPTS = [highs(1e-9), highs(1e-10, presolve="off")]
CONIC_ATTEMPTS = [
    clarabel(1e-10),
    clarabel(1e-9),
    clarabel(1e-10, max_step_fraction=0.8, equilibrate_enable=False),
    clarabel(1e-9, max_step_fraction=0.6),
    clarabel(1e-8, max_step_fraction=0.9),
    {"solver": cp.SCS, "eps_abs": 1e-10, "eps_rel": 1e-10},
]


class Reference:
    """Maximises w·a with every variable and row in its natural unit, where solvers are reliable."""

    def __init__(self, case):
        self.written = written = Written(case)
        self.attempts = LINEAR_ATTEMPTS if case.linear else CONIC_ATTEMPTS
        self.scaled, self.stand_ins, rows = {}, {}, []
        for name, variable in written.variables.items():
            kind, unit = variable.attributes, written.units[name]
            kept = {key: kind[key] for key in ("nonneg", "boolean", "integer", "symmetric")}
            self.scaled[name] = x = cp.Variable(variable.shape, **kept)
            self.stand_ins[name] = cp.multiply(unit, x)
            # Far bounds are left out. That is safe, as the optimum is tested against them all.
            for sign, bound in zip((-1, 1), kind["bounds"] or (), strict=False):
                if np.max(abs(bound / unit)) < 1e4:
                    rows.append(sign * (x - bound / unit) <= 0)
            variable.save_value(np.ones(variable.shape))  # sizes read the whole variables
        twin = case.twin(**written.variables) if case.twin else {}
        for name, constraint in (written.constraints | twin).items():
            if name in twin:
                rows += [] if constraint is None else [self.substituted(constraint)]
            else:
                row = self.substituted(constraint.expr) / written.size(name, constraint)
                rows.append(type(constraint)(row, cp.Constant(0)))
        self.gains = cp.Parameter(case.n)
        self.problem = cp.Problem(cp.Maximize(self.gains @ self.scaled["a"]), rows)

    def substituted(self, node):
        if isinstance(node, cp.Variable):
            return self.stand_ins[node.name()]
        return node.copy([self.substituted(part) for part in node.args]) if node.args else node

    def best(self, weights):
        """An optimal point, which meets the user's constraints ten times closer than ours must."""
        written = self.written
        gains = weights * written.units["a"]
        self.gains.value = gains / (abs(gains).max() or 1)
        for attempt in self.attempts:
            try:
                with warnings.catch_warnings(action="ignore"):
                    self.problem.solve(warm_start=False, **attempt)
            except cp.SolverError:
                why = "the solver failed"
                continue
            why = self.problem.status
            if why == cp.OPTIMAL:
                point = {name: written.units[name] * x.value for name, x in self.scaled.items()}
                if not (why := written.fault(point, written.case.tolerance / 10)):
                    return point
        raise NoReferenceError(why)
