"""The terms of docs/proofs/ball.md, copied into NumPy.

It shares the enclosures, the frame, the centre, its tails and the Jacobian's change,
each of which has its own test.
"""

import math
from types import SimpleNamespace

import numpy as np
from numpy.polynomial import Polynomial

from jaxsde.symbolic.arrays import as_array
from tests.walk.ball.probe import narrowing, squared_radius


def _norm(middle, radius=0.0):
    return np.linalg.norm(np.ravel(abs(middle) + radius))


def _apply(pair, *matrices):
    """A matrix on each axis of a (midpoint, radius) pair."""
    middle, radius = pair
    for matrix in matrices:  # each turn moves the first axis last
        middle, radius = (
            np.tensordot(middle, matrix, (0, 1)),
            np.tensordot(radius, abs(matrix), (0, 1)),
        )
    return np.array([middle, radius])


def _along(pair, vector):
    radius = pair[1] @ (abs(vector[0]) + vector[1]) + abs(pair[0]) @ vector[1]
    return np.array([pair[0] @ vector[0], radius])


def _exactly(tensor):
    return np.array([tensor, 0 * tensor])


def _eigenvalues(middle, radius):
    middle, radius, size = (middle + middle.T) / 2, (radius + radius.T) / 2, len(middle)
    centres = np.diag(middle)
    discs = np.sum(abs(middle) + radius, axis=1) - abs(centres)
    spread = math.sqrt(1 - 1 / size) * _norm(middle - centres.mean() * np.eye(size))
    spread += radius.sum(axis=1).max()
    lowest = max(min(centres - discs), centres.mean() - spread)
    return lowest, min(max(centres + discs), centres.mean() + spread)


def _lines(matrix):
    return math.sqrt(abs(matrix).sum(0).max() * abs(matrix).sum(1).max())


def _operator(middle, radius=0.0):
    sizes = abs(middle) + radius
    return min(_norm(sizes), _lines(sizes)) if len(sizes) >= 3 else _norm(sizes)


def _polynomials(rising, duration):
    """Enclosures on [0, S] of the polynomials in the rows."""
    rest = abs(rising[:, 2:]) @ duration ** np.arange(2, rising.shape[1])
    return np.array(
        [rising[:, 0] + rising[:, 1] * duration / 2, abs(rising[:, 1]) * duration / 2 + rest]
    )


def cases(probe, states):
    """What each case's proof starts from."""
    model, chart, box = probe.model, probe.chart, probe.region.box
    noisy, centre, frame = probe.step.coefficients.noisy, chart.centre, chart.frame
    variables = [*model.position, model.time]  # so the last derivative is in time

    def enclosures(values):
        slopes = model.calculus.derivatives(values, variables, 1)[1]
        tensors = model.calculus.derivatives(slopes, variables, 1)
        if values.ndim == 2:  # the order of differentiation changes an enclosure a little
            order = [*noisy, *probe.step.coefficients.quiet, model.dimension]
            second = model.calculus.derivatives(values, [variables[i] for i in order], 2)[2]
            tensors[1] = second[..., np.argsort(order), :][..., np.argsort(order)]
        return [as_array([list(box(x)) for x in t.flat]).T.reshape(2, *t.shape) for t in tensors]

    def here(values):
        return model.at(probe.time, probe.position, model.derivatives(values, 1)[1])

    covariance = model.covariance[np.ix_(noisy, noisy)]
    given = dict(
        zip(
            ("mu1", "mu2", "a1", "a2"),
            enclosures(model.drift) + enclosures(covariance),
            strict=True,
        )
    )
    tails = np.zeros(model.dimension, object)
    for j, layer in enumerate(probe.step.coefficients.layers):
        tails[layer] = centre.lag(j, probe.region.duration) if centre.order + j > 1 else np.inf
    given |= {
        "slope": here(covariance)[..., noisy],
        "jacobian": here(model.drift),
        "rising": [[*row, *[0.0] * 9][:9] for row in centre.rising],
        "tails": tails,
        "factor": frame.factor,
        "mixing": frame.mixing,
    }
    if probe.step.follows:
        given["change"], given["trace_change"] = probe.region.jacobian_change()
    if separation := probe.step.coefficients.separation:
        f, slopes = separation.scales, separation.slopes
        parts = [*map(model.time_derivative, (f, slopes)), separation.curvatures]
        given["own"] = as_array([[list(box(x)) for x in part] for part in parts])
        given["gamma"] = model.at(probe.time, probe.position, slopes)
    columns = dict(zip(given, probe.evaluate(given.values(), states), strict=True))
    for name in ("mu1", "mu2", "a1", "a2"):
        lower, upper = np.moveaxis(columns[name].astype(float), 1, 0)
        columns[name] = np.stack([upper + lower, upper - lower], 1) / 2
    columns |= {"trial": states.trial, "tau": states.tau, "pace": states.pace}
    return [
        SimpleNamespace(**{name: column[i] for name, column in columns.items()})
        for i in range(len(states.x))
    ]


