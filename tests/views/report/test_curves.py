import base64

import numpy as np
import pytest

from loopwright import blocks as b
from loopwright.views.report import curves
from loopwright.views.report.naming import Naming


def data_of(diagram, **settings):
    result = diagram.simulate(**settings)
    return curves.plot_data(result, Naming(diagram, result))


@pytest.mark.parametrize("seed", range(3))
def test_thinning_keeps_the_ends_the_peaks_and_what_is_not_finite(seed):
    rng = np.random.default_rng(seed)
    t, y = np.cumsum(rng.exponential(size=200_000)), rng.normal(size=200_000)
    special = np.arange(7) * 25_000 + rng.integers(1, 20_000, 7)
    y[special] = [50, -50, 40, -40, np.nan, np.inf, -np.inf]
    rows = curves.thinned(t, y, 1000)
    assert len(rows) <= 1003 and np.all(np.diff(rows) > 0)
    assert {0, len(t) - 1, *special} <= set(rows)


def test_thinning_keeps_a_peak_that_is_beside_infinity():
    y = np.zeros(10_000)
    y[5010:5012] = np.inf, 7.0
    assert {5010, 5011} <= set(curves.thinned(np.arange(10_000.0), y, 100))


def test_a_short_curve_is_kept_whole():
    assert curves.thinned(np.arange(5.0), np.ones(5), 5).tolist() == [0, 1, 2, 3, 4]


def test_a_scope_shows_the_names_of_what_feeds_it_and_the_rest_can_be_chosen(lag_loop):
    first, *others = (data := data_of(lag_loop))["panels"]
    assert [curve["label"] for curve in first["curves"]] == ["r", "y"] and first["shown"]
    assert [(panel["title"], panel["shown"]) for panel in others] == [(name, False) for name in "reky"]
    t, y = (np.frombuffer(base64.b64decode(data["arrays"][first["curves"][1][key]]), "<f8") for key in "ty")
    assert y == pytest.approx(1 - np.exp(-2 * np.maximum(t - 1, 0)), abs=1e-7)


def test_each_unit_has_a_panel_and_sampled_signals_are_stairs(wired):
    out = b.Outport(channels=("H1", "T", "H2"), units=("m", "K", "m"))
    d = wired({"c": b.Constant([1, 2, 3]), "hold": b.ZeroOrderHold(sample_time=0.5), "x": out}, "c hold x")
    shown = [panel for panel in data_of(d, stop=1.0)["panels"] if panel["shown"]]
    assert [(p["unit"], [c["label"] for c in p["curves"]]) for p in shown] == [("m", ["H1", "H2"]), ("K", ["T"])]
    assert all(curve["stairs"] for panel in shown for curve in panel["curves"])


def test_a_very_wide_signal_is_cut_short_and_the_loss_is_counted(wired):
    data = data_of(wired({"c": b.Constant(np.arange(1000))}), stop=1.0)
    assert sum(len(panel["curves"]) for panel in data["panels"]) + data["leftOut"] == 1000
    assert data["leftOut"] > 0 and sum(panel["shown"] for panel in data["panels"]) == curves.MOST_SHOWN
