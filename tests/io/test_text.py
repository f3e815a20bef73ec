import pytest

from distimg.core.errors import InputError
from distimg.core.text.units import parse_flux
from distimg.io.text import read_text, read_toml

TOML = '# Réglages\nname = "Nançay"\nsize = 4\n'


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_every_unicode_form_reads_alike(tmp_path, encoding, newline):
    (path := tmp_path / "a b é.toml").write_bytes(TOML.replace("\n", newline).encode(encoding))
    assert read_toml(path) == {"name": "Nançay", "size": 4}


@pytest.mark.parametrize("micro", ["u", "\N{MICRO SIGN}", "\N{GREEK SMALL LETTER MU}"])
def test_every_way_to_write_micro(micro):
    assert parse_flux(f"3{micro}Jy") == pytest.approx(3e-6)


def test_a_code_page_is_harmless_in_comments(tmp_path):
    (path := tmp_path / "a.toml").write_bytes("size = 4  # 2° wide".encode("cp1252"))
    assert read_toml(path) == {"size": 4}


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (TOML.encode("cp1252"), "line 2: byte 0xE7 is not UTF-8"),
        ('a = "#é"'.encode("cp1252"), "line 1: byte 0xE9"),
        (TOML.encode("utf-16")[:-1], "line 3: the UTF-16 text is cut"),
        ("a = 1\nb = “x”".encode(), "line 2.*typographic quotes"),
        (b'a = 1\nb = "C:\\Users\\data.ms"', "line 2.*write paths with /"),
        (b'a = 1\nb = ["data\\new.ms"]', "line 2.*write paths with /"),
        (b"a = 0,5", "line 1.*decimal point"),
        (b"a = 4arcsec", "line 1.*needs quotes"),
        (b"a = True", "lower case"),
        (b"a = 1\na = 2\n", "line 2.*Cannot overwrite"),
        (b"a = " + b"[" * 5000, "too deeply"),
        (b"b = 1\n" + b"a." * 50_000 + b"a = 1", "line 2: a key has more than 32 dotted parts"),
        (b"[[" + b"'a' . \"b\"." * 50_000 + b"a]]", "dotted parts"),
        (b"b = {c = 1, " + b"a." * 50_000 + b"a = 1}", "dotted parts"),
        (b"\x89PNG\0\0\0\0\0\0\0", "binary"),
    ],
)
def test_messages_name_the_line_and_the_cause(tmp_path, raw, message):
    (path := tmp_path / "a.toml").write_bytes(raw)
    with pytest.raises(InputError, match=message):
        read_toml(path)


def test_intended_escapes_are_kept(tmp_path):
    (path := tmp_path / "a.toml").write_text("a = \"module load x\\nexport A=1\"\nb = 'data\\new.ms'")
    assert read_toml(path) == {"a": "module load x\nexport A=1", "b": "data\\new.ms"}


def test_missing_and_huge_files(tmp_path):
    with pytest.raises(InputError, match="cannot read"):
        read_text(tmp_path / "absent")
    (path := tmp_path / "big").write_text("x" * 11)
    with pytest.raises(InputError, match="over the limit"):
        read_text(path, limit=10)


def test_a_table_may_be_in_a_code_page(tmp_path, caplog):
    (path := tmp_path / "a.csv").write_bytes("Nançay;–1,5 µJy".encode("cp1252"))
    assert read_text(path, code_page=True) == "Nançay;–1,5 µJy"
    assert "Windows-1252" in caplog.text
