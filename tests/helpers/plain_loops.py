"""The detectors as plain float64 loops over the published equations, for one QPSK vector.

Nothing here comes from the package. Es is 1.
"""

import numpy as np

W = np.sqrt(0.5)


def tanh_parts(z):
    return W * (np.tanh(z.real) + 1j * np.tanh(z.imag))


def to_beams(y, h):
    n = np.arange(len(y))
    d = np.exp(2j * np.pi * np.outer(n, n) / len(y)) / np.sqrt(len(y))
    return d.conj().T @ y, d.conj().T @ h


def mmse_bp(r, xi, n0, beams, users, variances, damping=0.0):
    """The joint LLRs l^a of eq. (20) after each layer. The paper's prior variances are all 1."""
    x, history = np.zeros(xi.shape[1], complex), []
    for v in variances:
        joint = np.zeros_like(x)
        for rows, members in zip(beams, users, strict=True):
            xi_g = xi[rows]
            for m in members:
                psi = n0 * np.eye(len(rows), dtype=complex)  # (11): the paper's first form
                for i in members:
                    if i != m:
                        psi += v * np.outer(xi_g[:, i], xi_g[:, i].conj())
                cancelled = r[rows] - xi_g @ x + xi_g[:, m] * x[m]  # (23)
                joint[m] += 2 * np.sqrt(2) * xi_g[:, m].conj() @ np.linalg.solve(psi, cancelled)
        if history:
            joint = (1 - damping) * joint + damping * history[-1]
        history.append(joint)
        x = tanh_parts(joint / 2)  # (22)
    return history


def mf_gabp(r, xi, n0, beams, x, layers, sigma=2.0, damping=0.0, schedule="sweep", f2=False):
    """gamma of eq. (26) after each layer."""
    used, users = sorted(set(np.ravel(beams))), range(xi.shape[1])

    def messages(n, replicas):
        residual = r[n] - xi[n] @ replicas
        return np.array([xi[n, m].conj() * (residual + xi[n, m] * replicas[m]) for m in users])

    beta = {n: messages(n, x) for n in used}  # (24), (25)
    history = [sum(beta.values())]
    for k in range(1, layers):
        sets = [used] if schedule == "none" else [[n for n in used if n % 4 == j] for j in range(4)]
        for members in [sets[(k - 1) % 4]] if schedule == "single" else sets:
            gamma = sum(beta.values())
            for n in members:
                omega = W * sum(abs(xi[i]) ** 2 for i in used if i != n)  # (30)
                scale = np.sqrt(2) / n0 if f2 else sigma / omega  # (28), (29)
                replicas = tanh_parts(scale * (gamma - beta[n]))  # (27)
                beta[n] = (1 - damping) * messages(n, replicas) + damping * beta[n]
        history.append(sum(beta.values()))
    return history


def gamp(r, xi, n0, q0, layers, c, o, damping, replica_damping, gain, ceiling, floor, anchor):
    """q after the last layer, for a channel whose columns have a mean energy of 1."""
    a, q = abs(xi) ** 2, q0
    for k in range(layers):
        x = tanh_parts(2 * W * q)
        s = a @ (1 - abs(x) ** 2)
        t_new = 1 / (c * s + n0 + floor)
        if k == 0:
            e, t, xbar = (r - xi @ x) * t_new, t_new, x
        else:
            e = (1 - damping) * (r - xi @ x + o * s * e) * t_new + damping * e
            t = (1 - damping) * t_new + damping * t
            xbar = (1 - replica_damping) * x + replica_damping * xbar
        p = a.T @ t
        q = np.minimum(gain, ceiling / p) * (p * xbar + xi.conj().T @ e) + anchor * q0
    return q


def ep(y, h, n0, layers, new_weight=0.2):
    """The cavity LLRs, ln P(+w)/P(-w), of the 2 M real unknowns."""
    h = np.block([[h.real, -h.imag], [h.imag, h.real]])
    y = np.concatenate([y.real, y.imag])
    lam, gam = np.full(h.shape[1], 2.0), np.zeros(h.shape[1])
    for _ in range(layers):
        sigma = np.linalg.inv(h.T @ h / (n0 / 2) + np.diag(lam))
        mu, s = sigma @ (h.T @ y / (n0 / 2) + gam), np.diag(sigma)
        variance = s / (1 - s * lam)
        centre = variance * (mu / s - gam)
        mean = W * np.tanh(W * centre / variance)
        spread = np.maximum(0.5 - mean**2, 1e-6)
        new_lam, new_gam = 1 / spread - 1 / variance, mean / spread - centre / variance
        gam = np.where(new_lam > 0, new_weight * new_gam + (1 - new_weight) * gam, gam)
        lam = np.where(new_lam > 0, new_weight * new_lam + (1 - new_weight) * lam, lam)
    return 2 * W * centre / variance


def oampnet2(y, h, n0, scalars):
    """r / tau^2 after the last layer, given each layer's (gamma, theta, phi, xi)."""
    n, m = h.shape
    x = np.zeros(m, complex)
    for gamma, theta, phi, xi in scalars:
        v = max((np.linalg.norm(y - h @ x) ** 2 - n * n0) / np.linalg.norm(h) ** 2, 1e-6)
        w = v * h.conj().T @ np.linalg.inv(v * h @ h.conj().T + n0 * np.eye(n))
        w *= m / np.trace(w @ h).real
        r = x + gamma * w @ (y - h @ x)
        missed = np.linalg.norm(np.eye(m) - theta * w @ h) ** 2
        tau2 = (v * missed + theta**2 * n0 * np.linalg.norm(w) ** 2) / m
        x = phi * (tanh_parts(2 * W * r / tau2) - xi * r)
    return r / tau2