def majorants(sizes, radius, power=2):
    """Es and Er, each with its first two derivatives, at the radius."""
    r = Polynomial([radius, 1])
    zb, shrink = r + sizes.g * r**2 / 2, 1 - sizes.g * radius
    undo = Polynomial([1, sizes.g / shrink, (sizes.g / shrink) ** 2]) / shrink
    tops = (sizes.e0 + sizes.e1 * zb, sizes.n2 * r**2 + sizes.eta * (zb**2 - r**2) / 2)
    return [np.pad((top * undo**power).coef, (0, 2))[:3] * [1, 1, 2] for top in tops]


class Proof:
    """`terms` maps each name to the range of its coefficient."""

    def __init__(self, step, case):
        self.step, self.case, self.terms = step, case, {}
        self.layers = layers = step.coefficients.layers
        self.size, self.noisy = len(case.factor), layers[0]
        self.inverse, self.unmixing = np.linalg.inv(case.factor), np.linalg.inv(case.mixing)
        self.out, self.into = self.inverse[self.noisy], case.factor.T[self.noisy]
        self.nu = [np.linalg.norm(self.unmixing[:, layer], 2) for layer in layers]
        self.duration, self.radius = min(case.trial, case.tau), self.extent(0)
        self.wander = np.zeros(self.size)
        for j, layer in enumerate(layers[1:], 1):
            omega = np.linalg.norm(case.mixing[layer], 2)
            self.wander[layer] = (
                np.linalg.norm(case.factor[layer], axis=1) * omega * self.extent(j - 1)
            )
        heading = _polynomials(case.rising[:, 1:], self.duration) + [[0], [1]] * self.wander
        self.heading = np.c_[heading, [case.pace, 0]]
        self.jacobian = _apply(case.mu1[..., :-1], self.inverse, case.factor.T)
        self.lag()
        self.measure()
        self.wall = self.shear() if step.follows else 0.0
        self.wall += self.noise()
        self.drift()

    def extent(self, j):
        ball, trial, x = self.step.ball, self.case.trial, np.linspace(0, 1, 5000)[1:]
        whole = np.max(x ** (2 * j + 1) * squared_radius(ball, x) / narrowing(ball, x))
        lead = math.log(math.expm1(2 * ball.beta) / (2 * ball.beta)) if ball.beta else 0.0
        x = min(math.exp(lead - 1 / (2 * j + 1)), self.case.tau / trial)
        cut = x ** (2 * j + 1) * ball.q * (lead - math.log(x))
        return trial ** (j + 0.5) * math.sqrt(min(whole, cut))

    def either(self, name, size):
        self.terms[name] = (-size, size)

    def lag(self):
        case, noisy = self.case, self.noisy
        self.lags = [_norm(abs(self.inverse[np.ix_(x, x)]) @ case.tails[x]) for x in self.layers]
        speeding = _polynomials(case.rising[:, 2:] * np.arange(2, 9), self.duration)
        self.f0 = _norm(*_apply(_along(case.mu1, self.heading) + [[-1], [1]] * speeding, self.out))
        is_better = self.lags[0] * self.duration ** (self.step.order - 1) <= 2 * self.f0
        if self.step.order > 1 and (is_better or not self.step.coefficients.may_kink):
            self.f0 = 0.0
        else:
            self.lags[0] = 0.0
        self.out0 = self.out[:, noisy]

    def measure(self):
        case, noisy, out, into = self.case, self.noisy, self.out0, self.into[:, self.noisy]
        slope = _apply(_exactly(case.slope), out, out, into)[0]
        self.gamma = gamma = (
            slope + np.einsum("ikj->ijk", slope) - np.einsum("jki->ijk", slope)
        ) / 2
        square = np.einsum("ink,jnl->ijkl", gamma, gamma)
        from_chart = np.einsum("ijn,nkl->ijkl", slope, gamma) - square - square.swapaxes(2, 3)
        across, star = case.a2[:, :, :, noisy], self.heading.copy()
        star[:, noisy] = 0
        v = _apply(self.heading[:, noisy], out)
        hessian = _apply(across[..., noisy], out, out, into, into)
        leading = hessian + _exactly(from_chart)
        e1 = _norm(*_along(hessian, v) + _apply(_along(across, star), out, out, into))
        e0 = _norm(*_apply(_along(case.a1, star), out, out) + _along(_exactly(slope), v))
        self.form, self.spreading = (np.einsum("nijjl->nil", x) for x in (leading, hessian))
        self.divergence = np.einsum("nii->n", self.form) / 2
        unfolded = [np.moveaxis(gamma, axis, 0).reshape(len(gamma), -1) for axis in range(3)]
        self.sizes = SimpleNamespace(
            g=math.sqrt(max(_eigenvalues(x @ x.T, 0 * x @ x.T)[1] for x in unfolded)),
            eta=_norm(*hessian),
            n2=_norm(*leading) / 2,
            e1=e1,
            e0=e0 + self.duration * e1 * _norm(*v),
        )

    def shear(self):
        jacobian, duration = self.inverse @ self.case.jacobian @ self.case.factor, self.duration
        strain, spin, change = (
            (jacobian + jacobian.T) / 2,
            (jacobian - jacobian.T) / 2,
            self.case.change,
        )
        lower, trace = np.tril(strain) - np.eye(self.size) * strain / 2, np.trace(strain)
        skew, diagonal = (lower - lower.T) / 2, np.diag(lower)
        discs = np.sum(abs(strain), axis=1) - 2 * abs(diagonal)
        least, most = min(2 * diagonal - discs), max(2 * diagonal + discs)
        outside = _lines(np.tril(lower, -1))
        size, spread = outside + max(abs(diagonal)), outside + np.ptp(diagonal) / 2
        swell = 1 / (1 - duration * max(most, 0) / 2)
        squared = 1 + duration * max(duration * size**2 - least, 0)
        self.sizes.e0 *= squared
        self.f0, self.lags[0] = self.f0 * squared**0.5, self.lags[0] * squared**0.5
        o = (most - least) * _lines(3 * skew / 4 - spin / 2) + 2 * spread * swell * _lines(change)
        third = (most - least) * _lines(skew) + 2 * _lines(spin) * spread + size**2
        self.either("jacobian 0", _lines((change + change.T) / 2))
        self.either("divergence", self.case.trace_change)
        self.terms["volume"] = self.terms["narrowed volume"] = (trace / 2, trace / 2)
        self.terms["narrowed strain"] = (-most / 2, (duration * size**2 - least) / 2)
        self.terms["second order"] = (-o - max(most, -least) ** 2 / 8, o + 1.5 * _lines(skew) ** 2)
        self.terms["second volume"] = (-np.sum(lower**2) / 2, swell * np.sum(diagonal**2))
        self.either("third order", third * size * swell)
        return squared - 1

    def noise(self):
        g, n2, radius, n, nu = self.sizes.g, self.sizes.n2, self.radius, len(self.noisy), self.nu[0]
        zb, k, root = radius + g * radius**2 / 2, 1 / (1 - g * radius), math.sqrt(n)
        es, er = majorants(self.sizes, radius)
        excess, rows = self.duration * es + er, self.case.mu1[:, self.noisy, :-1]
        f1 = _norm(
            *self.jacobian[:, self.noisy][..., self.noisy] + [[[-1]], [[1]]] * self.spreading
        )
        f2 = _norm(abs(self.out0) @ (abs(rows[0]) + rows[1]) @ self.wander)
        slow = self.f0 + self.lags[0] * self.duration ** (self.step.order - 1) + f2
        l0, bulk = _norm(np.einsum("iik->k", self.gamma)), _norm(self.gamma)
        l1, several, e1 = l0 + g**2 * k * radius, n > 1, root * self.sizes.e1
        self.either("a4", n2 / 2)
        self.either("a5", (er[0] - n2 * radius**2) / (2 * radius**3))
        self.either("aW", es[0] / 2)
        a2 = ((g * k / 2 + l1) * er[0] + f1 * (k * zb - radius)) / radius**2
        self.either("a2", nu * (a2 + several * (l0 + g) * g**2 * k))
        self.either("a1", nu * (k * e1 + (k - 1) * slow + (g * k / 2 + l1) * es[0]))
        a0 = several * (((l0 + g) * g * k * radius) ** 2 + (k**2 - 1) * (l0**2 + bulk**2)) / 2
        a0 += l1 * k * (self.duration * (slow + e1) + f1 * zb + g * excess[0] / 2)
        self.either("a0", a0 + excess[0] * (l1**2 + k**2 * g * bulk) / 2)
        return excess[0]

    def range_of_form(self, blocks):
        metric, inlet = np.eye(self.size), self.unmixing[:, self.noisy]
        if self.step.ball.beta:
            order = np.concatenate(self.layers)
            form = ((metric + inlet @ inlet.T) / 2)[np.ix_(order, order)]
            metric[np.ix_(order, order)] = np.linalg.inv(np.linalg.cholesky(form))
        return _eigenvalues(*_apply(blocks, metric @ self.unmixing, metric @ self.case.mixing.T))

    def drift(self):
        case, layers, noisy, nu = self.case, self.layers, self.noisy, self.nu
        self.either("drift's rate", nu[0] * self.f0)
        self.either("lag", np.dot(nu, self.lags))
        if self.step.follows:
            return
        middle, radius = np.einsum("nii->n", case.mu1[..., :-1]) + [-1, 1] * self.divergence
        self.terms["divergence"] = (-middle - radius, radius - middle)
        depth = np.array([self.step.coefficients.depth[i] for i in range(self.size)])
        offsets = depth[None] - depth[:, None]
        links = np.where(offsets[..., None] == -1, case.mu2[:, :, :-1], 0.0)
        moved = _apply(_along(links, self.heading), self.inverse, case.factor.T)
        for m in range(len(layers)):
            blocks = np.where(offsets == m, self.jacobian, 0.0)
            if m == 0:
                blocks += moved
                blocks[np.ix_([0, 1], noisy, noisy)] += [[[-1]], [[1]]] * self.form
            self.terms[f"jacobian {m}"] = self.range_of_form(blocks)
        if self.step.coefficients.has_cubic_term:
            chi = 1 + self.sizes.g * self.radius / 2
            upper = np.tri(self.size, dtype=bool).T
            hessian = np.where(upper, links[..., :-1], links[..., :-1].swapaxes(2, 3))
            hessian = _apply(hessian, self.inverse[layers[1]], self.into, self.into)
            link = self.inverse[layers[1]] @ case.jacobian @ self.into.T
            bent = hessian + _exactly(np.tensordot(link, self.gamma, 1))
            size = _norm(np.array([max(map(abs, _eigenvalues(*x))) for x in bent.swapaxes(0, 1)]))
            self.either("cubic", nu[1] * (size + _norm(*hessian) * (chi**2 - 1)) / math.sqrt(27))
            self.either("bent link", nu[1] * _norm(*moved[:, layers[1]][..., noisy]) * (chi - 1))


