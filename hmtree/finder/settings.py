"""The finder's parameters: what the user asked for, and what is in force at a snapshot."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from hmtree.cosmology import Cosmology
from hmtree.energy import GRAVITY, Gravity
from hmtree.errors import HmtreeError, warn
from hmtree.finder.grid import TICKS
from hmtree.finder.particles import ParticleFile, critical_density
from hmtree.parameters import flag_of
from hmtree.virial import EDS_OVERDENSITY, virial_overdensity

_KERNEL_RADIUS = 0.4
# The thresholds over the mean density in an Einstein-de Sitter universe.
_THRESHOLDS = {"l0_density": 60.0, "l1_density": 200.0, "l2_density": 800.0}
# AbacusSummit's base cosmology. No halo depends on h, which only sets the ages.
_ASSUMED_HUBBLE = 0.6736
# A value must be above the first bound, and at most the second.
_RANGES = {
    "box_size": (0, 1e5),
    "redshift": (-0.9, 1e3),
    "omega_m": (0, 5),
    "omega_lambda": (-5, 5),
    "w0": (-5, 5),
    "wa": (-10, 10),
    "hubble": (0, 5),
    "particle_mass": (0, 1e17),
    "softening": (0, 1e3),
    "kernel_radius": (0, 10),
    "linking_length": (0, 10),
    "min_particles": (1, 1e9),
    "subsample": (0, 1),
    **dict.fromkeys(_THRESHOLDS, (0, 1e9)),
}


@dataclass(frozen=True)
class Settings:
    """Everything that decides one snapshot's haloes. The thresholds are those in force."""

    n_particles: int
    box_size: float
    particle_mass: float
    cosmology: Cosmology
    hubble_is_assumed: bool
    redshift: float
    gravity: Gravity
    l0_density: float
    l1_density: float
    l2_density: float
    stored_density: bool
    kernel_radius: float = _KERNEL_RADIUS
    linking_length: float = 0.25
    min_particles: int = 35
    unbind: bool = False
    subsample: float = 1.0

    @property
    def spacing(self) -> float:
        """The mean particle spacing, in ticks."""
        return TICKS / math.cbrt(self.n_particles)

    @property
    def tick(self) -> float:
        """One tick, in comoving Mpc/h."""
        return self.box_size / TICKS


def resolve(file: ParticleFile, given: dict[str, Any], own_density: bool) -> Settings:
    """Take each parameter from the user, or else from the file's header, or else the default."""
    header = dict(file.header)
    # What the header derived from a value that the user has corrected no longer holds.
    changed = {name for name in given if given[name] != header.get(name, given[name])}
    if changed & {"redshift", "omega_m", "omega_lambda"}:
        header = {name: value for name, value in header.items() if name not in _THRESHOLDS}
    if "particle_mass" in changed:
        header.pop("newton", None)
    values = _checked(file, header | given)
    values["hubble_is_assumed"] = "hubble" not in values
    defaults = {"hubble": _ASSUMED_HUBBLE, "omega_lambda": 1 - values["omega_m"]}
    background = {f.name: values.pop(f.name) for f in fields(Cosmology) if f.name in values}
    cosmology = Cosmology(**defaults | background)
    expansion, virial_factor = _background(file, cosmology, values["redshift"])
    for name, default in _THRESHOLDS.items():
        if name in given or name not in header:
            values[name] = values.get(name, default) * virial_factor
    spacing = values["box_size"] / math.cbrt(file.n_particles)
    all_matter = cosmology.omega_m * critical_density() * spacing**3
    mass = values.setdefault("particle_mass", all_matter)
    if not 0.75 < mass / all_matter < 1.05:
        warn(
            f"{file.paths[0]}: the particles hold {mass / all_matter:.3g} times the matter that "
            "omega_m puts in the box, and the finder's thresholds are over their own mean "
            "density. Check --box-size, --particle-mass and --omega-m."
        )
    gravity = Gravity(
        gm=values.pop("newton", GRAVITY) * mass,
        scale_factor=1 / (1 + values["redshift"]),
        hubble=100 * expansion,
        softening=values.pop("softening", spacing / 40),
    )
    radii = {source.get("kernel_radius", _KERNEL_RADIUS) for source in (values, header)}
    values["stored_density"] = file.has_density and len(radii) == 1 and not own_density
    settings = Settings(file.n_particles, cosmology=cosmology, gravity=gravity, **values)
    _check_fit(file, settings)
    return settings


def _checked(file: ParticleFile, values: dict[str, Any]) -> dict[str, Any]:
    path = file.paths[0]
    if file.n_particles == 0:
        raise HmtreeError(f"{path} holds no particles. Give a snapshot of the whole box.")
    if missing := [name for name in ("box_size", "redshift", "omega_m") if name not in values]:
        flags = ", ".join(map(flag_of, missing))
        raise HmtreeError(f"{path} does not state its {', '.join(missing)}. Give {flags}.")
    for name in sorted(values.keys() & _RANGES.keys()):
        (low, high), value = _RANGES[name], values[name]
        kind, noun = (int, "whole number") if name == "min_particles" else (float, "number")
        if not (isinstance(value, int | float | np.number) and low < value <= high) or (
            kind(value) != value
        ):
            raise HmtreeError(
                f"{path}: {name} is {value!r}. Make it a {noun} above {low:g} and at most "
                f"{high:g}, in the header or with its flag."
            )
        values[name] = kind(value)
    return values


def _background(file: ParticleFile, cosmology: Cosmology, z: float) -> tuple[float, float]:
    """Return H / H0, and the Bryan-Norman virial density over the mean over 18 pi^2."""
    with np.errstate(invalid="ignore"):
        expansion = float(cosmology.expansion(z))
    matter = cosmology.omega_m * (1 + z) ** 3 / expansion**2 if expansion > 0 else math.nan
    factor = virial_overdensity(matter) / EDS_OVERDENSITY / matter
    if not factor > 0:
        raise HmtreeError(
            f"{file.paths[0]}: this cosmology has no virial density at z = {z:g}. "
            "Check --omega-m and --omega-lambda."
        )
    return expansion, factor


def _check_fit(file: ParticleFile, settings: Settings) -> None:
    path = file.paths[0]
    if max(settings.kernel_radius, settings.linking_length) * settings.spacing > TICKS / 3:
        raise HmtreeError(
            f"{path}: the kernel radius or the linking length is over a third of the box. "
            "Give them in mean particle spacings."
        )
    if settings.l2_density < settings.l1_density:
        raise HmtreeError(f"{path}: a core cannot be less dense than its halo. Raise --l2-density.")
    if settings.unbind and not file.has_velocities:
        raise HmtreeError(
            f"{path} has no velocities, which unbinding needs. "
            "Leave out --unbind, or give only the snapshots that have them."
        )
