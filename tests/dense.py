"""Tariffs with normal priors, fitted plainly on a dense design."""

import numpy as np


def walk(size):
    steps = np.diff(np.eye(size), axis=0)
    return np.linalg.pinv(steps.T @ steps)


def penalised(rows, blocks, covariances, power, noise):
    """A dense fit of each row's rate, with these normal priors. `power` is None for a sum."""
    roots = [np.linalg.eigh(each) for each in covariances]
    z = np.hstack(
        [
            np.ones((rows.height, 1)),
            *(b @ (v * np.sqrt(np.maximum(s, 0))) for b, (s, v) in zip(blocks, roots, strict=True)),
        ]
    )
    w, beta = rows["years"].to_numpy() / noise, np.zeros(z.shape[1])
    x, penalty = (
        (rows["claims"] / rows["years"]).to_numpy(),
        np.diag(1.0 * (np.arange(len(beta)) > 0)),
    )
    for _ in range(100):
        mean = z @ beta if power is None else np.exp(z @ beta)
        working, score = (
            (w, w * (x - mean))
            if power is None
            else (w * mean ** (2 - power), w * (x - mean) * mean ** (1 - power))
        )
        information = z.T * working @ z + penalty
        beta += np.linalg.solve(information, z.T @ score - penalty @ beta)
    return mean, z, np.linalg.inv(information)


def indicators(codes, size=None):
    codes = np.unique(codes, return_inverse=True)[1] if size is None else np.asarray(codes)
    return np.eye(size or codes.max() + 1)[codes]


def centred(covariance, weight=None):
    """About the weighted mean, and scaled to an average variance of 1."""
    weight = np.ones(len(covariance)) if weight is None else weight
    centring = np.eye(len(weight)) - weight / weight.sum()
    covariance = centring @ covariance @ centring.T
    return covariance / covariance.diagonal().mean()


def early(share):
    return np.minimum.outer(*[np.log(1 + 50 * share)] * 2)
