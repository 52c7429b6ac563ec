"""The distributions of a risk's mean, for many risks at once."""

from typing import NamedTuple, Protocol

import numpy as np

from polars_cred.numerics.arrays import Vector


class Law(Protocol):
    def mean(self) -> Vector: ...
    def mode(self) -> Vector: ...
    def variance(self) -> Vector: ...
    def quantile(self, level: float) -> Vector: ...


class Normal(NamedTuple):
    centre: Vector
    sd: Vector

    def mean(self) -> Vector:
        return self.centre

    def mode(self) -> Vector:
        return self.centre

    def variance(self) -> Vector:
        return self.sd**2

    def quantile(self, level: float) -> Vector:
        from scipy.special import ndtri

        return self.centre + self.sd * float(ndtri(level))


class Gamma(NamedTuple):
    shape: Vector
    rate: Vector

    def mean(self) -> Vector:
        return self.shape / self.rate

    def mode(self) -> Vector:
        return np.maximum(self.shape - 1, 0) / self.rate

    def variance(self) -> Vector:
        return self.shape / self.rate**2

    def quantile(self, level: float) -> Vector:
        from scipy.special import gammaincinv

        return np.asarray(gammaincinv(self.shape, level) / self.rate)


class InverseGamma(NamedTuple):
    shape: Vector
    scale: Vector

    def mean(self) -> Vector:
        return self.scale / (self.shape - 1)

    def mode(self) -> Vector:
        return self.scale / (self.shape + 1)

    def variance(self) -> Vector:
        return self.mean() ** 2 / _if_positive(self.shape - 2)

    def quantile(self, level: float) -> Vector:
        return 1 / Gamma(self.shape, self.scale).quantile(1 - level)


class Beta(NamedTuple):
    a: Vector
    b: Vector

    def mean(self) -> Vector:
        return self.a / (self.a + self.b)

    def mode(self) -> Vector:
        # Without a peak inside it is the steeper end, or the middle if neither is.
        a, b = np.maximum(self.a - 1, 0), np.maximum(self.b - 1, 0)
        return np.where(a + b > 0, a / _if_positive(a + b), (1 + np.sign(self.a - self.b)) / 2)

    def variance(self) -> Vector:
        return self.mean() * (1 - self.mean()) / (self.a + self.b + 1)

    def quantile(self, level: float) -> Vector:
        from scipy.special import betaincinv

        return np.asarray(betaincinv(self.a, self.b, level))


class Odds(NamedTuple):
    """scale · (1 − p)/p, for a p that is Beta(a, b)."""

    a: Vector
    b: Vector
    scale: Vector

    def mean(self) -> Vector:
        return self.scale * self.b / (self.a - 1)

    def mode(self) -> Vector:
        return self.scale * np.maximum(self.b - 1, 0) / (self.a + 1)

    def variance(self) -> Vector:
        return self.mean() * (self.mean() + self.scale) / _if_positive(self.a - 2)

    def quantile(self, level: float) -> Vector:
        failure, success = (
            Beta(self.b, self.a).quantile(level),
            Beta(self.a, self.b).quantile(1 - level),
        )
        return self.scale * failure / success


def _if_positive(values: Vector) -> Vector:
    return np.where(values > 0, values, np.nan)
