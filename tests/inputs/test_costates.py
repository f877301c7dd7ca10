import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpu_traj import InputError
from gpu_traj.inputs import costates
from gpu_traj.inputs.costates import read_costates

HEADER = "lambda_rx,lambda_ry,lambda_vx,lambda_vy\n"
ROWS = "-0.25,0.001,-2.5e-05,1.5\n0.125,-3,0.004,-0.75\n"
CLEAN = HEADER + ROWS
EXPECTED = [[-0.25, 0.001, 0, -2.5e-05, 1.5, 0], [0.125, -3, 0, 0.004, -0.75, 0]]

FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": ("Übersicht\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": HEADER + '"-0,25","0,001","-2,5e-05","1,5"\n"0,125",-3,"0,004","-0,75"\n',
    "tabs": CLEAN.replace(",", "\t"),
    "aligned spaces": CLEAN.replace(",", "    ").replace("\n", " \n  "),
    "numpy's header": "# " + CLEAN.replace(",", " "),
    "title and empty rows": "Titan guesses, 3 March 2026\n,,,\n\n" + CLEAN + "\n,,,\n",
    "title of numbers": "Run 3 of 12 on day 7\n" + CLEAN.replace(",", " "),
    "excel's hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "case and order": "Lambda_VY, LAMBDA RX ,lambda_v1,Lambda_ry (NU)\n"
    "1.5,-0.25,-2.5e-05,0.001\n-0.75,0.125,0.004,-3\n",
    "no header": ROWS,
    "title and no header": "my guesses\n" + ROWS,
    "extra columns": ",lambda_rx,lambda_ry,note,lambda_vx,lambda_vy,\n"
    'first,-0.25,0.001,"a, b",-2.5e-05,1.5,\nsecond,0.125,-3,,0.004,-0.75,\n',
    "fortran": "-2.5D-1 1.0D-3 -2.5d-05 1.5D+00\n.125 -3. 4D-3 -7.5D-1\n",
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "comments": CLEAN.replace("\n0.125", "\n# second try\n0.125"),
    "pandas without an index": "0,1,2,3\n" + ROWS,
    "pandas": ",0,1,2,3\n0," + ROWS.replace("\n0", "\n1,0"),
    "numbered from zero": "lambda_r0,lambda_r1,lambda_v0,lambda_v1\n" + ROWS,
    "numbered from one": "lr1,lr2,lv1,lv2\n" + ROWS,
    "labelled comment": "# columns: lrx lry lvx lvy cost\n" + ROWS.replace(",", " ").replace("\n", " 99\n"),
    "row of units": HEADER + "-,[-],NU,(LU/TU)\n" + ROWS,
    "units apart": "lrx [-] lry [-] lvx (NU) lvy (NU)\n" + ROWS.replace(",", " "),
    "six columns": "-0.25,0.001,0,-2.5e-05,1.5,0\n0.125,-3,0,0.004,-0.75,0",
}


def read(tmp_path, content):
    (tmp_path / "in.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_costates(tmp_path / "in.csv")


@pytest.mark.parametrize("form", FORMS)
def test_files_as_people_save_them_read_alike(tmp_path, form):
    assert read(tmp_path, FORMS[form]).costates.tolist() == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        (HEADER, "no costates"),
        (CLEAN.replace("0.004", "oops"), "line 3: lambda_vx is 'oops'"),
        (ROWS.replace("0.001", "oops"), "line 1: column 2 is 'oops'"),
        ("0.1,x,y,0.2\n" + ROWS, "line 1: column 2"),
        (CLEAN.replace("0.004", ""), "line 3: lambda_vx is empty"),
        (CLEAN.replace(".", ","), "decimal commas"),
        (HEADER.replace(",", ";") + "1,234;0.5;1;2\n", "different decimal marks"),
        ("a,b,c,d\n" + ROWS, "which costate is which"),
        ("a b c d\n" + ROWS.replace(",", " "), "which costate is which"),
        (CLEAN.replace("lambda_vy", "lambda_vx"), "lambda_vx appears twice"),
        (CLEAN.replace("lambda_vy", "lamda_vy"), "lambda_vy is missing; is it lamda_vy"),
        ("lrx0,lry0,lvx0,lvy0,lam_m0\n1,2,3,4,-2\n", "lambda_m should be -1"),
        ("run id lrx lry lvx lvy\n7 1 2 3 4\n", "5 values under 6 headings"),
        ("lrx lry lvx lvy cost\n1 2 3 4 9\n1 3 4 9\n", "line 3: 4 values under 5"),
        ('lrx,lry,lvx,lvy,note\n1,2,3,4,"good\n5,6,7,8,bad\n', "quotation mark"),
        ("0.1,0.2,,\n" + ROWS, "line 1: column 3 is empty"),
        ("lrx,lry,lvx,lvy,lambda_m\n1,2,3,4,-2\n", "lambda_m should be -1"),
        (CLEAN.replace("0.125", "#N/A"), "line 3: lambda_rx is '#N/A'"),
        (CLEAN.replace("-0.25", "#DIV/0!"), "line 2: lambda_rx"),
        ("1,2,3,4,5\n", "5 columns"),
        (b"PK\x03\x04...", "workbook"),
    ],
)
def test_ambiguous_or_broken_files_name_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_npy_is_read_and_never_unpickled(tmp_path):
    np.save(tmp_path / "in.npy", np.asfortranarray(EXPECTED))
    assert read_costates(tmp_path / "in.npy").costates.tolist() == EXPECTED
    np.save(tmp_path / "in.npy", np.array([{}]))
    with pytest.raises(InputError, match="not an array of numbers"):
        read_costates(tmp_path / "in.npy")


def test_a_file_past_the_size_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(costates, "LARGEST_TABLE_BYTES", 10)
    with pytest.raises(InputError, match="limit"):
        read(tmp_path, CLEAN)


@given(
    st.lists(st.lists(st.floats(), min_size=6, max_size=6), min_size=1, max_size=4),
    st.sampled_from([",", ";", "\t", " "]),
)
def test_any_numbers_round_trip(tmp_path_factory, rows, delimiter):
    text = "\n".join(delimiter.join(map(repr, row)) for row in rows)
    np.testing.assert_array_equal(read(tmp_path_factory.mktemp("any"), text).costates, rows)


@given(st.binary(max_size=60) | st.text('0123456789.,;-eD"# \t\nlambd_rvxy', max_size=80))
def test_any_content_gives_costates_or_a_message(tmp_path_factory, content):
    try:
        assert read(tmp_path_factory.mktemp("any"), content).costates.shape[1] == 6
    except InputError as error:
        assert "in.csv" in str(error)


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (CLEAN + "#1,2,3,4\n", "from line 4, are skipped"),
        ("# pvx pvy prx pry\n" + ROWS.replace(",", " "), "usual order"),
    ],
)
def test_a_comment_that_may_be_more_is_pointed_out(tmp_path, caplog, content, warning):
    assert read(tmp_path, content).costates.tolist() == EXPECTED
    assert warning in caplog.text


def test_a_first_row_that_counts_from_zero_is_data_among_whole_numbers(tmp_path):
    assert read(tmp_path, "0,1,2,3\n4,5,6,7\n").costates[:, 0].tolist() == [0, 4]
