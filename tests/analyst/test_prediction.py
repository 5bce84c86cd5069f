"""Predictions line up with the rows given, whatever a fresh guess would make of them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import smr_server
from support import pooled

FORMULA = "y ~ x + code + sex + smokes + year(seen)"


def rows(count, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "x": rng.normal(size=count).round(3),
            "code": rng.choice(["007", "7a", "12"], count),
            "sex": rng.choice(["F", "M", "T"], count),
            "smokes": rng.random(count) < 0.5,
            "seen": pd.Timestamp("2015-01-01") + pd.to_timedelta(rng.integers(0, 3000, count), "D"),
        }
    )
    return frame.assign(y=frame.x + (frame.code == "12") + frame.seen.dt.year / 10 + rng.normal(size=count))


@pytest.fixture(scope="module")
def fits():
    frames = {"east": rows(400, 1), "west": rows(400, 2)}
    with smr_server.simulate(frames) as federation:
        ours = federation.fit(FORMULA)
    reference = pooled(
        FORMULA.replace("year(seen)", "seen.dt.year"), pd.concat(frames.values()), sm.families.Gaussian()
    )
    return ours, reference


NEW = """x,code,sex,smokes,seen
1,007,F,yes,2020-03-04
,,,,
2.5,12,T,no,2016-01-01 10:00
NA,NA,NA,NA,NA
Source: ward,,,,
"""


def expected(reference):
    known = {"x": [1, 2.5], "code": ["007", "12"], "sex": ["F", "T"], "smokes": [True, False]}
    first, third = reference.predict(pd.DataFrame(known).assign(seen=pd.to_datetime(["2020-03-04", "2016-01-01"])))
    return [first, np.nan, third, np.nan, np.nan]


def test_a_file_gives_one_prediction_a_row_in_the_fits_kinds(fits, tmp_path):
    (tmp_path / "new.csv").write_text(NEW)
    assert fits[0].predict(str(tmp_path / "new.csv")).tolist() == pytest.approx(expected(fits[1]), nan_ok=True)


def test_text_in_a_frame_is_read_as_in_a_file(fits):
    header, *cells = (line.split(",") for line in NEW.splitlines()[:-1])
    frame = pd.DataFrame(cells, columns=header)
    assert fits[0].predict(frame).tolist() == pytest.approx(expected(fits[1])[:-1], nan_ok=True)
    mixed = frame.assign(x=[1, "", 2.5, None], smokes=[1, 0, 0, 1])
    assert fits[0].predict(mixed).tolist() == pytest.approx(expected(fits[1])[:-1], nan_ok=True)
    assert fits[0].predict(frame.iloc[0].to_dict()).tolist() == pytest.approx(expected(fits[1])[:1])
    assert fits[0].predict(frame.assign(code=None, seen=np.nan)).isna().all()
    assert fits[0].predict(frame[:0]).empty


@pytest.mark.parametrize(
    "given", [None, 3, np.zeros((2, 2, 2)), {"x": [1], "code": [1, 2]}, np.zeros((2, 5)), "no.csv"]
)
def test_what_is_no_table_is_an_error(fits, given):
    with pytest.raises(smr_server.SmrError):
        fits[0].predict(given)


def test_the_command_keeps_the_input_and_names_formats_and_sites_truly(clinics, tmp_path):
    job, file = clinics.fit("score ~ age")["job"], tmp_path / "new.csv"
    file.write_text("age\n50\n\nNA\n60\n")
    (tmp_path / "link.csv").symlink_to(file)
    for flags, words in (
        (["--out", tmp_path / "link.csv"], "would overwrite the input"),
        (["--out", tmp_path / "out.XLSX"], "Name it out.csv"),
        (["--site", "nort"], "one of: north, south"),
    ):
        done = clinics.server("predict", job, file, *flags)
        assert (done.returncode, words in done.stderr) == (1, True)
    lines = clinics.server("predict", job, file, "--site", "north").stdout.split()
    assert [line.endswith(",") for line in lines[1:]] == [False, True, True, False]
