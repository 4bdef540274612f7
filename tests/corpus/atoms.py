"""Every convex or concave atom of cvxpy, in a constraint and in a cost, against a direct solve.

`python -m corpus.atoms` tries every combination, and the tests try some for each atom.
"""

import itertools
import sys
import warnings

import cvxpy as cp
import numpy as np
from cvxpy.transforms.partial_optimize import partial_optimize

import kkt_auction as ka

PSD = np.array([[2, 1, 0.5], [1, 2, 0.9], [0.5, 0.9, 1]])
WEIGHTS = np.array([1.0, 2.0, 6.0])
INSIDE = np.array([1.3, 1.1, 1.2])  # an allocation at which every atom is finite


def wide(x):
    return cp.vstack([x, np.array([0.5, -1, 0.2]) + x[::-1] / 2])


def symmetric(x):
    return cp.diag(x) + 0.05 * (1 - np.eye(3))


def pair(x):
    return cp.symmetric_wrap(cp.bmat([[x[0], 0.05], [0.05, (x[1] + x[2]) / 2]]))


def perspective(x):
    """Its function holds the argument, and with that any Parameter."""
    scale = cp.Variable(nonneg=True)
    return cp.perspective(cp.sum_squares(x), scale) + cp.transforms.indicator([scale == 2])


def support(x):
    y = cp.Variable(3)
    return cp.suppfunc(y, [cp.norm(y - 0.2) <= 1])(x)


def partial(x):
    y = cp.Variable(3)
    inner = cp.Problem(cp.Minimize(cp.sum(cp.abs(x - y) ** 3) + cp.norm1(y)), [y <= 0.5])
    return partial_optimize(inner, opt_vars=[y])


#: By cvxpy's name, and after a space the variant. Each takes a vector of three entries.
ATOMS = {
    "abs": cp.abs,
    "cummax": cp.cummax,
    "cvar": lambda x: cp.cvar(x, 0.5),
    "dotsort": lambda x: cp.dotsort(x, [2, 1]),
    "entr": cp.entr,
    "exp": cp.exp,
    "geo_mean": cp.geo_mean,
    "geo_mean exact": lambda x: cp.geo_mean(x, [1, 2, 4], approx=False),
    "harmonic_mean": cp.harmonic_mean,
    "huber": lambda x: cp.huber(x, 0.5),
    "inv_pos": cp.inv_pos,
    "inv_prod": cp.inv_prod,
    "kl_div": lambda x: cp.kl_div(x, x[::-1] / 2 + 0.5),
    "lambda_max": lambda x: cp.lambda_max(symmetric(x)),
    "lambda_min": lambda x: cp.lambda_min(symmetric(x)),
    "lambda_sum_largest": lambda x: cp.lambda_sum_largest(symmetric(x), 2),
    "lambda_sum_smallest": lambda x: cp.lambda_sum_smallest(symmetric(x), 2),
    "log": cp.log,
    "log1p": cp.log1p,
    "log_det": lambda x: cp.log_det(symmetric(x)),
    "log_normcdf": cp.log_normcdf,
    "log_sum_exp": cp.log_sum_exp,
    "log_sum_exp axis": lambda x: cp.log_sum_exp(wide(x), axis=0),
    "loggamma": cp.loggamma,
    "logistic": cp.logistic,
    "matrix_frac": lambda x: cp.matrix_frac(x, PSD),
    "matrix_frac of the matrix": lambda x: cp.matrix_frac(np.ones(3), symmetric(x)),
    "max": cp.max,
    "maximum": lambda x: cp.maximum(x, 0.5 - x, 0.3),
    "min": cp.min,
    "minimum": lambda x: cp.minimum(x, 0.5 - x, 0.3),
    "mixed_norm": lambda x: cp.mixed_norm(wide(x), 2, 1),
    "neg": cp.neg,
    "norm": lambda x: cp.norm(wide(x), "fro"),
    "norm axis": lambda x: cp.norm(wide(x), axis=1),
    "norm complex": lambda x: cp.norm(x + 1j * x[::-1]),
    "norm1": cp.norm1,
    "norm2": cp.norm2,
    "normNuc": lambda x: cp.normNuc(wide(x)),
    "norm_inf": cp.norm_inf,
    "partial_optimize": partial,
    "perspective": perspective,
    **{f"pnorm {p}": lambda x, p=p: cp.pnorm(x, p) for p in (3, 0.5, -1)},
    **{f"pnorm {p} exact": lambda x, p=p: cp.pnorm(x, p, approx=False) for p in (3, 0.5, -1)},
    "pos": cp.pos,
    **{f"power {p:.3g}": lambda x, p=p: x**p for p in (-2, 0.3, 4 / 3, 1.5, 3, 4, 6)},
    **{
        f"power {p:.3g} exact": lambda x, p=p: cp.power(x, p, approx=False)
        for p in (-1, 0.5, 4 / 3, 2, 3, 4, 6)
    },
    "power of a convex argument": lambda x: (cp.abs(x) - 0.1) ** 6,
    "power of a concave argument": lambda x: cp.minimum(x - 0.5, 0) ** 4,
    "power of a constant base": lambda x: cp.power(2, x),
    "ptp": cp.ptp,
    "quad_form": lambda x: cp.quad_form(x, PSD),
    "quad_form concave": lambda x: cp.quad_form(x, -PSD),
    "quad_form of a convex argument": lambda x: cp.quad_form(cp.abs(x), PSD),
    "quad_form of a concave argument": lambda x: cp.quad_form(-cp.abs(x), PSD),
    "quad_form concave of a convex argument": lambda x: cp.quad_form(cp.abs(x), -PSD),
    "quad_over_lin": lambda x: cp.quad_over_lin(x[1:], x[0]),
    "quantum_cond_entr": lambda x: cp.quantum_cond_entr(pair(x), (1, 2), 1, quad_approx=(1, 1)),
    "quantum_rel_entr": lambda x: cp.quantum_rel_entr(pair(x), np.eye(2), (1, 1)),
    "rel_entr": lambda x: cp.rel_entr(x, x[::-1] / 2 + 0.5),
    "scalene": lambda x: cp.scalene(x, 2, 3),
    "sigma_max": lambda x: cp.sigma_max(wide(x)),
    "sqrt": cp.sqrt,
    "square": cp.square,
    "std": cp.std,
    "sum_largest": lambda x: cp.sum_largest(x, 2),
    "sum_smallest": lambda x: cp.sum_smallest(x, 2),
    "sum_squares": cp.sum_squares,
    "suppfunc": support,
    "tr_inv": lambda x: cp.tr_inv(symmetric(x)),
    "tv": cp.tv,
    "tv matrix": lambda x: cp.tv(wide(x)),
    "var": cp.var,
    "von_neumann_entr": lambda x: cp.von_neumann_entr(pair(x)),
    "xexp": lambda x: cp.xexp(cp.pos(x)),
}

