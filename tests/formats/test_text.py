"""Every reader of model files meets a bad file in the same way."""

import pytest

import uqlab as uq

READERS = [uq.load_sbml, uq.load_vensim, uq.load_petab]


@pytest.mark.parametrize("read", READERS, ids=lambda read: read.__name__)
@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b" \n", "is empty"),
        (b"PK\x03\x04\x00\x00", "is not text"),
        (b'<?xml version="1.0" encoding="ascii"?><\xe9/>', "not in ascii as it says"),
    ],
    ids=["empty", "binary", "misdeclared"],
)
def test_a_file_that_is_no_usable_text_is_refused(read, content, words, tmp_path):
    (path := tmp_path / "model").write_bytes(content)
    with pytest.raises(uq.UQLabError, match=words):
        read(path)


@pytest.mark.parametrize("read", [*READERS, uq.read_table, uq.load], ids=lambda read: read.__name__)
def test_a_wrong_path_is_explained(read, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.txt").touch()
    for path, words in (
        ("modle.txt", "current folder.*did you mean 'model.txt'"),
        (".", "Cannot read"),
        (3, "text or a Path"),
    ):
        with pytest.raises(uq.UQLabError, match=words):
            read(path)
