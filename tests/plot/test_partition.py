import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal

import jgp
from jgp.plot.partition import point_density, regions


@pytest.fixture(scope="module")
def result():
    return jgp.integrate(jgp.problems.pole, jgp.problems.pole.bounds, 200, "assia-mc")


def test_the_partition_shows_every_region_and_point(result):
    *outlines, points = regions(result, (1, 0), ax=Figure().subplots()).lines
    assert_array_equal(points.get_xydata(), result.x[:, ::-1])
    assert len(outlines) == len(result.regions)
    assert sum(np.ptp(line.get_xydata(), axis=0).prod() for line in outlines) == pytest.approx(1)
    against_y = regions(result, [0], ax=Figure().subplots()).lines[-1]
    assert_array_equal(against_y.get_ydata(), result.y)


def test_the_density_has_mass_one_and_peaks_at_the_pole(result):
    x, density = point_density(result, [1], ax=Figure().subplots()).lines[0].get_data()
    assert np.trapezoid(density, x) == pytest.approx(1, abs=0.01)
    assert x[density.argmax()] > 0.8
    contours = point_density(result, ax=Figure().subplots()).collections[0]
    assert contours.get_paths()[-1].vertices.min() > 0.7


@pytest.mark.parametrize("inputs", [(0, 0), (0, 2), (), "x1"])
def test_bad_inputs_are_named(result, inputs):
    with pytest.raises(jgp.InputError, match="one or two of the columns"):
        regions(result, inputs)
