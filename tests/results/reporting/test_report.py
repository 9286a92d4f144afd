"""Summaries, plots and reports."""

import csv
import io
import re
from html.parser import HTMLParser

import attrs
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from tests.support import PAPER, PowerLaw, real_trades
from trawlkit import (
    DataError,
    EventPath,
    ExpTrawl,
    FiniteBasis,
    FleetingPriceModel,
    GammaTrawl,
    Geometric,
    ModelError,
    NegativeBinomial,
    Skellam,
    Summary,
    TrawlModel,
)

HOSTILE = '=1+1 <script>alert("x")</script> \\input{a} $_^ & 100%\n\x1b[2J'


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def price_fit():
    path = FleetingPriceModel(Skellam(0.3, 0.3), ExpTrawl(2), 0.3).simulate(900, rng=0, start=100, tick=0.25)
    stamps = pd.Timestamp("2024-03-01 09:30", tz="America/Chicago") + pd.to_timedelta(path.times, unit="s")
    return FleetingPriceModel(Skellam(), ExpTrawl()).fit(EventPath(stamps, path.to_series(), tick=0.25))


@pytest.fixture(scope="module")
def sampled_fit():
    series = TrawlModel(NegativeBinomial(2, 0.5), GammaTrawl(3, 6)).simulate(5000, rng=0).sample(1)
    return TrawlModel(NegativeBinomial(), GammaTrawl()).fit([series[:2500], series[2500:]])


def test_every_format_has_the_numbers(day_fit):
    summary = day_fit.summary(alpha=0.1)
    assert repr(summary) == str(summary) == summary.as_text()
    for text in (summary.as_text(), summary._repr_html_()):
        for number in (day_fit.params["phi"], day_fit.bse["phi"], day_fit.conf_int(0.1).loc["phi", "upper"]):
            assert f"{number:.6g}" in text
        assert f"{day_fit.llf:.4f}" in text
    assert f"${day_fit.params['phi']:.4f}$ & ${day_fit.bse['phi']:.4f}$" in summary.as_latex()
    assert f"${day_fit.llf:.4f}$" in summary.as_latex()
    rows = {row[0]: row[1:] for row in csv.reader(io.StringIO(summary.as_csv())) if row}
    assert [float(cell) for cell in rows["phi"][:2]] == [day_fit.params["phi"], day_fit.bse["phi"]]
    assert rows["Log-likelihood"] == [f"{day_fit.llf:.4f}"]


def test_the_summary_says_how_the_data_were_read(price_fit, sampled_fit):
    assert {"event path", "seconds", "0.25"} <= set(price_fit.summary().facts.values())
    assert sampled_fit.summary().facts["Data"] == "2 sampled series, dt = 1"
    assert "CLAIC" in sampled_fit.summary().facts


def test_a_price_shows_its_drift(price_fit):
    (plus, minus, _, share), prices = price_fit.params, price_fit.data.to_series()
    drift = 0.25 * share * (plus - minus)
    assert price_fit.derived().loc["drift", "estimate"] == pytest.approx(drift)
    seen, implied = prices.iloc[-1] - prices.iloc[0], drift * price_fit.data.duration
    assert price_fit.summary().facts["Price change"] == f"{seen:+g} seen, {implied:+.3g} by the drift"
    assert "do not trust the drift" not in " ".join(price_fit.summary().notes)
    tilted = price_fit.model.fit(price_fit.data, fixed={"nu_plus": 0.6, "nu_minus": 0.2, "b": 0.3})
    assert "do not trust the drift" in " ".join(tilted.summary().notes)


def test_the_real_drift_is_flagged():
    notes = FleetingPriceModel(FiniteBasis(), ExpTrawl()).fit(real_trades("last")).summary().notes
    assert re.search(r"change of -3\d.* changed by \+4\.5", " ".join(notes))


