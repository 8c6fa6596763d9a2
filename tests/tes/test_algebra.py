"""The remainder's recursion, checked symbolically. Its slack hides errors from any simulation."""

import itertools

import jax
import numpy as np
import pytest
import sympy

from jaxsde.tes.remainder import Constants, Flow, departure, level_terms, local_remainder
from jaxsde.tes.tails import Areas, Tail

pytestmark = pytest.mark.usefixtures("x64")

SYMBOLS = Constants(*sympy.symbols(Constants._fields, positive=True))


def test_chen_identity_for_the_remainder():
    """Rem - Rem_L - Rem_R = [mu] h + ([sigma] - Dsigma sigma x_L) x_R + [F] S_R + [B] A_R."""
    noises, h = 3, sympy.Symbol("h")
    pairs = list(itertools.combinations(range(noises), 2))
    left, right = sympy.symarray("l", noises), sympy.symarray("r", noises)
    area_left, area_right = ({p: sympy.Symbol(f"{s}{p}") for p in pairs} for s in ("AL", "AR"))
    # One coordinate of the coefficients, at the start (0) and at the middle (1).
    mu, sigma = sympy.symarray("mu", 2), sympy.symarray("sigma", (2, noises))
    F = sympy.symarray("F", (2, noises, noises))

    def second_order(F, x, h, area):
        square = (np.outer(x, x) - h * np.eye(noises, dtype=int)) / 2
        return (F * square).sum() + sum((F[i, j] - F[j, i]) * area[i, j] for i, j in pairs)

    def model(at, x, h, area):
        return mu[at] * h + sigma[at] @ x + second_order(F[at], x, h, area)

    joined = {
        (i, j): area_left[i, j] + area_right[i, j] + (left[i] * right[j] - left[j] * right[i]) / 2
        for i, j in pairs
    }
    defect = model(0, left, h, area_left) + model(1, right, h, area_right)
    defect -= model(0, left + right, 2 * h, joined)
    claimed = (mu[1] - mu[0]) * h + (sigma[1] - sigma[0] - left @ F[0]) @ right
    claimed += second_order(F[1] - F[0], right, h, area_right)
    assert sympy.expand(defect - claimed) == 0


def test_the_recursion_is_the_sum_of_taylor_bounds_over_pairs():
    c = SYMBOLS
    root, h, X, Q, t, pi, alpha, rho = sympy.symbols("root h X Q t pi alpha rho", positive=True)
    # Norms on one pair of cells. `rest` is the left increment of Y less its part sigma x_L.
    x_l, x_r, a_l, a_r, rem, rest = per_pair = sympy.symbols("x_l x_r a_l a_r rem rest")
    square = lambda x: (x**2 + root * h) / 2
    rest_in_full = c.M0 * h + c.F0 * square(x_l) + c.B0 * a_l + rem
    largest = {x_l: X, x_r: X, a_l: 2 * pi, a_r: 2 * pi, rem: rho}
    move, D = c.S0 * x_l + rest, (c.S0 * x_l + rest_in_full).subs(largest)
    move_squared = (c.S0 * x_l) ** 2 + rest * (c.S0 * x_l + D)
    assert sympy.expand(move_squared.subs(D, move) - move**2) == 0
    pair = sympy.expand(
        c.M1 * move * h
        + (c.S1 * rest_in_full + c.S2 * move_squared / 2) * x_r
        + c.F1 * move * square(x_r)
        + c.B1 * move * a_r
    )
    # Each monomial's sum over the 1 / (2 h) pairs, by Hölder's inequality.
    sums = {
        x_l: t / h,
        x_r: t / h,
        x_l**2 * x_r: X * Q / 2,
        x_l * x_r**2: X * Q / 2,
        x_l * a_r: X * alpha,
        x_r * a_l: X * alpha,
        x_r * rem: X * rho,
    }
    H = c.M0 + c.F0 * (Q + root) / 2 + c.B0 * alpha + rho
    total = pair.coeff(rest, 1).subs(largest) * H
    for powers, factor in sympy.Poly(pair.coeff(rest, 0), *per_pair).terms():
        total += factor * sums[sympy.prod(x**n for x, n in zip(per_pair, powers, strict=True))]

    constant, linear, quadratic, step = level_terms(c, root, h, X, Q, t, pi, alpha)
    assert sympy.expand(constant + linear * rho + quadratic * rho**2 - total) == 0
    assert sympy.expand(step + rho - D) == 0


def test_the_levels_are_folded_from_the_finest_to_the_one_below_the_known():
    generator = np.random.default_rng(0)
    c = Constants(*generator.uniform(0.1, 0.3, (12, 1)))
    h, X, Q, pi, alpha = generator.uniform(0.1, 0.5, (5, 1, 4))
    rho = oscillation = 0.0
    for m in (3, 2, 1):
        at = [array[0, m] for array in (h, X, Q, np.sqrt(h * Q / 2), pi, alpha)]
        *polynomial, step = level_terms(c, np.sqrt(2), *at)
        oscillation += step + rho
        rho += polynomial[0] + polynomial[1] * rho + polynomial[2] * rho**2
    found = jax.jit(local_remainder, static_argnums=1)(
        c, 2, Tail(h, X, Q, *[None] * 5), Areas(pi, alpha, None)
    )
    np.testing.assert_allclose(found, [rho, oscillation], rtol=1e-12)


@pytest.mark.parametrize("incoming", [0.0, 0.02])
def test_the_global_bound_is_just_above_the_least_fixed_point(incoming):
    generator = np.random.default_rng(1)
    c = Constants(*generator.uniform(0.2, 0.6, (12, 1)))
    Jm, Nm, area, Gt, g = np.array([[1.3], [1.2], [0.01], [9.0], [0.2]])
    h, (Q, alpha, rho) = 2.0**-8, np.array([[2.1], [0.4], [0.01]])

    def implied(U):
        E = Jm * U
        theta = E**2 * (c.M2 + c.F2 * (Q + np.sqrt(2)) / 2) / 2 + c.S3 * E**3 * np.sqrt(Q / h) / 6
        variation = Nm * (c.B0 * alpha + rho + theta) + U**2 * Gt / 2
        forcing = incoming + Nm * (rho + theta) + area + g * incoming**2 / 2
        return forcing * np.exp(Nm * Jm * c.B1 * alpha + g * variation)

    least = incoming
    for _ in range(500):
        least = implied(least)
    flow, start = Flow(Jm, Nm, area, area, Gt, g), np.array([incoming])
    search = jax.jit(departure, static_argnums=2)
    found = incoming + search(c, flow, 2, h, Q, alpha, rho, start)
    assert least <= found <= 1.02 * least < 1
    assert search(c, flow, 2, h, Q, alpha, 30 * rho, start) == np.inf


def test_a_search_that_runs_out_of_iterations_gives_no_bound(monkeypatch):
    monkeypatch.setitem(departure.__globals__, "_ITERATIONS", 2)
    one = np.ones(1)
    # Here every U implies at least 1 + U^2, so no U implies itself.
    c, flow = Constants(*[one] * 12), Flow(one, one, one, one, 0 * one, 0 * one)
    assert departure(c, flow, 2, 1.0, one, 0 * one, 0 * one, 0 * one) == np.inf
