"""Several fits in one table, and LaTeX for a journal."""

import pytest

from tests.support import PAPER
from trawlkit import ModelError, summary_table
from trawlkit.results import latex


def test_errors_stand_under_the_estimates_in_every_form():
    path = PAPER.simulate(20_000, rng=1)
    free, held = PAPER.fit(path), PAPER.fit(path, fixed={"phi": 0.03})
    table = summary_table({"<free> & 5%": free, "held": held, "sampled": PAPER.fit(path.sample(20))})
    estimate, error = f"{free.params['phi']:.4f}", f"({free.bse['phi']:.4f})"
    lines = [line.split() for line in table.as_text().splitlines()]
    row = next(number for number, line in enumerate(lines) if line[:2] == ["phi", estimate])
    assert lines[row + 1][:2] == [error, "(fixed)"]
    assert "&lt;free&gt;" in table.as_html()
    assert repr(float(free.bse["phi"])) in table.as_csv()
    shown, notes = table.as_latex().split(r"\end{tabular}")
    assert rf"$\phi$ & ${estimate}$" in shown
    assert r"\& 5\%" in shown
    assert "do not compare" in notes
    assert all(line.startswith("%") for line in notes.strip().splitlines())
    assert rf"$\phi$ & ${estimate}$" in free.summary().as_latex()
    with pytest.raises(ModelError, match="results of one or more"):
        summary_table([PAPER])


def test_symbols_and_digits():
    names = "nu_plus", "nu[-2]", "phi_fast", "arrivals.beta[a_b]", "half_life"
    symbols = r"$\nu_{+}$", r"$\nu(-2)$", r"$\phi_{\mathrm{fast}}$", r"arrivals: $\beta$ (a\_b)", "half life"
    assert tuple(map(latex.symbol, names)) == symbols
    pairs = (1.23456, 0.0996), (1234.56, 120.0), (-0.00001, 0.02), (3.14159e-12, 2e-14), (2.5, "fixed")
    assert [latex.rounded(*pair) for pair in pairs] == ["1.23", "1235", "0.000", "3.142e-12", "2.500"]