class SeparableProof(Proof):
    def measure(self):
        case, f = self.case, np.diag(self.case.factor)
        lower, upper = np.moveaxis(case.own.astype(float), -1, 0)
        rate, twist, curvature = np.stack([upper + lower, upper - lower], 1) / 2
        v, spread = self.heading[:, :-1]
        carried = [curvature[0] * v, curvature[1] * (abs(v) + spread) + abs(curvature[0]) * spread]
        e1 = np.sum(abs(case.pace * twist + carried), 0)
        e0 = np.sum(abs(case.pace * rate + [case.gamma * v, abs(case.gamma) * spread]), 0)
        hessian = curvature * [f, abs(f)]
        self.sizes = SimpleNamespace(
            g=max(abs(case.gamma)),
            eta=max(np.sum(abs(hessian), 0)),
            n2=max(abs(hessian[0] + case.gamma**2) + hessian[1]) / 2,
            e1=max(e1),
            e0=max((e0 + self.duration * e1 * (abs(v) + spread)) / abs(f)),
        )
        self.form, self.divergence = np.zeros((2, self.size, self.size)), np.zeros(2)
        self.correlation = case.mixing @ case.mixing.T
        powers = (np.linalg.matrix_power(self.correlation, n) for n in (4, -4))
        self.wide, self.steep = (abs(x).sum(1).max() ** 0.25 for x in powers)
        self.nu, kappa = [math.sqrt(self.steep)], self.wide * self.steep
        self.chi = (kappa + 1) / (2 * math.sqrt(kappa))

    def noise(self):
        g, radius, d, wide, steep = self.sizes.g, self.radius, self.size, self.wide, self.steep
        es, er = majorants(self.sizes, radius, 1)
        e0, e1, e2 = self.duration * es + er
        zb, k, f1 = radius + g * radius**2 / 2, 1 / (1 - g * radius), _operator(*self.jacobian)
        slow = self.f0 + self.lags[0] * self.duration ** (self.step.order - 1)
        m1, m2 = self.chi + wide * steep * e0 / 2, 1 + steep * e0 / 2
        m3, m4 = 1 + e0 + wide * e0, g * k * (1 + e0 / 2)
        self.either("a4", m1 * er[0] / radius**2)
        self.either("aW", m2 * d * es[0])
        self.either("aS", m1 * es[0])
        a2 = m2 * wide * er[0] / radius**2 + (wide + m3 * self.chi) * er[1] / radius
        self.either("a2", a2 + self.chi * (m4 * er[0] / radius + f1 * (k * zb / radius - 1)))
        a1 = math.sqrt(d * wide) * es[1] + math.sqrt(d * steep) * (m3 * es[1] + m4 * es[0])
        self.either("a1", a1 + math.sqrt(steep) * (k - 1) * slow)
        drifts = k * math.sqrt(d) * (self.duration * slow + f1 * math.sqrt(wide) * zb) + d * m4 * e0
        a0 = d * ((wide + 1) * e1**2 / 2 + (1 + e0) * e2) + g * k * (d * (1 + e0) * e1 + drifts)
        self.either("a0", a0)
        return (1 + math.sqrt(wide * steep) * e0) ** 2 - 1

    def range_of_form(self, blocks):
        if not self.step.coefficients.separation.is_correlated:
            return _eigenvalues(*blocks)
        centre = (np.diag(blocks[0]).min() + np.diag(blocks[0]).max()) / 2
        rest = self.chi * _operator(blocks[0] - centre * np.eye(self.size), blocks[1])
        return centre - rest, centre + rest
