"""`scale` and `offset` in dataset.yaml."""

from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pyreadstat
import pytest

from smr_client.cache.cell_pieces import cell_pieces
from smr_client.cache.store import Cache
from smr_client.executors import LocalThreads
from smr_client.operator_tools.inspection import inspect_folder, render_inspection
from smr_client.operator_tools.local_table import write_columns
from smr_common.formula.columns import ColumnKind
from smr_common.refusals import Code, Refusal
from tables import one_column, read, snapshot_of

WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.astype("float32").to_parquet(path),
    "arrow": pyarrow.feather.write_feather,
    "xpt": pyreadstat.write_xport,
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
}


def settle(folder, keys, more=""):
    (folder / "dataset.yaml").write_text(f"columns: {{v: {{{keys}}}}}\n{more}")


def noisy_piece(folder, kind=ColumnKind.NUMBER):
    snapshot = Cache(folder / ".cache", 10**10, LocalThreads()).snapshot(folder, cell_by_cell=True)
    return cell_pieces(snapshot, {"v": kind}, [])[0].load()


def exactly(raw, scale, offset="0"):
    return [float(Decimal(value) * Decimal(scale) + Decimal(offset)) for value in raw]


@pytest.mark.parametrize("ending", WRITERS)
def test_every_reading_of_every_format_is_scaled_after_missing_codes(tmp_path, ending, capsysbinary):
    frame = pd.DataFrame({"n": [1, 2, 3, 4, 5], "lb": [150.1, 35, 210.7, 999, None]})
    WRITERS[ending](frame, str(tmp_path / f"t.{ending}"))
    settle(tmp_path, "from: lb, scale: 0.45359237, offset: -1.5, missing: 999")
    expected = [*exactly(["150.1", "35", "210.7"], "0.45359237", "-1.5"), np.nan, np.nan]
    np.testing.assert_array_equal(read(tmp_path, "v").v, expected)
    np.testing.assert_array_equal(noisy_piece(tmp_path).values["v"].data, expected)
    write_columns(tmp_path / f"t.{ending}", {"v": [ColumnKind.NUMBER]})
    np.testing.assert_array_equal(pa.ipc.open_stream(capsysbinary.readouterr().out).read_all()["v"], expected)


@pytest.mark.parametrize(("scale", "offset"), [("0.01", "0"), ("-2.54", "0.3"), ("1", "-273.15"), ("1000", "0")])
def test_a_scaled_number_is_the_decimal_that_it_stands_for(tmp_path, scale, offset):
    raw = [str(Decimal(n) / 10) for n in range(-50, 3000)]
    found = one_column(tmp_path, raw, f"columns: {{v: {{scale: {scale}, offset: {offset}}}}}")
    assert found == exactly(raw, scale, offset)


def test_codes_and_missing_name_the_files_own_values(tmp_path):
    settings = "columns: {v: {scale: 10, missing: [50], codes: {trace: 0.5, 7: 8}}}"
    assert one_column(tmp_path, ["5", "50", "trace", "7"], settings) == [50, None, 5, 80]
    factor = noisy_piece(tmp_path, ColumnKind.TEXT).values["v"]
    assert [[*factor.labels, None][code] for code in factor.codes] == ["50", None, "5", "80"]


def test_small_integers_do_not_wrap_and_a_declared_order_is_kept(tmp_path):
    column = pa.DictionaryArray.from_arrays(pa.array([1, 0], pa.int8()), pa.array([120, 3], pa.int8()), ordered=True)
    pyarrow.feather.write_feather(pa.table({"v": column}), tmp_path / "t.arrow")
    settle(tmp_path, "scale: 100")
    assert read(tmp_path, "v").v.tolist() == [300, 12000]
    assert snapshot_of(tmp_path).catalogue.column("v").order == ("12000", "300")


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ("scale: 0", "all values the same"),
        ("scale: inf", "finite"),
        ("offset: nan", "finite"),
        ("scale: ", "valid number"),
        ("scale: 2, kind: text", "remove `kind: text`"),
        ("offset: 2, kind: date", "remove `kind: date`"),
        ("scale: 2, levels: [1, 2]", "remove `levels`"),
        ("scale: 2, origin: 1960-01-01", "remove `origin`"),
    ],
)
def test_settings_that_cannot_hold_are_refused(tmp_path, keys, said):
    with pytest.raises(Refusal, match=said) as refused:
        one_column(tmp_path, ["1", "2"], f"columns: {{v: {{{keys}}}}}")
    assert refused.value.reason is Code.BAD_DATASET_FILE


