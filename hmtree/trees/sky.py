"""The geometry of a light cone: its observers, its patch of sky, and the copies of the box."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from hmtree.errors import HmtreeError
from hmtree.parameters import Values

MAX_COPIES = 2_000_000
MAX_COPIES_ACROSS = 1000
_MARGIN = 1e-3  # Mpc/h, for rounding


@dataclass(frozen=True)
class Sky:
    """What is looked at. Without a `depth` in Mpc/h, that is the one box, however far away."""

    observers: list[list[float]]
    box_size: float
    box_corner: float
    depth: float | None
    ra_min: float
    ra_width: float
    dec_min: float
    dec_max: float

    @classmethod
    def of(cls, simulation: dict[str, Any], parameters: Values, depth: float | None) -> Self:
        """The user's observers, or else the source's, or else one at the centre of the box."""
        size = simulation["box_size"]
        observers = parameters["observer"] or simulation["observers"] or [[size / 2] * 3]
        corner = 0.0 if parameters["observer"] else simulation["box_corner"]
        west, east, south, north = parameters["patch"] or (0.0, 360.0, -90.0, 90.0)
        width = (east - west) % 360 or 360.0
        return cls(observers, size, corner, depth, west % 360, width, south, north)

    def distance_range(self) -> list[tuple[float, float]]:
        """For each observer, the least and the greatest distance at which there are haloes."""
        if self.depth is not None:
            return [(0.0, self.depth)]
        centres = self.box_corner + self.box_size / 2 - np.array(self.observers)
        return list(zip(*_reach(centres, np.full(3, self.box_size / 2)), strict=True))

    def may_meet(
        self, position: Sequence[np.ndarray], slack: np.ndarray, near: float, far: np.ndarray
    ) -> np.ndarray:
        """Whether, within `slack` of each position, an observer may be `near` to `far` away."""
        if self.depth is not None:
            return np.full(len(slack), near <= self.depth + _MARGIN)
        found, slack = np.zeros(len(slack), bool), slack + _MARGIN
        for observer in self.observers:
            distance = np.sqrt(sum((x - o) ** 2 for x, o in zip(position, observer, strict=True)))
            found |= (distance + slack >= near) & (distance - slack <= far)
        return found

    def copies(self, low: Sequence[float], high: Sequence[float]) -> dict[str, np.ndarray]:
        """Each observer's copies of the region from `low` to `high` that may be in view.

        `x`, `y` and `z` are the observer's place as seen from the copy; `near` and `far` bound
        the distance of the copy's haloes.
        """
        centre, half = np.add(low, high) / 2, np.subtract(high, low) / 2
        shifts = [self._shifts(centre - observer, half) for observer in self.observers]
        observer = np.repeat(np.arange(len(shifts), dtype=np.int32), [len(s) for s in shifts])
        shift = np.concatenate(shifts).astype(np.int32)
        self._check_count(len(shift))
        place = np.array(self.observers)[observer] - shift * self.box_size
        near, far = _reach(centre - place, half)
        columns = {"observer": observer, "near": near, "far": far}
        columns |= dict(zip(("copy_x", "copy_y", "copy_z"), shift.T, strict=True))
        return columns | dict(zip("xyz", place.T, strict=True))

    def check_size(self) -> None:
        """Refuse a cone of too many copies, before any work is done."""
        if self.depth is not None:
            across = 2 * self.depth / self.box_size
            band = np.diff(np.sin(np.radians([self.dec_min, self.dec_max])))[0] / 2
            count = np.pi / 6 * across**3 * band * self.ra_width / 360 * len(self.observers)
            self._check_count(count if across <= MAX_COPIES_ACROSS else np.inf)

    def _check_count(self, count: float) -> None:
        if count > MAX_COPIES:
            raise HmtreeError(
                f"A cone {self.depth:,.0f} Mpc/h deep takes too many copies of this "
                f"{self.box_size:g} Mpc/h box: the limits are {MAX_COPIES:,} in all and "
                f"{MAX_COPIES_ACROSS:,} across. Lower --fill-to-redshift, or narrow --patch."
            )

    def _shifts(self, offset: np.ndarray, half: np.ndarray) -> np.ndarray:
        if self.depth is None:
            return np.zeros((1, 3))
        first = np.ceil((-self.depth - half - offset) / self.box_size)
        last = np.floor((self.depth + half - offset) / self.box_size)
        xs, ys, zs = (np.arange(a, b + 1) for a, b in zip(first, last, strict=True))
        plane = np.stack(np.meshgrid(0.0, ys, zs, indexing="ij"), axis=-1).reshape(-1, 3)
        found = [np.zeros((0, 3))]
        for x in xs:
            plane[:, 0] = x
            centres = offset + plane * self.box_size
            within = np.flatnonzero(_reach(centres, half)[0] <= self.depth)
            found.append(
                plane[within[self._may_show(centres[within], float(np.linalg.norm(half)))]]
            )
        return np.concatenate(found)

    def _may_show(self, centres: np.ndarray, radius: float) -> np.ndarray:
        """Whether spheres may overlap the patch."""
        x, y, z = centres.T
        across = np.hypot(x, y)

        def subtended(distance: np.ndarray) -> np.ndarray:
            angle = np.degrees(np.arcsin(radius / np.maximum(distance, max(radius, 1e-30))))
            return np.where(distance > radius, angle, 180)

        dec, slack = np.degrees(np.arctan2(z, across)), subtended(np.hypot(across, z))
        off_centre = (np.degrees(np.arctan2(y, x)) - self.ra_min - self.ra_width / 2 + 180) % 360
        in_ra = abs(off_centre - 180) <= self.ra_width / 2 + subtended(across)
        return in_ra & (dec + slack >= self.dec_min) & (dec - slack <= self.dec_max)


def _reach(centres: np.ndarray, half: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distances from the origin of the nearest and the furthest point of boxes."""
    near = np.linalg.norm(np.maximum(abs(centres) - half, 0), axis=1)
    return near, np.linalg.norm(abs(centres) + half, axis=1)
