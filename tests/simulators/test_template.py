import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_inverse.simulators.formats import Formats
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


@pytest.mark.parametrize(
    ("text", "value", "expected"),
    [
        ("{{k}}", 5e-5, "5.0e-05"),
        ("{{k}}", -1e22, "-1.0e+22"),
        ("{{k:9}}|{{k:<9}}|{{k:09}}", 5e-5, "  5.0e-05|5.0e-05  |005.0e-05"),
        ("{{k:10.3e}}|{{ k:<8.5f }}|{{k:+.2E}}", 1e-4 / 3, " 3.333e-05|0.00003 |+3.33E-05"),
        ("{{k:3d}}|{{k:03d}}|{{k:#.0f}}", 6.7, "  7|007|7."),
        ("{{a:b}} {{a:b:.2f}}", 0.5, "0.5 0.50"),
    ],
)
def test_formats(text, value, expected):
    assert Template(text, ["k", "a:b"], "deck").fill({"k": value, "a:b": value}) == expected


@pytest.mark.parametrize("spec", ["F10.3", ".1%", ",.2f", "*>9.2f", "<09.0f", "5.2d", "s", "x"])
def test_formats_that_a_solver_could_misread_are_refused(spec):
    with pytest.raises(ValueError, match=r"on line 2 of deck has the format .* such as 10.3e"):
        Template("\n{{k:" + spec + "}}", ["k"], "deck")


@pytest.mark.parametrize(
    ("spec", "value"), [("9.3e", -1), ("5.2f", 99.999), ("2d", 100), ("6", 5e-5)]
)
def test_overflow_is_refused(spec, value):
    with pytest.raises(ValueError, match=r"k=.* overflows the \d columns of .* line 1 of deck"):
        Template("{{k:" + spec + "}}", ["k"], "deck").fill({"k": value})


SPECS = st.lists(
    st.sampled_from(["", ".1f", ".3f", ".2e", ".4g", ".3", "d"]), min_size=1, max_size=3
)
NUMBERS = st.floats(-2000, 2000) | st.integers(-20000, 20000).map(lambda n: n / 2000)


@settings(max_examples=300)
@given(SPECS, st.lists(NUMBERS, min_size=3, max_size=3))
def test_every_field_shows_one_value_and_it_is_within_the_bounds(specs, numbers):
    template = Template(" ".join("{{k:" + spec + "}}" for spec in specs), ["k"], "deck")
    formats, (low, value, high) = Formats(template.fields), sorted(numbers)
    nearest, inside = formats.written(value), formats.written_within(value, low, high)
    assert set(map(float, template.fill({"k": nearest}).split())) == {nearest}
    assert abs(nearest - value) <= max(0.5, 0.005 * abs(value))
    if inside is None:
        assert not any(low <= formats.written(v) <= high for v in (low, (low + high) / 2, high))
    else:
        assert low <= inside <= high and formats.written(inside) == inside
        assert inside == nearest or not low <= nearest <= high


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
