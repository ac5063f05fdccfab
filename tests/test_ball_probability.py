"""dbin_ball_log_probability against reference values and closed forms."""

import math

import numpy as np
import pytest

from checks import BAD_ARGUMENT, refused
from harness import ball
from harness.calls import call


def log_probability(db, mean, variance, query, radius):
    arrays = (np.array(values) for values in (mean, variance, query))
    [(value,)] = call(db, "dbin_ball_log_probability", *arrays, radius)
    return value


@pytest.mark.parametrize("case", ball.cases(), ids=lambda case: f"{len(case.variance)}d-r{case.radius}")
@pytest.mark.parametrize("centre", [0.0, 1024.0])
def test_reference_values(module_db, case, centre):
    assert case.ask(module_db, centre) == pytest.approx(case.log_probability, abs=case.allowed_error, rel=0)


@pytest.mark.parametrize("radius", [0.1, 1.0, 4.0, 12.0])
def test_one_dimension_is_a_difference_of_error_functions(module_db, radius):
    mean, sigma, query = 1.0, 2.0, 4.0
    upper, lower = (math.erf((query + side - mean) / (sigma * math.sqrt(2))) for side in (radius, -radius))
    found = log_probability(module_db, [mean], [sigma**2], [query], radius)
    assert found == pytest.approx(math.log((upper - lower) / 2), abs=1e-6)


def test_an_empty_ball_is_impossible(module_db):
    assert log_probability(module_db, [0, 0], [1, 1], [1, 1], 0.0) == -math.inf


@pytest.mark.parametrize(("variance", "radius", "offender"), [([1, -7], 1.0, "-7"), ([1, 1], -3.0, "-3")])
def test_negative_arguments_are_refused(module_db, variance, radius, offender):
    with refused(BAD_ARGUMENT, offender):
        log_probability(module_db, [0, 0], variance, [1, 1], radius)
