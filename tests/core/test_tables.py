import pytest

import uqlab as uq


def read(tmp_path, content, **options):
    (tmp_path / "t.csv").write_bytes(content)
    return uq.read_table(tmp_path / "t.csv", **options)


@pytest.mark.parametrize(
    "content",
    [
        b"day,y\n1,0.5\n2,1234.5\n",
        b"\xef\xbb\xbfday , y,\r\n\r\n1, 0.5,\r\n2,1234.5,\r\n,,\r\n",
        "day\ty\n1\t0.5\n2\t1234.5".encode("utf-16"),
        b"sep=;\nday;y\n1;0,5\n2;1.234,5\n",
        "day;y\n1;0,5\n2;1\u00a0234,5\n".encode(),
        b'day,y\n1,.5\n2,"1,234.5"\n',
    ],
)
def test_saved_forms_read_alike(tmp_path, content):
    assert read(tmp_path, content).to_dict("list") == {"day": [1, 2], "y": [0.5, 1234.5]}


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"day;y\n1;1.234\n", "decimal="),
        (b'day,y\n1,"1,234"\n', "decimal="),
        (b"day,y\n1,2,3\n", "Line 2"),
        (b"y,y\n1,2\n", "repeats"),
        (b"1,2\n3,4\n", "names the columns"),
        (b"d\xeda,y\n1,2\n", "encoding="),
        (b"", "empty"),
    ],
)
def test_doubt_is_refused(tmp_path, content, words):
    with pytest.raises(uq.DataError, match=words):
        read(tmp_path, content)


def test_arguments_settle_doubt(tmp_path):
    table = read(tmp_path, b"d\xeda;y\n1;1.234\n2;NA\n", encoding="cp1252", decimal=",")
    assert table.fillna(-1).to_dict("list") == {"día": [1, 2], "y": [1234, -1]}


@pytest.mark.parametrize("cell", ["#DIV/0!", "(1.25)", "1.25-", "kg"])
def test_stray_text_in_a_numeric_column_is_pointed_out(tmp_path, cell):
    with pytest.warns(UserWarning, match=r"Column 'y'.*on line 3"):
        assert read(tmp_path, f"day,y\n1,2\n2,{cell}\n3,4\n".encode())["y"][1] == cell
