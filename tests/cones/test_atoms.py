"""cvxpy's atoms and its rarer forms give what cvxpy gives, or are refused with the reason."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from corpus.atoms import ARGUMENTS, ATOMS, PSD, ROLES, VALUES, check, direct, optimum, problem_of

import kkt_auction as ka

AFFINE = """
    bmat broadcast_to concatenate conj conv convolve cumsum deep_flatten diag diff einsum
    hermitian_wrap hstack imag kron matmul mean moveaxis multiply outer partial_trace
    partial_transpose permute_dims promote psd_wrap real reshape scalar_product skew_symmetric_wrap
    squeeze stack sum swapaxes symmetric_wrap trace transpose upper_tri vdot vec vec_to_upper_tri
    vstack
"""
NEITHER_CONVEX_NOR_CONCAVE = """
    ceil condition_number cumprod diff_pos dist_ratio eye_minus_inv floor gen_lambda_max gmatmul
    length one_minus_pos pf_eigenvalue prod resolvent sign
"""


def test_every_atom_of_cvxpy_is_listed():
    # A name with a capital is the class behind a function that is listed.
    names = {
        name
        for name, item in vars(cp).items()
        if name[0].islower() and getattr(item, "__module__", "").startswith("cvxpy.atoms")
    }
    listed = {name.split()[0] for name in ATOMS} | {*(AFFINE + NEITHER_CONVEX_NOR_CONCAVE).split()}
    assert len(names) > 100
    assert names - listed == set()


@pytest.mark.parametrize("name", ATOMS)
@pytest.mark.parametrize("role", ROLES)
def test_an_atom_agrees_with_a_direct_solve(name, role):
    """The argument is shifted and holds a Parameter, which is given another value in one of the
    two roles. The corpus tries every combination."""
    turn = list(ATOMS).index(name) + ROLES.index(role)
    check(name, role, list(ARGUMENTS)[turn % len(ARGUMENTS)], [VALUES[turn % 2]])


def objective(written):
    return optimum(problem_of(written))


def follows(written, parameter, values):
    """`written(a, p)` at each value in turn, against a direct solve with that value written in."""
    problem = problem_of(lambda a: written(a, parameter))
    for value in values:
        problem = problem.with_parameters({parameter: value})
        expected = direct(lambda a, value=value: written(a, value))
        assert optimum(problem) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("approx", "expected"), [(False, 15.551), (True, 12)])
def test_a_sixth_power_has_the_domain_that_cvxpy_gives_it(approx, expected):
    def written(a):
        return {"power": cp.sum(cp.power(a - 1, 6, approx=approx)) <= 3, "sum": cp.sum(a) <= 3.5}

    assert objective(written) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("approx", [False, True])
@pytest.mark.parametrize("p", [4 / 3, 1.6, 2.0001, 8 / 3, 3, 8, 10])
def test_other_powers_of_an_argument_that_could_be_negative(p, approx):
    def written(a):
        return {"power": cp.sum(cp.power(a - 1, p, approx=approx)) <= 3, "sum": cp.sum(a) <= 3.5}

    assert objective(written) == pytest.approx(direct(written), rel=1e-5)


def test_a_sixth_power_of_a_ratio_with_a_parameter():
    p = cp.Parameter(pos=True, value=2)
    problem = problem_of(lambda a: {"ball": cp.sum((a / p) ** 6) <= 1})
    dual_norm = np.linalg.norm([1, 2, 6], 6 / 5)
    assert problem.solve().objective == pytest.approx(2 * dual_norm)
    assert problem.with_parameters({p: 3}).solve().objective == pytest.approx(3 * dual_norm)


def test_an_even_power_of_a_negative_parameter_is_a_number():
    p = cp.Parameter(value=-1)
    follows(lambda a, p: {"supply": cp.sum(a) <= p**6}, p, [-1, -2])


def test_a_quadratic_form_of_absolute_values():
    def written(a):
        return {"risk": cp.quad_form(cp.abs(a - 1), PSD) <= 2}

    # Only the third bidder goes beyond 1: the others' values are below their marginal risks.
    assert objective(written) == pytest.approx(9 + 6 * np.sqrt(2))


def cone_3d(a, alpha):
    return {"cone": cp.PowCone3D(a[0], a[1], a[2], alpha), "supply": cp.sum(a) <= 3}


def cone_nd(a, alpha):
    return {"cone": cp.PowConeND(a[:2], a[2], alpha), "supply": cp.sum(a) <= 3}


def with_bounds(a, p):
    return {"cap": a <= cp.Variable(3, bounds=[0, 2 * p])}


@pytest.mark.parametrize(
    ("written", "values"),
    [
        (cone_3d, [0.3, 0.6, 0.8, 0.3]),
        (lambda a, p: cone_3d(a, 1 - p), [0.3, 0.6, 0.8]),
        (lambda a, p: cone_3d(a, p) | {"cap": a[2] <= 2 * p}, [0.3, 0.6, 0.8]),
        (cone_nd, [np.array([p, 1 - p]) for p in (0.3, 0.6, 0.8)]),
        (lambda a, p: {"huber": cp.sum(cp.huber(a, p)) <= 3}, [0.3, 0.6, 2]),
        (lambda a, p: {"cap": a <= 9, "cost": cp.Minimize(cp.sum(cp.huber(a, p)))}, [0.3, 2, 5]),
        (lambda a, p: {"sum": cp.sum(a) + cp.transforms.indicator([a <= p]) <= 3}, [1, 2, 3]),
        (with_bounds, [1, 2, 3]),
        (lambda a, p: {"cap": a <= cp.power(2, p)}, [1, 2, 3]),
    ],
)
def test_a_parameter_that_is_no_argument_of_an_atom(written, values):
    follows(written, cp.Parameter(np.shape(values[0]), pos=True, value=values[0]), values)


@pytest.mark.parametrize(
    ("written", "first", "wrong", "reason"),
    [(cone_3d, 0.3, 1.5, "open interval"), (cone_nd, [0.3, 0.7], [0.3, 0.3], "sum to 1")],
)
def test_an_exponent_out_of_range_is_refused(written, first, wrong, reason):
    p = cp.Parameter(np.shape(first), value=np.array(first))
    with pytest.raises(ka.InputError, match=reason):
        problem_of(lambda a: written(a, p)).with_parameters({p: wrong})
    assert np.array_equal(p.value, first)


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        ({"PSD": True}, [PSD, 2 * PSD, np.eye(3)]),
        ({"symmetric": True}, [PSD, 2 * PSD, np.eye(3)]),
        ({"diag": True}, [np.diag([1.0, 2, 3]), np.eye(3), 2 * np.eye(3)]),
        ({"sparsity": ([0, 1, 2], [0, 1, 2])}, [np.diag([1.0, 2, 3]), np.eye(3), 2 * np.eye(3)]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*sparse CVXPY expression")
def test_a_matrix_parameter_with_structure(kind, values):
    p = cp.Parameter((3, 3), **kind)
    p.value = values[0]
    follows(lambda a, p: {"rows": p @ a <= 1}, p, values)


def test_bounds_that_are_not_affine_in_a_parameter_are_refused():
    p = cp.Parameter(pos=True, value=2)
    with pytest.raises(ka.InputError, match="Write them as constraints"):
        ka.Domain(3, lambda a: with_bounds(a, p * p))


def test_infinite_values_come_and_go():
    p = cp.Parameter(3, value=np.ones(3))
    problem = problem_of(lambda a: {"caps": a <= p, "supply": cp.sum(a) <= 5})
    for caps, expected in [([1, 1, 2], 15), ([1, np.inf, 2], 18), (np.inf, 30), ([0, 0, 1], 6)]:
        problem = problem.with_parameters({p: caps})
        assert problem.solve().objective == pytest.approx(expected)


def test_infinite_values_are_refused_where_they_are_no_bound():
    size, price = cp.Parameter(value=1), cp.Parameter(value=1)
    problem = problem_of(
        lambda a: {"supply": size * cp.sum(a) <= 5, "fuel": cp.Minimize(price * cp.sum(a))}
    )
    with pytest.raises(ka.InputError, match="'supply'"):
        problem.with_parameters({size: np.inf})
    with pytest.raises(ka.InputError, match="'fuel' contains infinity"):
        problem.with_parameters({price: np.inf})


@pytest.mark.parametrize(
    "given", [{"value": np.eye(3)}, {"value": sp.eye_array(3)}, {"value": PSD, "nonneg": True}]
)
def test_sparse_values(given):
    values = [sp.csr_array(PSD), 2 * PSD, sp.csc_matrix(3 * np.eye(3)), sp.coo_array(PSD)]
    follows(lambda a, p: {"rows": p @ a <= 1}, cp.Parameter((3, 3), **given), values)


def test_a_callback_follows_the_parameters_that_it_reads():
    hours, rate = cp.Parameter(name="hours", value=2), cp.Parameter(name="rate", value=3)
    output = cp.CallbackParam(lambda: hours.value * rate.value, name="output")
    net = cp.CallbackParam(lambda: (output - 1).value)
    problem = problem_of(lambda a: {"supply": cp.sum(a) <= net, "caps": a <= 2 * hours})
    assert problem.solve().objective == pytest.approx(6 * 4 + 2)
    assert problem.with_parameters({hours: 1}).solve().objective == pytest.approx(6 * 2)
    faster = problem.with_parameters({"rate": 4})  # which is in no constraint itself
    assert faster.solve().objective == pytest.approx(6 * 4 + 2 * 3)
    assert faster.with_parameters({hours: 1}).solve().objective == pytest.approx(6 * 2 + 2)
    assert (hours.value, rate.value) == (2, 3)
    with pytest.raises(ka.InputError, match=r"(?i)callback"):
        problem.with_parameters({output: 1})


def test_a_callback_that_fails_or_is_copied():
    p = cp.Parameter(name="p", value=2)
    inverse = cp.CallbackParam(lambda: 1 / float(p.value), name="inverse")
    problem = problem_of(lambda a: {"supply": cp.sum(a) <= inverse})
    with pytest.raises(ka.InputError, match="'inverse' failed: ZeroDivisionError"):
        problem.with_parameters({p: 0})
    for twin in (pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem)):
        assert twin.solve().objective == pytest.approx(3)
        with pytest.raises(ka.InputError, match="callback was lost"):
            twin.with_parameters({"p": 4})


def partly_whole(shape, kind, index, **attributes):
    """The largest value of each entry, which is 2.5 unless the entry is whole."""

    def written(a):
        x = cp.Variable(shape, name="x", **{kind: index}, **attributes)
        return {"supply": cp.sum(a) <= cp.sum(x), "low": x >= 0, "high": x <= 2.5}

    return problem_of(written).solve().run([1, 2, 6]).variables["x"]


@pytest.mark.parametrize("kind", ["boolean", "integer"])
@pytest.mark.parametrize("index", [[(0, 0), (1, 2)], ((0, 0), (1, 2)), [[0, 0], [1, 2]]])
def test_indices_that_can_be_read_in_two_ways_are_refused(kind, index):
    with pytest.raises(ka.InputError, match=rf"two ways.*{kind}=\(\[0, 1\], \[0, 2\]\) for the f"):
        partly_whole((2, 3), kind, index)


@pytest.mark.parametrize(
    ("shape", "index", "entries"),
    [
        ((2, 3), ([0, 1], [0, 2]), [[0, 0], [1, 2]]),
        ((2, 3), ([0, 0], [1, 2]), [[0, 1], [0, 2]]),
        ((2, 3), np.nonzero([[0, 1, 1], [0, 0, 0]]), [[0, 1], [0, 2]]),
        ((2, 3), [(0, 0), (0, 2), (1, 1)], [[0, 0], [0, 2], [1, 1]]),
        ((2, 3), [(0, 2), (1, 1)], [[0, 2], [1, 1]]),  # there is no row 2
        ((2, 2), [(0, 1), (1, 0)], [[0, 1], [1, 0]]),  # both readings agree
        (3, [(0,), (2,)], [[0], [2]]),
        (3, [(0, 2)], [[0], [2]]),
        (3, [], []),
    ],
)
@pytest.mark.parametrize("attributes", [{}, {"nonneg": True}])
def test_indices_with_one_meaning(shape, index, entries, attributes):
    assert (
        np.argwhere(partly_whole(shape, "integer", index, **attributes) < 2.4).tolist() == entries
    )


def test_indices_outside_the_variable_are_refused():
    with pytest.raises(ka.InputError, match="does not name entries"):
        partly_whole((2, 3), "boolean", [(0, 5), (4, 1)])


def through_lines(a):
    flows = cp.Variable(2)
    return np.array([[1, 0], [-1, 1], [0, -1]]) @ flows == a


@pytest.mark.parametrize(
    "balance",
    [
        lambda a: cp.sum(a) == 0,
        lambda a: a[0] == -1e3 * a[1],
        lambda a: cp.sum(a) <= 0,
        through_lines,
    ],
)
@pytest.mark.parametrize(
    "size", [lambda a: cp.abs(a) <= 1, lambda a: cp.norm(a) <= 1e6, lambda a: cp.square(a) <= 1]
)
def test_a_balance_that_needs_negative_allocations_is_warned_of(balance, size):
    with pytest.warns(ka.AuctionWarning, match=r"negative allocation.*only a\[0\] = 0"):
        ka.Domain(3, lambda a: {"balance": balance(a), "size": size(a)})


@pytest.mark.parametrize(
    ("other", "expected"),
    [
        (lambda a: a[0] + a[1] == a[2], 8),
        (lambda a: cp.sum(a) == 1, 6),
        (lambda a: a[2] == 0, 3),
        (lambda a: a[1] + a[2] <= 0, 1),
        (lambda a: cp.abs(a[1:]) <= 0, 1),
    ],
)
def test_other_balances_are_not(other, expected):
    # The test configuration turns the warning into an error.
    assert objective(lambda a: [other(a), cp.abs(a) <= 1]) == pytest.approx(expected)


def test_a_sum_at_zero_is_warned_of_only_if_it_bars_everybody():
    assert objective(lambda a: [a[1] + a[2] == 0, a <= 1]) == pytest.approx(1)
    with pytest.warns(ka.AuctionWarning, match="negative allocation"):
        ka.Domain(3, lambda a: [cp.sum(a) == 0, a <= 1])


def test_a_supply_that_is_moved_to_zero_is_not_warned_of():
    p = cp.Parameter(value=1)
    problem = problem_of(lambda a: [cp.sum(a) == p, cp.abs(a) <= 1])
    assert problem.with_parameters({p: 0}).solve().objective == 0
