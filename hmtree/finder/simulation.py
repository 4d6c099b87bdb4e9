"""A small particle-mesh simulation, for trying hmtree out. It is not for science.

The mesh softens gravity on the scale of the smaller haloes, and the steps are long.
Positions x are in mesh cells, time is in units of 1 / H0, and momenta are a^2 dx/dt.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy import fft
from scipy.integrate import fixed_quad, quad

from hmtree.cosmology import Cosmology
from hmtree.kernels import kernel

COSMOLOGY = Cosmology(hubble=0.68, omega_m=0.31, omega_lambda=0.69)
_SIGMA_8, _TILT, _SHAPE = 0.81, 0.965, 0.18
_START, _LONGEST_STEP = 0.05, 0.02  # the first scale factor, and a step in its square root


@dataclass(frozen=True)
class ParticleMesh:
    """A periodic box, `box` Mpc/h wide, of `side`^3 particles on a mesh twice as fine."""

    box: float
    side: int
    seed: int

    @property
    def _mesh(self) -> int:
        return 2 * self.side

    def snapshots(self, scale_factors: np.ndarray, threads: int) -> Iterator[pa.Table]:
        """Evolve by leapfrog, and yield a table that `find` reads at each scale factor."""
        efunc = COSMOLOGY.expansion

        def span(power: int, start: float, end: float) -> float:
            """Integrate dt / a^power."""
            return fixed_quad(lambda a: a ** -(power + 1) / efunc(1 / a - 1), start, end)[0]

        # The Zel'dovich approximation, at a time when the growth rate is still 1.
        a = _START
        growth = _growth(a) / _growth(1)
        shift = growth * self._displacement()
        lattice = 2.0 * np.indices((self.side,) * 3).reshape(3, -1) + 0.5
        x, p = self._wrap(lattice + shift), a**2 * efunc(1 / a - 1) * shift
        green = self._green()
        force = self._force(x, green, threads)
        for stop in scale_factors:
            steps = int(np.ceil((np.sqrt(stop) - np.sqrt(a)) / _LONGEST_STEP))
            for end in np.geomspace(a, stop, steps + 1)[1:]:
                middle = np.sqrt(a * end)
                p += force * span(1, a, middle)
                x = self._wrap(x + p * span(2, a, end))
                force = self._force(x, green, threads)
                p += force * span(1, middle, end)
                a = end
            yield self._table(x, p, a)

    def _wrap(self, x: np.ndarray) -> np.ndarray:
        return x - np.floor(x / self._mesh) * self._mesh

    def _displacement(self) -> np.ndarray:
        """Draw the linear displacement of each particle today, in cells."""
        spacing = self.box / self.side
        k, k2 = _waves(self.side)
        noise = np.random.default_rng(self.seed).standard_normal((self.side,) * 3)
        delta = fft.rfftn(noise) * np.sqrt(linear_power(np.sqrt(k2) / spacing) / spacing**3)
        return np.stack([2 * fft.irfftn(1j * q * delta / k2, noise.shape).ravel() for q in k])

    def _green(self) -> np.ndarray:
        """Return what turns counts into a times the potential, undoing the clouds' smoothing."""
        k, k2 = _waves(self._mesh)
        green = -1.5 * COSMOLOGY.omega_m * 8 / k2
        for q in k:
            green = green / np.sinc(q / (2 * np.pi)) ** 4
        green[0, 0, 0] = 0
        return green.astype(np.float32)

    def _force(self, x: np.ndarray, green: np.ndarray, threads: int) -> np.ndarray:
        counts, force = np.zeros((self._mesh,) * 3, np.float32), np.zeros_like(x)
        _deposit(x, counts)
        modes = fft.rfftn(counts, workers=threads) * green
        _pull(x, fft.irfftn(modes, workers=threads, overwrite_x=True), force)
        return force

    def _table(self, x: np.ndarray, p: np.ndarray, a: float) -> pa.Table:
        cell = self.box / self._mesh
        phases = np.concatenate([x * cell, p * (100 * cell / a)]).astype(np.float32)
        columns = dict(zip(("x", "y", "z", "vx", "vy", "vz"), phases, strict=True))
        header = {
            "BoxSize": self.box,
            "Redshift": 1 / a - 1,
            "Omega_M": COSMOLOGY.omega_m,
            "Omega_DE": COSMOLOGY.omega_lambda,
            "H0": 100 * COSMOLOGY.hubble,
        }
        metadata = {key: str(value) for key, value in header.items()}
        return pa.table({"pid": np.arange(x.shape[1]), **columns}, metadata=metadata)


