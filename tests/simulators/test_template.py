import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_inverse.simulators.template import FileTemplate, Template


def fill_file(folder, data, **values):
    (folder / "in").write_bytes(data)
    FileTemplate(folder / "in", list(values), "deck").write(folder / "out", values)
    return (folder / "out").read_bytes()


@settings(derandomize=True, deadline=None, database=None)
@given(st.floats(allow_nan=False, allow_infinity=False))
def test_values_read_back_exactly(value):
    assert float(Template("{{k}}", ["k"], "deck").fill({"k": value})).hex() == value.hex()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("{{k}} {{ k }} {{bed level}}", "0.5 0.5 -2.0"),
        ('{"a": {"b":{{k}}}}', '{"a": {"b":0.5}}'),
        ("{{{k}}}", "{0.5}"),
        (r"$k ${k} {k} %k% \1 007 1e3 {{k}}", r"$k ${k} {k} %k% \1 007 1e3 0.5"),
        ("{{1, 2}} {{1, 2}, {3, 4}} {{}}", "{{1, 2}} {{1, 2}, {3, 4}} {{}}"),
        ('{{"{{"}}k}} {{"{{"}}other}}', "{{k}} {{other}}"),
    ],
)
def test_only_placeholders_change(text, expected):
    template = Template(text, ["k", "bed level"], "deck")
    assert template.fill({"k": 0.5, "bed level": -2}) == expected


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_unknown_placeholder_gets_its_line_and_a_suggestion(newline):
    with pytest.raises(ValueError, match=r"deck .*'{{roughnes}}' on line 3.*mean {{roughness}}"):
        Template(newline.join(["a", "b", "{{roughnes}}"]), ["roughness"], "deck")


@pytest.mark.parametrize(
    ("encoding", "title"),
    [("cp1252", "Réole €"), ("cp437", "Réole ░"), ("shift_jis", "日本")]
    + [
        (encoding, mark + "Réole 🌊")
        for encoding in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
        for mark in ("", "\ufeff")
    ],
)
def test_encoding_and_line_endings_are_kept(tmp_path, encoding, title):
    # In Shift JIS, the last byte of the title is that of an opening brace.
    text = title + "{{k}}\r\n\tk = {{k}} \n\rend"
    expected = text.replace("{{k}}", "0.1").encode(encoding)
    assert fill_file(tmp_path, text.encode(encoding), k=0.1) == expected


@pytest.mark.parametrize("encoding", ["ascii", "utf-16-le"])
def test_stray_bytes_are_kept(tmp_path, encoding):
    junk = bytes(range(256)) + b"\x1a"
    filled = fill_file(tmp_path, "{{k}}".encode(encoding) + junk, k=3)
    assert filled == "3.0".encode(encoding) + junk


def test_accented_names(tmp_path):
    assert fill_file(tmp_path, "{{débit}} {{de\u0301bit}}".encode(), débit=1) == b"1.0 1.0"
    with pytest.raises(ValueError, match="save the file as UTF-8"):
        fill_file(tmp_path, "{{débit}}".encode("cp1252"), débit=1)