#: Each takes the allocation and a positive number or Parameter.
ARGUMENTS = {
    "shifted": lambda a, p: a - p,
    "scaled": lambda a, p: p * a - 0.5,
    "divided": lambda a, p: a / p - 0.5,  # which does not follow cvxpy's rules for Parameters
}
ROLES = ("constraint", "cost")
VALUES = (0.9, 0.7, 0.8)  # the first is written, and the others come through `with_parameters`


def convex(name, x):
    expression = ATOMS[name](x)
    total = cp.sum(expression) if expression.shape else expression
    return total if total.is_convex() else -total


def direct(written, weights=WEIGHTS):
    """The optimum that cvxpy finds for a function that one could give to `Domain`."""
    a = cp.Variable(len(weights), nonneg=True)
    entries = written(a).values()
    cost = sum(entry.expr for entry in entries if isinstance(entry, cp.Minimize))
    constraints = [entry for entry in entries if isinstance(entry, cp.Constraint)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem = cp.Problem(cp.Maximize(weights @ a - cost), constraints)
        problem.solve(cp.CLARABEL, use_quad_obj=False)
    assert problem.status == "optimal", problem.status
    return problem.solution.opt_val  # `value` is NaN just outside the domain of an atom


def problem_of(written):
    return ka.Problem([ka.Prior([weight], [1]) for weight in WEIGHTS], ka.Domain(3, written), 0)


def optimum(problem):
    outcome = problem.solve().run(WEIGHTS)
    return WEIGHTS @ outcome.allocation - outcome.cost


def check(name, role, argument, values=VALUES):
    """The optimum is that of a direct solve, which has numbers in the place of the Parameter."""

    def atom(a, p):
        return convex(name, ARGUMENTS[argument](a, p))

    def inside(p):
        return -direct(lambda a: {"at": a == INSIDE, "atom": cp.Minimize(atom(a, p))}, np.zeros(3))

    level = 0.1 + max(map(inside, values)) if role == "constraint" else None

    def written(p):
        return lambda a: {
            "atom": cp.Minimize(3 * atom(a, p)) if level is None else atom(a, p) <= level,
            "supply": cp.sum(a) <= 4,
        }

    parameter = cp.Parameter(pos=True, value=VALUES[0])
    first = problem_of(written(parameter))
    for value in values:
        problem = first if value == VALUES[0] else first.with_parameters({parameter: value})
        found, expected = optimum(problem), direct(written(value))
        assert abs(found - expected) <= 1e-5 * (1 + abs(expected)), (value, found, expected)


def main(names):
    failures = 0
    for case in itertools.product(names or ATOMS, ROLES, ARGUMENTS):
        try:
            check(*case)
        except Exception as error:
            failures += 1
            print(*case, f"{type(error).__name__}: {error}"[:200], sep=" | ", flush=True)
    print(f"{failures} failures")
    return failures


if __name__ == "__main__":
    sys.exit(bool(main(sys.argv[1:])))
