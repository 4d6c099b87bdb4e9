import numpy as np
import pytest
from astropy.cosmology import w0waCDM
from scipy.integrate import quad

from hmtree.cosmology import Cosmology
from hmtree.readers.asdf import AsdfFile
from tests.support.catalogues import rows


@pytest.mark.parametrize(
    ("omega_lambda", "w0", "wa"), [(0.7, -1, 0), (0.7, -0.7, -0.5), (0.6, -1.2, 0.3)]
)
def test_ages_and_distances_follow_the_friedmann_equation(omega_lambda, w0, wa):
    def rate(a):
        dark = omega_lambda * a ** (-3 * (1 + w0 + wa)) * np.exp(-3 * wa * (1 - a))
        return np.sqrt(0.3 / a**3 + (0.7 - omega_lambda) / a**2 + dark)

    def distance(z):
        return 2997.92458 * quad(lambda a: 1 / (a * a * rate(a)), 1 / (1 + z), 1)[0]

    cosmology, redshifts = Cosmology(0.7, 0.3, omega_lambda, w0, wa), [8.0, 0.5, -0.005]
    assert cosmology.distances(redshifts) == pytest.approx(
        [distance(z) for z in redshifts], rel=1e-7
    )
    ages = [
        9.777922 / 0.7 * quad(lambda a: 1 / (a * rate(a)), 0, 1 / (1 + z))[0] for z in redshifts
    ]
    assert cosmology.ages(redshifts) == pytest.approx(ages, rel=1e-6)
    chi, z = cosmology.distance_table(redshifts)
    assert z[0] < -0.005 and z[-1] > 8
    assert chi[::500] == pytest.approx([distance(value) for value in z[::500]], abs=1e-3)


@pytest.mark.parametrize("seed", range(12))
def test_ages_and_distances_are_astropys(seed):
    rng = np.random.default_rng(seed)
    values = rng.uniform([0.5, 0.05, 0, -1.5, -0.6], [1, 1, 1, -0.5, 0.4]).tolist()
    ours = Cosmology(*values)
    theirs = w0waCDM(100 * values[0], *values[1:3], w0=values[3], wa=values[4])
    redshifts = [-0.05, 0.0, 1e-6, 0.3, 3.0, 127.0]
    assert ours.expands()
    assert ours.ages(redshifts) == pytest.approx(theirs.age(redshifts).value, rel=1e-6)
    chi, z = ours.distance_table(redshifts)
    assert (np.diff(chi) == 1).all()
    for found, at in ((ours.distances(redshifts), redshifts), (chi[::300], z[::300])):
        expected = theirs.comoving_distance(at).value * ours.hubble
        assert found == pytest.approx(expected, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("values", [(0.05, 2.0), (0.3, -1e-3, 0.1), (0.3, 0.7, 9.0)])
def test_a_universe_that_bounces_or_blows_up_has_no_age(values):
    assert not Cosmology(0.7, *values).expands()


def test_snapshots_agree_with_abacus_own_clock(data, real_store):
    query = "select source_snapshot, comoving_distance, age from snapshots"
    ours = {step: rest for step, *rest in rows(real_store("abacus_small"), query)}
    for folder in (data / "abacus_small/halos").iterdir():
        with AsdfFile(min(folder.glob("halo_info/*.asdf"))) as file:
            header = file.header
        # Abacus rounds c to 299792 km/s, and gives the time in units of 1 / H0.
        theirs = [
            header["CoordinateDistanceHMpc"] * 299792.458 / 299792,
            header["Time"] * 977.7922 / header["H0"],
        ]
        assert ours[header["FullStepNumber"]] == pytest.approx(theirs, rel=1e-6)
