"""A long table of simulated curves, saved as people save it: the clean problem, or the cause."""

import io
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pytest

import pymc_inverse as pmi

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CASE = np.arange(8).repeat(3)
TABLE = pd.DataFrame(
    {
        "subject": np.array(["Zoë", "Anna", "Ben Li", "Cy", "Dee", "Ed", "Flo", "Gus"])[CASE],
        "site": np.array(["Genève", "north side"])[CASE % 2],
        "weight": np.array([52.5, 61, 70.25, 66, 80.5, 91, 75.5, 58])[CASE],
        "time": np.tile([0.5, 2, 12.5], 8),
        "level": np.tile([2100.25, 830.5, -4.5], 8) + CASE / 4,
    }
)
CLEAN = TABLE.to_csv(index=False, lineterminator="\n")
HEADER, *LINES = CLEAN.splitlines(keepends=True)

READERS = {
    "pandas": lambda text: pd.read_csv(io.BytesIO(text.encode())),
    "pandas, arrow": lambda text: pd.read_csv(io.BytesIO(text.encode()), dtype_backend="pyarrow"),
    "polars": lambda text: pl.read_csv(text.encode()),
}


def problem_of(table):
    header = {name.strip().lower(): name for name in table.columns}
    return pmi.InverseProblem(
        table[header["level"]],
        groups=table[header["subject"]],
        along=table[header["time"]],
        covariates={"k": table[[header["site"], header["weight"]]]},
        bounds={"k": (0, 1)},
        noise_sd=1,
    )


def once(old, new):
    return CLEAN.replace(old, new, 1)


def written(column, style):
    return TABLE.assign(**{column: TABLE[column].map(style)}).to_csv(index=False)


def with_row(row, position):
    return "".join([HEADER, *LINES[:position], row + "\n", *LINES[position:]])


HARMLESS = {
    "as it is": CLEAN,
    "byte-order mark": "\ufeff" + CLEAN,
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "blank lines": CLEAN + "\n\n",
    "empty row": with_row(",,,,", 5),
    "empty rows below": CLEAN + ",,,,\n" * 3,
    "empty last column": CLEAN.replace("\n", ",\n"),
    "all quoted": TABLE.to_csv(index=False, quoting=1),
    "capital header": once(HEADER, HEADER.upper()),
    "padded header": once(HEADER, HEADER.replace(",", " ,")),
    "other order": TABLE.iloc[:, ::-1].to_csv(index=False),
    "row numbers": TABLE.to_csv(),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "exponents": written("weight", "{:.4E}".format),
    "padded times": written("time", "{:6.1f}".format),
}

# These are read, with a warning.
DOUBTED = {
    "capitals": (once("Anna", "ANNA"), "'ANNA' and 'Anna', which differ only in case"),
    "spaces": (once("Anna", " Anna "), "differ only in spaces"),
    "one decomposed accent": (once("Zoë", "Zoe\u0308"), "Unicode form"),
    "full-width letters": (once("Ed", "\uff25\uff44"), "Unicode form"),
    "full stop": (once("Anna", "Anna."), "'Anna.' and 'Anna', which differ only in punctuation"),
    "bold": (once("Anna", "**Anna**"), "markup"),
    "tags": (once("Anna", "<b>Anna</b>&nbsp;"), "markup"),
    "colours": (once("Anna", "\x1b[1;31mAnna\x1b[0m"), "markup"),
    "second line": (once("Anna", '"Anna\nleft early"'), "a note at the end"),
    "one case's site": (CLEAN.replace("Cy,north", "Cy,North"), "levels .* differ only in case"),
    "units in cells": (written("weight", "{} kg".format), "with a unit|8 levels for 8 cases"),
    "missing code": (CLEAN.replace(",91.0,", ",-99,"), "is -99 in case 'Ed'"),
}

REFUSED = {
    "decimal comma": (written("time", lambda t: str(t).replace(".", ",")), "decimal comma"),
    "thousands": (written("level", "{:,}".format), "thousands separator"),
    "spaced thousands": (once("2100.25", "2\xa0100.25"), "thousands separator"),
    "typographic minus": (once("-4.5", "\u22124.5"), "minus sign"),
    "brackets": (once("-4.5", "(4.5)"), "accountant"),
    "full-width level": (once("830.5", "\uff18\uff13\uff10\uff0e\uff15"), "full-width"),
    "full-width weight": (once("52.5", "\uff15\uff12\uff0e\uff15"), "full-width"),
    "below the limit": (once("-4.5", "<0.1"), "censored_below="),
    "formula error": (once("61.0", "#DIV/0!"), "'#DIV/0!' in row 3"),
    "no weight": (once("61.0", ""), r"\['weight'\] has no value in row 3"),
    "row of units": (with_row(",,kg,h,mg/l", 0), "holds the units"),
    "header again": (with_row(HEADER.strip(), 12), "repeats the header"),
    "merged labels": (once("\nZoë,Genève,52.5,2", "\n,Genève,52.5,2"), r"ffill\(\)"),
    "merged sites": (once("Genève,52.5,2.0", ",52.5,2.0"), r"ffill\(\)"),
    "one row's site": (once("north side", "north side."), "case 'Anna' .* write them alike"),
    "clock times": (written("time", "{:02.0f}:30".format), "to_timedelta"),
}


@pytest.fixture(params=READERS)
def read(request):
    return READERS[request.param]


@pytest.mark.parametrize("variant", HARMLESS)
def test_the_clean_problem(read, variant):
    problem = problem_of(read(HARMLESS[variant]))
    np.testing.assert_array_equal(problem.observed[:, 0], TABLE["level"])
    np.testing.assert_array_equal(problem.along, TABLE["time"])
    np.testing.assert_array_equal(problem.case_index, CASE)
    expected = np.column_stack([CASE % 2, TABLE["weight"]])[::3]
    np.testing.assert_array_equal(problem.covariates.values, expected)


@pytest.mark.parametrize("variant", DOUBTED)
def test_a_warning_names_the_cause(read, variant):
    text, cause = DOUBTED[variant]
    with pytest.warns(UserWarning, match=cause):
        problem_of(read(text))


@pytest.mark.parametrize("variant", REFUSED)
def test_a_refusal_names_the_cause(read, variant):
    text, cause = REFUSED[variant]
    with pytest.raises(ValueError, match=cause):
        problem_of(read(text))


def test_a_row_of_totals(read):
    table = read(CLEAN + "Total,,1664.25,120,23431\n")
    with pytest.warns(UserWarning, match="'Total'"), pytest.raises(ValueError, match="totals"):
        problem_of(table)


@pytest.mark.parametrize("labels", [["A", "A*", "A'"], ["0.5", "5", ".55"], ["a\nb", "a\nc", "b"]])
def test_labels_that_differ_on_purpose_pass(labels):
    problem = pmi.InverseProblem([1, 2, 3], groups=labels, bounds={"k": (0, 1)}, noise_sd=1)
    assert problem.case_labels.tolist() == labels
