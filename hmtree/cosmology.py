"""Ages and distances. Importing astropy, which the tests compare with, would slow every ingest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

SPEED_OF_LIGHT = 299792.458  # km/s
_GYR = 977.7922216807891  # in Mpc / (km/s)
# An age is integrated over this many e-foldings of the scale factor.
_E_FOLDINGS = 40
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


@dataclass(frozen=True)
class Cosmology:
    """A background without radiation, as N-body codes integrate it."""

    hubble: float  # H0 over 100 km/s/Mpc
    omega_m: float
    omega_lambda: float
    w0: float = -1.0
    wa: float = 0.0

    def expansion(self, z: ArrayLike) -> np.ndarray:
        """H(z) over H0."""
        stretch = 1 + np.asarray(z, np.float64)
        power = 3 * (1 + self.w0 + self.wa) * np.log(stretch) - 3 * self.wa * (1 - 1 / stretch)
        curvature = (1 - self.omega_m - self.omega_lambda) * stretch**2
        return np.sqrt(self.omega_m * stretch**3 + curvature + self.omega_lambda * np.exp(power))

    def hubble_rate(self, z: np.ndarray) -> np.ndarray:
        """H(z), in km/s per proper Mpc/h."""
        return 100 * self.expansion(z)

    def expands(self) -> bool:
        """Whether it has expanded all along, so that ages and distances exist."""
        with np.errstate(all="ignore"):
            rate = self.expansion(np.geomspace(1 / 1.1, 1e4, 500) - 1)
            return bool(((rate > 0) & (rate < 1e10)).all() and np.isfinite(self.ages([1e4])).all())

    def ages(self, redshifts: Sequence[float]) -> list[float]:
        """Ages of the universe, in Gyr."""
        now = np.log1p(redshifts)
        times = _integral(lambda z: 1 / self.hubble_rate(z), now, _E_FOLDINGS, 4 * _E_FOLDINGS)
        return (times * _GYR / self.hubble).tolist()

    def distances(self, redshifts: Sequence[float]) -> list[float]:
        """Comoving distances, in Mpc/h."""
        return self._distances(np.array(redshifts), 40).tolist()

    def distance_table(self, redshifts: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        """Whole comoving distances in Mpc/h that span zero and these redshifts, and z at each."""
        low, high = np.log1p([min(0, *redshifts), max(0, *redshifts)])
        known = np.expm1(np.linspace(low - 0.02, high + 0.02, 400))
        chi = self._distances(known, 40)
        steps = np.arange(np.ceil(chi[0]), np.floor(chi[-1]) + 1)
        below, z = np.searchsorted(chi, steps, "right") - 1, np.interp(steps, chi, known)
        for _ in range(2):  # Newton's method
            excess = chi[below] + self._distances(z, 1, known[below]) - steps
            z -= excess * self.hubble_rate(z) / SPEED_OF_LIGHT
        return steps, z

    def _distances(self, z: np.ndarray, panels: int, start: ArrayLike = 0.0) -> np.ndarray:
        first = np.log1p(start)
        return SPEED_OF_LIGHT * _integral(
            lambda z: (1 + z) / self.hubble_rate(z), first, np.log1p(z) - first, panels
        )


def _integral(
    of_z: Callable[[np.ndarray], np.ndarray], start: ArrayLike, length: ArrayLike, panels: int
) -> np.ndarray:
    """Integrals over ln(1 + z), by Gauss-Legendre quadrature on equal panels."""
    shares = (np.arange(panels)[:, None] + (_NODES + 1) / 2).ravel() / panels
    z = np.expm1(np.asarray(start)[..., None] + np.asarray(length)[..., None] * shares)
    return (of_z(z) * np.tile(_WEIGHTS, panels)).sum(axis=-1) * np.asarray(length) / (2 * panels)
