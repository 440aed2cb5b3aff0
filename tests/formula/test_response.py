"""What stands before the ~, and the strata that go into y with it."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from mvrs_sim import InputError, Model


class Anything(Model):
    names = ("a",)

    def gradient(self, theta, X, y):
        return np.zeros((len(X), 1))


@pytest.fixture
def times():
    return pd.DataFrame(
        {
            "start": [0, 0, 1, 2, 0, 1],
            "stop": [2.0, 3, 4, 5, 6, 7],
            "dead": [1, 0, 1, 1, 0, 1],
            "x": [0.5, 1, -1, 2, 0, 3],
            "g": ["a", "b", "c", "a", "b", "c"],
            "site": [20, 10, 20, 10, 20, 20],
        }
    )


@pytest.mark.parametrize(
    "left",
    [
        "Surv(stop, dead)",
        "Surv(stop, status)",
        "Surv(stop, `is dead`)",
        "Surv(stop, status == 2)",
        "Surv(stop, outcome == 'died')",
        "Surv(event=dead, time=stop, type='right')",
        "Surv(stop + 0, event=dead)",
        "cbind(stop, dead)",
        "stop + dead",
        "stop + status - 1",
        "(stop + 0) + outcome != 'a+b'",
    ],
)
def test_an_event_is_read_as_r_reads_it(rows_of, times, left):
    times = times.assign(status=times.dead + 1, outcome=np.where(times.dead, "died", "a+b"))
    times["is dead"] = times.dead == 1
    assert_array_equal(rows_of(times, f"{left} ~ x", "cox").load().data.y, times[["stop", "dead"]])


def test_the_coding_of_events_is_that_of_the_whole_table(rows_of, times, small_chunks):
    table = times.loc[times.index.repeat(100)].sort_values("dead")
    rows = rows_of(table.assign(status=table.dead + 1), "Surv(stop, status) ~ x", "cox")
    assert len(rows.sizes) > 5
    assert_array_equal(rows.load().data.y[:, 1], table.dead)


def test_strata_are_a_column_of_y_and_none_of_x(rows_of, times):
    rows = rows_of(times, "Surv(stop, dead) ~ x + strata(site) + strata(factor(g))", "cox")
    start, stop, event, stratum = rows.load().data.y.T
    assert rows.columns == ["x"]
    assert (start == -np.inf).all()
    assert_array_equal(np.column_stack([stop, event]), times[["stop", "dead"]])
    assert_array_equal(pd.factorize(stratum)[0], times.groupby(["site", "g"], sort=False).ngroup())


@pytest.mark.parametrize(
    ("right", "columns"),
    [
        ("0 + g", ["g[T.b]", "g[T.c]"]),
        (". + strata(site)", ["start", "x", "g[T.b]", "g[T.c]"]),
        ("x * strata(site)", ["x", "x:strata(site)[T.20]"]),
        ("x:strata(site)", ["x:strata(site)[10]", "x:strata(site)[20]"]),
        ("x + strata(x > 9)", ["x"]),
    ],
)
def test_a_baseline_hazard_takes_the_place_of_the_intercept(rows_of, times, right, columns):
    assert rows_of(times, f"Surv(stop, dead) ~ {right}", "cox").columns == columns


@pytest.mark.parametrize("left", ["cbind(stop, site, x)", "stop + site + x"])
def test_a_model_of_ones_own_gets_every_response_and_a_plain_array(rows_of, times, left):
    data = rows_of(times, f"{left} ~ 0 + g", Anything()).load().data
    assert_array_equal(data.y, times[["stop", "site", "x"]])
    assert isinstance(data.X, np.ndarray)
    assert_array_equal(data.X, pd.get_dummies(times.g))


@pytest.mark.parametrize(
    ("formula", "model", "message"),
    [
        ("Surv(stop, dead) ~ x", "logistic", 'needs the model "cox" or "weibull"'),
        ("stop ~ x", "cox", "needs Surv(time, event)"),
        ("stop + dead + site ~ x", "cox", "needs Surv(time, event)"),
        ("Surv(stop) ~ x", "cox", "write Surv(time, event) or"),
        ("Surv(stop, dead, origin=1) ~ x", "cox", "no other arguments"),
        ("Surv(stop, dead, type='left') ~ x", "cox", "only right censoring"),
        ("Surv(stop, start) ~ x", "cox", "has the values 0, 1, 2"),
        ("Surv(dead, stop) ~ x", "cox", "row 1: stop is 3, but an event must be coded as"),
        ("Surv(stop, g) ~ x", "cox", "Surv(time, g == 'c')"),
        ("Surv(g, dead) ~ x", "cox", "the time g must be a number"),
        ("Surv(pd.to_timedelta(stop, 'D'), dead) ~ x", "cox", "is a length of time"),
        ("Surv((g - g).dt.days, dead) ~ x", "cox", "Parse the text first"),
        ("cbind(stop, g) ~ x", Anything(), "needs numbers, but g holds labels"),
        ("Surv(start, g, dead) ~ x", "cox", "the time g must be a number"),
        ("Surv(stop, start, dead) ~ x", "cox", "no row has its stop after its start"),
        ("Surv(stop / start, dead) ~ x", "cox", "row 0: stop / start is inf"),
        ("Surv(start, dead) ~ x", "weibull", "row 0: start is 0 and dead is 1, but the weibull"),
        ("Surv(stop, dead) ~ x + strata(g)", "weibull", "strata() is for the cox model"),
        ("Surv(stop, dead) ~ strata(g)", "cox", "needs a covariate"),
        ("Surv(stop, dead) ~ 1", "cox", "needs a covariate"),
        ("Surv(stop, dead) ~ x + dead", "cox", "dead is on both sides"),
        ("Surv(stop, dead) ~ x + cluster(g)", "cox", 'the option cluster="id"'),
        ("Surv(stop, dead) ~ x + strata(g, sep='')", "cox", "no options"),
        ("dead + start + site ~ x", "logistic", "one response"),
        ("cbind(dead, start, site) ~ x", "logistic", "one response"),
    ],
)
def test_what_cannot_be_meant_is_refused(rows_of, times, formula, model, message):
    with pytest.raises(InputError, match=re.escape(message)):
        rows_of(times, formula, model)