@pytest.mark.parametrize(
    ("values", "held"),
    [(["a", "b"], "text"), ([True, False], "true and false"), ([date(2020, 1, 2), date(2020, 1, 3)], "dates")],
)
@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_only_numbers_are_scaled(tmp_path, values, held, ending):
    frame = pd.DataFrame({"n": [1, 2], "v": values})
    frame.to_csv(tmp_path / "t.csv", index=False) if ending == "csv" else frame.to_parquet(tmp_path / "t.parquet")
    settle(tmp_path, "scale: 2")
    with pytest.raises(Refusal, match=f"holds {held}, but `scale`.*Remove them"):
        read(tmp_path, "v")
    assert read(tmp_path, "n").n.tolist() == [1, 2]
    assert np.isnan(noisy_piece(tmp_path).values["v"].data).all()
    with pytest.raises(Refusal, match="not a date"):
        noisy_piece(tmp_path, ColumnKind.DATE)


def test_labelled_codes_are_scaled_once_they_are_declared_numbers(tmp_path):
    labels = {"v": {1: "low", 2: "high"}}
    pyreadstat.write_sav(pd.DataFrame({"v": [1.0, 2.0]}), str(tmp_path / "t.sav"), variable_value_labels=labels)
    settle(tmp_path, "scale: 5")
    with pytest.raises(Refusal, match=r"labelled values.*`kind: number`"):
        read(tmp_path, "v")
    settle(tmp_path, "scale: 5, kind: number")
    assert read(tmp_path, "v").v.tolist() == noisy_piece(tmp_path).values["v"].data.tolist() == [5, 10]


@pytest.mark.parametrize("ending", ["csv", "arrow"])
def test_inspect_reports_an_overflow(tmp_path, ending):
    WRITERS[ending](pd.DataFrame({"n": [1, 2], "v": [1.5, 1e300]}), tmp_path / f"t.{ending}")
    settle(tmp_path, "scale: 1e10")
    (problem,) = inspect_folder(tmp_path)["problems"]
    assert "makes infinite" in problem["detail"]


def test_the_ledger_knows_rows_and_people_whatever_the_scale(tmp_path):
    pq.write_table(pa.table({"v": [1.5, 2.5, 2.5], "n": [1, 2, 3]}), tmp_path / "t.parquet")
    seen = []
    for keys in ("", "scale: 1e-9, offset: 1e12"):
        settle(tmp_path, keys, "unit: v")
        (piece,) = snapshot_of(tmp_path).pieces(["v"])
        hashes = piece.fingerprints(np.arange(3)), piece.units(), noisy_piece(tmp_path).people
        seen.append([each.tolist() for each in hashes])
    assert seen[0] == seen[1]
    assert piece.columns()["v"].data.tolist() == [1e12] * 3


def test_inspect_shows_the_scale_and_warns_where_it_meets_two_headers(tmp_path):
    (tmp_path / "a.csv").write_text("n,lb\n1,150\n2,160\n")
    (tmp_path / "b.csv").write_text("n,v\n3,70\n4,80\n")
    settle(tmp_path, "from: lb, scale: 0.45359237")
    shown = render_inspection(inspect_folder(tmp_path))
    assert "scaled (scale: 0.45359237)" in shown
    assert "`v` has one scale for `lb` and `v`" in shown
