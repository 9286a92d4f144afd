import pickle

import pytest

from trawlkit import DataError
from trawlkit.common.errors import Message, message_of, option, remedy


@pytest.mark.parametrize(
    ("name", "value", "python", "flags"),
    [
        ("time_unit", None, "time_unit=", "--time-unit"),
        ("kind", "sampled", 'kind="sampled"', "--kind sampled"),
        ("split", "home town", 'split="home town"', "--split 'home town'"),
        ("time", ["date", "hour"], 'time=["date", "hour"]', "--time date --time hour"),
        ("window", (0, 60), "window=(0, 60)", "--window 0 60"),
        ("dayfirst", False, "dayfirst=False", "--monthfirst"),
        ("sample", None, "path.sample(dt)", "--sample STEP"),
        ("sample", "5s", 'path.sample("5s")', "--sample 5s"),
    ],
)
def test_an_option_in_both_wordings(name, value, python, flags):
    assert (option(name, value), option(name, value).in_flags) == (python, flags)


def test_only_the_remedy_is_reworded_and_it_survives_a_worker():
    advice = remedy("Say {kind}, or {other}.", kind="events", other=Message("f()", "--f"))
    message = message_of(pickle.loads(pickle.dumps(DataError("time=2024/{a}.csv: " + advice))))
    assert message == 'time=2024/{a}.csv: Say kind="events", or f().'
    assert message.in_flags == "time=2024/{a}.csv: Say --kind events, or --f."
    assert message.options == (("kind", "events"),)
