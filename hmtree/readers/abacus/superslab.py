"""Reading one superslab: its haloes, and the subsampled particles of each."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hmtree.errors import HmtreeError
from hmtree.kernels import kernel
from hmtree.readers.abacus.checksums import Listed
from hmtree.readers.abacus.header import Header
from hmtree.readers.abacus.motions import MotionFile, Motions
from hmtree.readers.asdf import AsdfArray, AsdfFile
from hmtree.readers.base import Batch, cut, halo_ids

_RATIO_UNIT = 32000
# A wrong file miscounts most haloes; one that a user has edited, only a few.
_MOST_ODD_TAGS = 0.25


@dataclass(frozen=True)
class Column:
    """A catalogue column: a raw one, or a 16-bit ratio times a raw one, times its unit."""

    raw: str
    unit: str
    meaning: str
    ratio: str | None = None

    def is_in(self, names: set[str]) -> bool:
        """Whether a file with these arrays has it."""
        return {self.raw, self.ratio or self.raw} <= names


def _radius(name: str, meaning: str) -> tuple[str, Column]:
    return name, Column("r100_L2com", "length", f"{meaning}, in Mpc/h.", f"{name}_i16")


def _dispersion(name: str, meaning: str) -> tuple[str, Column]:
    ratio = f"{name}_to_sigmav3d_L2com_i16"
    return f"{name}_L2com", Column("sigmav3d_L2com", "speed", f"{meaning}, in km/s.", ratio)


def _plain(name: str, unit: str, meaning: str) -> tuple[str, Column]:
    return name, Column(name, unit, meaning)


COLUMNS = dict(
    [
        ("vmax", Column("vcirc_max_L2com", "speed", "")),
        *(
            _radius(f"r{share}_L2com", f"Radius that holds {share}% of the particles")
            for share in (10, 25, 50, 75, 90, 95, 98)
        ),
        _plain("r100_L2com", "length", "Radius that holds all the particles, in Mpc/h."),
        _radius("rvcirc_max_L2com", "Radius of vmax"),
        _plain("SO_radius", "length", "Spherical-overdensity radius, in Mpc/h."),
        _plain("sigmav3d_L2com", "speed", "Three-dimensional velocity dispersion, in km/s."),
        _dispersion("sigmavrad", "Radial velocity dispersion"),
        _dispersion("sigmavtan", "Tangential velocity dispersion"),
        _plain("SO_central_density", "none", "Kernel density at the centre, over the mean."),
        _plain("L0_N", "count", "Particles in the halo's friends-of-friends group."),
    ]
)


@dataclass(frozen=True)
class Superslab:
    """One `halo_info` file, and the particle file of each subsample that has one."""

    header: Header
    number: int
    info: Listed
    particles: tuple[tuple[str, Listed], ...]
    columns: tuple[str, ...]
    # The `halo_rv` file of each subsample that has one; None unless positions are kept.
    motions: tuple[tuple[str, Listed], ...] | None = None

    @property
    def files(self) -> tuple[Path, ...]:
        """The catalogue, then the particles."""
        return self.info.path, *(listed.path for _, listed in self.particles + (self.motions or ()))

    def batches(self, max_halos: int, max_tracers: int) -> Iterator[Batch]:
        """Read the haloes in order, holding only a batch of them and of their particles."""
        box_size = self.header.run.box_size
        with ExitStack() as stack:
            info = _Catalogue(self._open(self.info, stack), verify=self.info.crc is None)
            subsamples = {
                name: _Subsample(name, self._open(listed, stack), listed.crc is None, info)
                for name, listed in self.particles
            }
            motion_files = {
                name: MotionFile(
                    self._open(listed, stack), subsamples[name].file, verify=listed.crc is None
                )
                for name, listed in self.motions or ()
            }
            for first in range(0, max(info.length, 1), max_halos):
                last = min(first + max_halos, info.length)
                spans = {name: sample.spans(first, last) for name, sample in subsamples.items()}
                counts = sum((count for _, count in spans.values()), np.zeros(last - first, int))
                for start, stop in cut(counts, max_halos, max_tracers):
                    halos = self._halos(info, first + start, first + stop)
                    halos["n_tracers"] = counts[start:stop]
                    ids = np.empty(counts[start:stop].sum(), np.int64)
                    weights = np.empty(len(ids), np.float32)
                    motions = None if self.motions is None else Motions(len(ids), box_size)
                    filled = np.cumsum(counts[start:stop]) - counts[start:stop]
                    for name, (offset, count) in spans.items():
                        offset, count = offset[start:stop], count[start:stop]
                        packed, base = subsamples[name].read(offset, count)
                        if motions and name in motion_files:
                            rvint = motion_files[name].rvint.read(base, base + len(packed))
                            motions.add(rvint, offset - base, count, filled)
                        tags = _unpack(packed, offset - base, count, filled, ids, weights)
                        subsamples[name].check_tags(tags, first + start)
                    tracers = {"particle_id": ids, "weight": weights}
                    yield Batch(halos, tracers | (motions.columns() if motions else {}))

    def _open(self, listed: Listed, stack: ExitStack) -> AsdfFile:
        listed.verify()
        file = stack.enter_context(AsdfFile(listed.path))
        self.header.check(file)
        return file

    def _halos(self, info: "_Catalogue", start: int, stop: int) -> dict[str, np.ndarray]:
        header, box = self.header, self.header.run.box_size
        units = {"length": box, "speed": header.velocity_unit, "none": 1.0, "count": 1}
        n_particles = info.read("N", start, stop).astype(np.int64)
        halos = {
            "halo_id": halo_ids(self.info.path, header.step, self.number, start, stop),
            "n_particles": n_particles,
            "mass": n_particles * header.run.particle_mass,
        }
        if "id" in info.file.columns:
            halos["source_id"] = info.read("id", start, stop).astype(np.int64)
        position = info.read("x_L2com", start, stop, 3).astype(np.float64) * box
        velocity = info.read("v_L2com", start, stop, 3) * header.velocity_unit
        halos |= dict(zip(("x", "y", "z"), position.T, strict=True))
        halos |= dict(zip(("vx", "vy", "vz"), velocity.T, strict=True))
        for name in self.columns:
            column = COLUMNS[name]
            values = info.read(column.raw, start, stop)
            if column.ratio:
                values = info.read(column.ratio, start, stop) * values / _RATIO_UNIT
            kind = np.int64 if column.unit == "count" else np.float32
            halos[name] = (values * units[column.unit]).astype(kind, copy=False)
        return halos


class _Catalogue:
    """The columns of a `halo_info` file, each checked to be as long as `N`."""

    def __init__(self, file: AsdfFile, *, verify: bool) -> None:
        self.file, self._verify = file, verify
        self._arrays: dict[str, AsdfArray] = {"N": file.array("N", verify=verify)}
        self.length = len(self._arrays["N"])

    def read(self, name: str, start: int, stop: int, *width: int) -> np.ndarray:
        if name not in self._arrays:
            self._arrays[name] = self.file.array(name, verify=self._verify)
        if self._arrays[name].shape != (self.length, *width):
            raise self.file.damaged(f"{name} has the shape {self._arrays[name].shape}")
        return self._arrays[name].read(start, stop)


class _Subsample:
    """A file of packed particle IDs, and where the catalogue says each halo's are."""

    def __init__(self, name: str, file: AsdfFile, verify: bool, info: _Catalogue) -> None:
        self._name, self.file, self._info = name, file, info
        self._packed = file.array("packedpid", verify=verify)
        if len(self._packed.shape) != 1 or self._packed.dtype.str[1:] not in ("u8", "i8"):
            raise file.damaged("packedpid is not a list of 64-bit integers")

    def spans(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        offset = self._info.read(f"npstart{self._name}", start, stop).astype(np.int64)
        count = self._info.read(f"npout{self._name}", start, stop).astype(np.int64)
        size = len(self._packed)
        if ((count < 0) | ((count > 0) & ((offset < 0) | (offset > size - count)))).any():
            raise self._mismatch(f"it has {size:,} particles, and haloes point beyond them")
        return offset, count

    def check_tags(self, tags: np.ndarray, start: int) -> None:
        """The catalogue counts each halo's tagged particles, which another file's would not fit."""
        if f"ntagged{self._name}" in self._info.file.columns:
            counted = self._info.read(f"ntagged{self._name}", start, start + len(tags))
            if tags.any() and counted.any() and (tags != counted).mean() > _MOST_ODD_TAGS:
                raise self._mismatch("its particles are not those that the catalogue describes")

    def _mismatch(self, cause: str) -> HmtreeError:
        return HmtreeError(
            f"{self.file.path} does not match {self._info.file.path}: {cause}. Fetch both again."
        )

    def read(self, offset: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, int]:
        """The stretch of the file that these haloes span, and where it starts."""
        used = count > 0
        start, stop = (offset[used].min(), (offset + count)[used].max()) if used.any() else (0, 0)
        return self._packed.read(int(start), int(stop)).view(np.int64), int(start)


@kernel
def _unpack(
    packed: np.ndarray,
    offset: np.ndarray,
    count: np.ndarray,
    filled: np.ndarray,
    ids: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """Append each halo's particles at `filled`, and count those that are tagged in bit 48.

    Bits 49 to 58 hold the density's square root.
    """
    tags = np.zeros(len(count), np.int64)
    for halo in range(len(count)):
        source, target, tagged = np.uint64(offset[halo]), np.uint64(filled[halo]), 0
        for i in range(np.uint64(count[halo])):
            value = packed[source + i]
            root = (value >> 49) & 0x3FF
            ids[target + i], weights[target + i] = value & 0x7FFF7FFF7FFF, root * root
            tagged += (value >> 48) & 1
        filled[halo] += count[halo]
        tags[halo] = tagged
    return tags
