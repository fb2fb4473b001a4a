"""On two and three ranks: the results of one, and errors that reach all."""

import pytest

from tests.classes import assert_close


@pytest.fixture(scope="module")
def outcomes(launched):
    """Of three ranks, which work together and as sub-communicators of one and of two."""
    return launched("3 ranks", "catalog.job:run").values


def test_results(outcomes):
    serial = outcomes[0][0][0]
    for results in (each for both, *_ in outcomes for each in both):
        for name, expected in serial.items():
            assert_close(results[name], expected)


def test_a_field_gives_one_result_on_any_grid_of_ranks(outcomes):
    results = outcomes[0][0][1]
    for name in ("field split along y", "field split along z", "complex field"):
        assert_close(results[name], results["field split along x"])


def test_mistakes_reach_every_rank(outcomes):
    for _, messages, *_ in outcomes:
        for expected, message in messages.items():
            assert expected in message


def test_ranks_compile_into_one_cache(outcomes):
    for _, _, (right, compiled), *_ in outcomes:
        assert all(right) and compiled == 1


def test_the_users_messages_are_left_alone(outcomes):
    assert [outcome[3] for outcome in outcomes] == [2, 0, 1]


def test_no_communicator_is_lost(outcomes):
    assert all(outcome[4] <= 0 for outcome in outcomes)