@pytest.mark.slow
def test_users_names_stay_text(tmp_path):
    basis = attrs.frozen(type("Named", (PowerLaw,), {"name": HOSTILE}))
    results = TrawlModel(basis(), ExpTrawl()).fit(TrawlModel(PowerLaw(1, 2), ExpTrawl(1)).simulate(100, rng=0))
    for title in (None, HOSTILE):
        summary = results.summary(title=title)
        results.report(tmp_path / "page.html", title)
        for page in (Page(summary.as_html()), Page((tmp_path / "page.html").read_text())):
            assert "script" not in dict(page.tags)
            assert '<script>alert("x")</script>' in page.text
        assert r"\input" not in summary.as_latex()
        shown = [line.removeprefix("% ") for line in summary.as_latex().splitlines() if "script" in line]
        assert shown
        assert not re.search(r"(?<!\\)[$%^_]", "".join(shown))
        assert "\x1b" not in summary.as_text()
        assert not next(csv.reader(io.StringIO(summary.as_csv())))[0].startswith("=")


@pytest.mark.parametrize(("name", "pictures"), [("day_fit", 5), ("price_fit", 6), ("sampled_fit", 4)])
def test_a_report_is_one_self_contained_page(request, tmp_path, name, pictures):
    request.getfixturevalue(name).report(tmp_path / "page.html")
    links = [
        own[key] for _, own in Page((tmp_path / "page.html").read_text()).tags for key in ("src", "href") if key in own
    ]
    assert len(links) == pictures
    assert all(link.startswith("data:image/png") for link in links)
    assert [file.name for file in tmp_path.iterdir()] == ["page.html"]
    assert not plt.get_fignums()


def test_plots_draw_on_the_axes_given(day_fit, price_fit):
    for draw in (
        *(day_fit.plot_path, day_fit.plot_trawl, price_fit.plot_signature, price_fit.plot_efficient_price),
        *(day_fit.plot_forecast, price_fit.plot_forecast, lambda ax: day_fit.plot_profile("phi", ax)),
    ):
        ax = plt.subplots()[1]
        assert draw(ax=ax) is ax
        assert ax.lines


def test_time_axes_ignore_matplotlibs_zone(price_fit):
    def labels(zone):
        with plt.rc_context({"timezone": zone}):
            ax = price_fit.plot_path()
            ax.figure.draw_without_rendering()
            return [(label.get_position()[0], label.get_text()) for label in ax.get_xticklabels()]

    assert labels("Asia/Kathmandu") == labels("UTC")
    assert labels("UTC")[0][1] == "09:30"


def test_hidden_counts_are_drawn_with_the_truth(day, day_fit):
    up, _ = day_fit.plot_counts(window=(0, 600))
    lines, rows = {line.get_label(): line.get_ydata()[:-1] for line in up.lines}, day.times <= 600
    assert lines["true"].tolist() == day.counts[1][rows].tolist()
    assert lines["smoothed"].tolist() == day_fit.smooth().mean[1][rows].tolist()
    with pytest.raises(ModelError, match="no events of size 2"):
        day_fit.plot_counts(sizes=[2])
    with pytest.raises(DataError, match="needs 6 axes"):
        day_fit.plot_diagnostics(up)


def test_initial_bounds_are_drawn():
    results = TrawlModel(Geometric(), ExpTrawl()).fit(TrawlModel(Geometric(3, 0.5), ExpTrawl(0.5)).simulate(100, rng=2))
    ax = results.plot_initial_bounds(sizes=[1])[0]
    assert [line.get_ydata()[-1] for line in ax.lines] == [results.data.counts[1].iloc[0]] * 3


def test_a_long_path_is_drawn_with_few_points_and_keeps_its_extremes():
    path = PAPER.simulate(4e6, rng=0)
    ax = PAPER.fit(path, fixed=PAPER.params).plot_path()
    envelope = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert len(envelope) < 3000
    assert (envelope.min(), envelope.max()) == (path.values.min(), path.values.max())
    assert ax.lines[0].get_ydata()[:-1].mean() == pytest.approx(
        path.values @ np.diff(path.times, append=path.end) / 4e6
    )


def test_a_wide_table_widens_the_rules_and_the_other_tables():
    columns = ["estimate", "corrected", "std err", "[0.025", "0.975]"]
    tables = [pd.DataFrame(1.0, [name], columns) for name in ("arrivals.dispersion_variance", "mean")]
    lines = Summary("Title", {}, tables, []).as_text().splitlines()
    assert {len(line) for line in lines[1:]} == {len("arrivals.dispersion_variance") + 5 * 14}
