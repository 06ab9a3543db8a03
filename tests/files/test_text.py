import pytest

from torchpod.files.text import read_text

TEXT = 'title = "Température"\nβ = 2\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_unicode_files_give_the_same_text(tmp_path, encoding, mark, end):
    path = tmp_path / "mon étude.toml"
    path.write_bytes((mark + TEXT.replace("\n", end)).encode(encoding))
    assert read_text(path) == TEXT


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("a = 1\nb = 'é'".encode("cp1252"), "line 2.*0xE9.*code page.*UTF-8"),
        (bytes(range(256)), "binary"),
        (TEXT.encode("utf-16")[:-1], "cut short"),
    ],
)
def test_other_bytes_are_refused(tmp_path, data, cause):
    (tmp_path / "a.toml").write_bytes(data)
    with pytest.raises(ValueError, match=f"a.toml.*{cause}"):
        read_text(tmp_path / "a.toml")


def test_a_missing_file_gets_the_nearest_name(tmp_path):
    (tmp_path / "study.toml").write_text("")
    with pytest.raises(FileNotFoundError, match="Did you mean 'study.toml'"):
        read_text(tmp_path / "stduy.toml")
    with pytest.raises(ValueError, match="folder"):
        read_text(tmp_path)
