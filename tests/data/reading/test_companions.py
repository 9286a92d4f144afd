"""The files of groups and of a rival's forecasts, saved as spreadsheets save them."""

import pytest

from trawlkit import DataError
from trawlkit.data.reading.companions import read_file_of_groups, read_forecasts


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16"])
@pytest.mark.parametrize("text", ["007,Süd\nNA,Nord\n", "007;Süd;\n  \nNA;Nord;\n;;\n", ',007, "Süd"\n,NA, Nord\n'])
def test_groups_keep_their_names(tmp_path, text, encoding):
    (tmp_path / "groups.csv").write_bytes(text.encode(encoding))
    assert read_file_of_groups(str(tmp_path / "groups.csv")) == {"007": "Süd", "NA": "Nord"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [("", "is empty"), ("a,X\nb\n", "Line 2 has no group"), ("a,X\nb,\n", "Line 2 has no"), ("a,X\na,Y\n", "second")],
)
def test_a_bad_file_of_groups_is_refused(tmp_path, text, cause):
    (tmp_path / "groups.csv").write_text(text)
    with pytest.raises(DataError, match=cause):
        read_file_of_groups(str(tmp_path / "groups.csv"))


@pytest.mark.parametrize(
    "text",
    [
        "series,step,time,0.1,0.9\n007,1,2024-03-31,1.5,4\n042,2,2024-04-07,2.5,6\n",
        "Our forecasts\n\nseries;step;time;0,1;0,9\n007;1;2024-03-31;1,5;4\n;;;;\n042;2;2024-04-07;2,5;6\n",
        "series, step, time, 0.1, 0.9\n007, 1, 2024-03-31, 1.5, 4\n042, 2, 2024-04-07, 2.5, 6\n",
    ],
)
def test_forecasts_keep_their_keys_and_levels(tmp_path, text):
    (tmp_path / "rival.csv").write_text(text)
    assert read_forecasts(str(tmp_path / "rival.csv"), {}).to_dict("list") == {
        "series": ["007", "042"],
        "step": [1, 2],
        "time": ["2024-03-31", "2024-04-07"],
        "0.1": [1.5, 2.5],
        "0.9": [4, 6],
    }