def linear_power(k: np.ndarray) -> np.ndarray:
    """Return today's linear power spectrum, with the BBKS transfer function."""

    def shape(k: np.ndarray) -> np.ndarray:
        q = k / _SHAPE
        damping = 1 + 3.89 * q + (16.1 * q) ** 2 + (5.46 * q) ** 3 + (6.71 * q) ** 4
        return k**_TILT * (np.log1p(2.34 * q) / (2.34 * q)) ** 2 / np.sqrt(damping)

    y = np.geomspace(1e-3, 1e3, 4000)  # k times 8 Mpc/h
    top_hat = 3 * (np.sin(y) - y * np.cos(y)) / y**3
    variance = np.trapezoid((y / 8 * top_hat) ** 2 * shape(y / 8), y / 8) / (2 * np.pi**2)
    return shape(k) * _SIGMA_8**2 / variance


def _growth(a: float) -> float:
    """Return the linear growth factor, up to a constant."""
    efunc = COSMOLOGY.expansion
    return efunc(1 / a - 1) * quad(lambda b: (b * efunc(1 / b - 1)) ** -3, 0, a)[0]


def _waves(n: int) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Return a real FFT's wave vectors per cell, and their squares with 1 in place of 0."""
    full, half = 2 * np.pi * fft.fftfreq(n), 2 * np.pi * fft.rfftfreq(n)
    k = np.meshgrid(full, full, half, indexing="ij", sparse=True)
    k2 = k[0] ** 2 + k[1] ** 2 + k[2] ** 2
    k2[0, 0, 0] = 1
    return k, k2


@kernel
def _cloud(x: float, mesh: int) -> tuple[tuple[int, float], tuple[int, float]]:
    """Return the two cells that a particle's cloud covers along an axis, each with its share."""
    cell = int(x)
    past = x - cell
    cell = cell if cell < mesh else 0
    return (cell, 1 - past), (cell + 1 if cell + 1 < mesh else 0, past)


@kernel
def _deposit(x: np.ndarray, counts: np.ndarray) -> None:
    """Spread the particles over the mesh, by cloud in cell."""
    mesh = len(counts)
    for n in range(x.shape[1]):
        xs, ys, zs = _cloud(x[0, n], mesh), _cloud(x[1, n], mesh), _cloud(x[2, n], mesh)
        for i, u in xs:
            for j, v in ys:
                for k, w in zs:
                    counts[i, j, k] += u * v * w


@kernel
def _pull(x: np.ndarray, phi: np.ndarray, force: np.ndarray) -> None:
    """Interpolate the potential's downhill slope to the particles. Negative indices wrap."""
    mesh = len(phi)
    for n in range(x.shape[1]):
        xs, ys, zs = _cloud(x[0, n], mesh), _cloud(x[1, n], mesh), _cloud(x[2, n], mesh)
        fx = fy = fz = 0.0
        for i, u in xs:
            for j, v in ys:
                for k, w in zs:
                    fx += u * v * w * (phi[i - 1, j, k] - phi[i + 1 - mesh, j, k])
                    fy += u * v * w * (phi[i, j - 1, k] - phi[i, j + 1 - mesh, k])
                    fz += u * v * w * (phi[i, j, k - 1] - phi[i, j, k + 1 - mesh])
        force[0, n], force[1, n], force[2, n] = fx / 2, fy / 2, fz / 2
