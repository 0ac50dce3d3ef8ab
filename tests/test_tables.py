"""Tables as people save them."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcrn as crn
from jaxcrn._formats.table import read_table

NAMES = ["M", "P", "µ"]
CLEAN = "time,M,P\n0.5,1,1200.25\n1,,30\n2,4,5\n"
EXPECTED = [[0.5, 1, 2], [1, np.nan, 4], [1200.25, 30, 5]]


def columns(source, **options):
    table = read_table(source, NAMES, **options)
    return [table.times, *table.values.values()]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " , ").replace("\n", "\r\n"),
        CLEAN.replace(",,", ",NA,").replace(",", "   "),
        CLEAN.lower(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace("P", "P (µm)").encode("cp1252"),
        "Time course, day 3\n\n" + CLEAN,
        "Time (min) of sampling;;\n;;\n" + CLEAN.replace(",", ";") + ";;\n",
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace("time", "Time (min)").replace("\n", ",,\n\n"),
        CLEAN.replace("time", "t [h]").replace("1200.25", '"1,200.25"'),
        'P,"TIME",M\n5,2,4\n"1.200,25","0,5",1\n30,1,#N/A\n',
        ",sample,time,M,P\n0,7,0.5,1,1 200.25\n1,8,1,,3e1\n2,9,2,4,+5\n",
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(write, content):
    np.testing.assert_equal(columns(write("data.csv", content)), EXPECTED)


def test_workbooks_frames_and_dicts(write, tmp_path):
    frame = pd.read_csv(write("data.csv", CLEAN))
    book = openpyxl.Workbook()
    book.active.append(["Notes on the experiment"])
    sheet = book.create_sheet("counts")
    for row in (
        ["Run 3"],
        [],
        [None, "Time (s)", "M", "P"],
        [None, 0.5, 1, "1200.25"],
        [None, 1, None, 30],
        [None, 2, 4, 5],
    ):
        sheet.append(row)
    book.save(tmp_path / "data.xlsx")
    for source in (
        tmp_path / "data.xlsx",
        frame,
        frame.set_index("time"),
        frame.convert_dtypes(),
        frame.to_dict("list"),
    ):
        np.testing.assert_equal(columns(source), EXPECTED)
    book.copy_worksheet(sheet)["D6"] = "=1+1"
    book.save(tmp_path / "data.xlsx")
    with pytest.raises(crn.ModelError, match="sheet="):
        columns(tmp_path / "data.xlsx")
    with pytest.raises(crn.ModelError, match=r"row 6, column 'P': '=1\+1'"):
        columns(tmp_path / "data.xlsx", sheet="counts Copy")


def test_a_number_that_reads_both_ways_needs_the_decimal_mark(write):
    path = write("data.csv", "time;P\n1;1,234\n")
    with pytest.raises(crn.ModelError, match=r"'1,234' at line 2.*decimal="):
        columns(path)
    assert [columns(path, decimal=mark)[1] for mark in ",."] == [1.234, 1234]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("time,P\n1,2,5\n", "line 2 has more cells.*decimal commas"),
        ("time;P\n1,5;2.5\n", "mixed"),
        ("time,P\n1,2\nTotal,2\n", "line 3, column 'time': 'Total'"),
        ("time,P\n1,<5\n", "'<5' is not a number"),
        ("time,P\n1,inf\n", "'inf' is not a number"),
        ("time,P\n,2\n", "line 2: the time is missing"),
        ("time,P,P\n1,2,3\n", "hold the same thing"),
        ("time,PP\n1,2\n", "Did you mean 'P'"),
        ("time,P_se\n1,2\n", "no values"),
        ("time M P\n1 2\n", "lacks a cell"),
        ("time,P\n", "no rows"),
        ("1,2\n3,4\n", "no header"),
    ],
)
def test_a_table_that_cannot_be_read_names_the_cause(write, content, cause):
    with pytest.raises(crn.ModelError, match=r"data\.csv: .*" + cause):
        columns(write("data.csv", content))


def test_labels_name_a_cell_only_if_they_tell_the_rows_of_a_time_apart(write):
    def subjects(header, *labels):
        rows = (
            f"{label},{row}"
            for label, row in zip(labels, ["1,5", "1,6", "2,8", "2,7"], strict=True)
        )
        found = read_table(
            write("data.csv", "\n".join([f"{header},time,P", *rows])), NAMES
        ).subjects
        return None if found is None else found.tolist()

    assert subjects("cell", "a", "b", "a", "b") == [0, 1, 1, 0]
    assert subjects("row,run,cell", "1,1,1", "2,2,1", "3,1,1", "4,2,1") == [0, 1, 1, 0]
    assert subjects("row", 1, 2, 3, 4) is None
    assert subjects("replicate", 1, 1, 1, 2) is None


def test_a_column_of_text_is_left_out_with_a_warning(write):
    with pytest.warns(crn.ModelWarning, match="'strain'"):
        assert columns(write("data.csv", "time,strain,P\n1,wild,2\n")) == [1, 2]


HISTOGRAM = {"time": [3] * 6, "M": range(6)}


@pytest.mark.parametrize(
    "column",
    [
        {"cells": [18.3, 73.3, 146.5, 195.4, 195.4, 156.3]},
        {"cells": [18, 73, 147, 195, 196, 156]},
        {"Samples": [1, 3, 3, 2, 1, 0]},
        {"n_cells": [1, 2, 3, 4, 5, 6]},
        {"frequency": [0.1, 0.2, 0.4, 0.1, 0.1, 0.1]},
    ],
)
def test_a_histogram_is_not_taken_for_a_list_of_cells(column):
    with pytest.raises(crn.ModelError, match=f"'{next(iter(column))}'.*count="):
        columns(HISTOGRAM | column)


@pytest.mark.parametrize(
    "column",
    [{"condition": "ab" * 3}, {"Condition": [0, 1] * 3}, {"plate": "xxxyyy"}, {"sample": "wwwmmm"}],
)
def test_conditions_are_not_pooled(column):
    with pytest.raises(crn.ModelError, match=f"'{next(iter(column))}'.*conditions="):
        columns(HISTOGRAM | {title: list(cells) for title, cells in column.items()})


@pytest.mark.filterwarnings("ignore:left out the columns of text")
@pytest.mark.parametrize(
    "column",
    [
        {"cells": range(1, 7)},
        {"cell": [17, 3, 250, 8, 9, 41]},
        {"replicate": [1, 1, 1, 2, 2, 2]},
        {"notes": ["ok"] * 3 + ["dim"] * 3},
        {"image": [f"{n}.tif" for n in range(6)]},
    ],
)
def test_labels_and_remarks_are_neither(column):
    assert columns(HISTOGRAM | column)[1].tolist() == list(range(6))


def test_names_stay_text_in_a_written_table_and_are_read_back(tmp_path):
    names = ["=SUM(A1)", "@C::ATP(a,b)", "+1", "-x", "'quoted", "plain"]
    model = crn.Network({name: count for count, name in enumerate(names)})
    crn.simulate(model, [1, 2], 2, output=tmp_path / "paths.csv")
    header = pd.read_csv(tmp_path / "paths.csv").columns.tolist()
    assert header[2:] == [f"'{name}" for name in names[:4]] + names[4:]
    (tmp_path / "paths.csv").write_text((tmp_path / "paths.csv").read_text().lower())
    table = read_table(tmp_path / "paths.csv", names)
    assert {name: values[0] for name, values in table.values.items()} == model.species


@given(
    st.lists(st.tuples(st.floats(0, 1e9), st.floats(-1e9, 1e9)), min_size=1, max_size=5),
    st.sampled_from([",.", ";,", "\t,", "\t."]),
)
def test_any_numbers_survive_any_dialect(tmp_path_factory, rows, dialect):
    path = tmp_path_factory.getbasetemp() / "dialect.csv"
    pd.DataFrame(rows, columns=["time", "P"]).to_csv(path, sep=dialect[0], decimal=dialect[1])
    assert np.transpose(columns(path, decimal=dialect[1])).tolist() == sorted(map(list, rows))
