"""Titles, comments, notes and labels in text tables: what is data, and what a copy keeps."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import irtd_jax as irtd
from irtd_jax.files.cautions import LossWarning, ReadingWarning
from irtd_jax.files.source import Filling
from irtd_jax.files.writing import check_losses

ROWS = [f"2024-01-{n + 1:02},{'' if n == 3 else n + 0.5},{n % 5}.25" for n in range(14)]
TITLE = ['"TOA5","Site 4"', "", "  RD = rain", "# cite us, please", ""]
TEXT = [*TITLE, "date,a,b", *ROWS[:6], "# pump changed", *ROWS[7:], "", "Source: us, 2024"]


@pytest.fixture
def saved(tmp_path):
    def save(lines, name="in.csv"):
        (tmp_path / name).write_text("\n".join(lines) + "\n")
        return tmp_path / name

    return save


@pytest.mark.parametrize("skip_rows", [None, 5])
@pytest.mark.parametrize("ending", [".csv", ".tsv", ".xlsx"])
def test_remarks_keep_their_lines_and_added_rows_go_above_a_note(
    saved, complete, ending, skip_rows
):
    target = complete(saved(TEXT), ending, filling=Filling("all"), skip_rows=skip_rows)[1]
    if ending == ".xlsx":
        lines = [cell.value or "" for cell in openpyxl.load_workbook(target).active["A"]]
        assert lines[:5] == ["TOA5", "", "RD = rain", TITLE[3], ""]
    else:
        lines = target.read_text().splitlines()
        assert lines[:5] == TITLE and lines[-1] == TEXT[-1]
    starts = [line[:4] for line in (lines[5], lines[12], *lines[-3:])]
    assert starts == ["date", "# pu", "2024", "", "Sour"]


def test_parquet_names_the_title_and_units_that_it_cannot_hold(saved, complete):
    path = saved(["Levels", "date,a,b", "UTC,mm,K", *ROWS])
    source, target = complete(path, ".parquet")
    with pytest.warns(LossWarning, match="from line 1 on; the units on line 3"):
        check_losses(target, source, path, replaces_input=False)


@pytest.mark.parametrize("separator", [" ", ","])
@pytest.mark.parametrize("last", ["#9 NA NA", "%RH 1.5 2.5", "Source NA NA", "*S NA NA"])
def test_a_row_of_data_is_no_comment(saved, separator, last):
    rows = ["name a b", "w1 1.5 2.5", "#2 3.5 4.5", "w3 5.5 0.5", "w4 2.5 0.5", last]
    lines = [row.replace(" ", separator).replace(",NA", ",") for row in rows]
    assert irtd.read(saved(["# 1 2", *lines], "in.txt")).shape == (5, 2)


def test_a_row_of_numbers_that_is_commented_out_is_no_data(saved):
    lines = ["# a b", "1.5 2.5", "#3.5 4.5", "5.5 0.5", *["% note"] * 300]
    np.testing.assert_array_equal(irtd.read(saved(lines, "in.txt")), [[1.5, 2.5], [5.5, 0.5]])


def test_aligned_columns_stay_aligned_and_gain_flags(saved, complete):
    lines = ["k      a      b", "x   1.50 -99.99", "y -99.99   2.25", "z  11.25   3.50"]
    target = complete(
        saved(lines, "in.txt"), filling=Filling(flag_filled=True), missing=-99.99, number=7
    )[1]
    assert target.read_text().splitlines()[1:3] == ["x   1.50   7.00 0 1", "y   7.00   2.25 1 0"]


@pytest.mark.parametrize("last", ["Total,94.5,29.5", "Mean of 2024,7.3,2.1", "Provisional,,"])
def test_a_total_or_a_word_below_dates_is_kept_out_of_the_data(saved, complete, last):
    source, target = complete(saved(["date,a,b", *ROWS, last]))
    assert source.data.shape == (14, 2) and target.read_text().endswith(f"{last}\n")


def test_a_name_that_begins_like_a_total_is_data(saved):
    rows = [f"n{row[8:]}" for row in ROWS]
    assert irtd.read(saved(["analyte,a,b", *rows, "Total protein,1.5,2.5"])).shape == (15, 2)


@pytest.mark.parametrize("read", [pd.read_excel, pd.read_parquet])
@pytest.mark.parametrize(
    "labels",
    [["2E10", "3E10"], ["1.10", "1.20"], ["+4930123", "+4930124"], ["007", "8"], ["7", "W"]],
)
def test_labels_that_look_like_numbers_stay_text(saved, complete, read, labels):
    rows = [f"{label},{2000 + n},{n}.50" for n in range(4) for label in labels]
    ending, options = (".xlsx", {"dtype": object}) if read is pd.read_excel else (".parquet", {})
    copy = read(complete(saved(["plot,year,value", *rows]), ending)[1], **options)
    assert copy.iloc[:2].to_numpy().tolist() == [[label, 2000, 0.5] for label in labels]


@pytest.mark.parametrize("cell", ["3;4", "3|4|5", '"3, 4"', '"[3, 4]"'])
def test_a_column_of_lists_is_carried(saved, cell):
    rows = [f"{row},{cell if n == 5 else n * n % 7}" for n, row in enumerate(ROWS)]
    assert irtd.read(saved(["date,a,b,sites", *rows])).shape == (14, 2)


@pytest.mark.parametrize("form", ["({})", "{}-"])
def test_an_accountant_s_negative_numbers_are_not_passed_over_in_silence(saved, form):
    rows = [f"{row},{form.format(n + 0.5) if n % 4 else n}" for n, row in enumerate(ROWS)]
    with pytest.warns(ReadingWarning, match="column 'net' has .* among numbers"):
        irtd.read(saved(["date,a,b,net", *rows]))


def test_maxquant_s_table_is_read_and_copied(data_dir, tmp_path, complete):
    (path := tmp_path / "in.txt").write_bytes((data_dir / "users/proteinGroups.txt").read_bytes())
    source, target = complete(path)
    assert "LFQ intensity ev-1" in source.value_names
    before, after = (pd.read_csv(p, sep="\t", dtype=str) for p in (path, target))
    assert after.where(before.notna()).equals(before)
