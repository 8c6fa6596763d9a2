"""A linear model's mean and covariance in 200-digit decimals, by the plainest method."""

import decimal

import numpy as np

as_decimals = np.frompyfunc(lambda x: decimal.Decimal(float(x)), 1, 1)


def exact_law(matrix, offset, noise, duration):
    """F, c and C, still in decimals."""
    with decimal.localcontext(prec=200):
        a, b, s = map(as_decimals, (matrix, offset, noise))
        halvings = 30 + int(np.log2(1 + abs(np.asarray(matrix)).sum() * duration))
        h = decimal.Decimal(float(duration)) / 2**halvings
        flow, shift, covariance = as_decimals(np.eye(len(a))), 0 * b, 0 * a
        terms = (a * h, b * h, s @ s.T * h)
        for k in range(2, 12):
            flow, shift, covariance = flow + terms[0], shift + terms[1], covariance + terms[2]
            terms = (a @ terms[0], a @ terms[1], a @ terms[2] + terms[2] @ a.T)
            terms = [term * h / k for term in terms]
        for _ in range(halvings):
            covariance = covariance + flow @ covariance @ flow.T
            flow, shift = flow @ flow, shift + flow @ shift
        return flow, shift, covariance


def mean_and_covariance(matrix, offset, noise, x0, duration):
    flow, shift, covariance = (x.astype(float) for x in exact_law(matrix, offset, noise, duration))
    return flow @ np.asarray(x0, float) + shift, covariance


def variance_along(direction, covariance):
    with decimal.localcontext(prec=200):
        return float(as_decimals(direction) @ covariance @ as_decimals(direction))
