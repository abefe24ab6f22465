import base64
import csv
import io
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

X = np.random.default_rng(0).normal(size=(300, 4)).astype("f4")


@pytest.mark.parametrize("delimiter", "\t;")
@pytest.mark.parametrize("values", [json.dumps, lambda v: "{0}".join(map(str, v))])
@pytest.mark.parametrize("first", [3, 150])
def test_quotation_marks_in_unquoted_text_are_text(read, delimiter, values, first):
    texts = [f"passage {row}" for row in range(300)]
    texts[first], texts[200] = '"We set out at dawn', 'and came home late."'
    texts[250] = '"Yes" she said'
    rows = [
        delimiter.join([f"d{row}", texts[row], values(vector).format(delimiter)])
        for row, vector in enumerate(X.tolist())
    ]
    found = read("\n".join(rows), name_column="2")
    assert (found.vectors.tolist(), found.names) == (X.tolist(), texts)


def test_a_wholly_quoted_cell_keeps_its_quotes_among_unquoted_ones(read):
    names = ['"Hello"', 'a 5" nail', 'the "big" one']
    text = "name\tx\ty\n" + "".join(f"{name}\t0.5\t1.5\n" for name in names)
    assert read(text).names == read(text, quoting="none").names == names
    assert read(text, quoting="double").names[0] == "Hello"


def test_quotes_around_a_part_of_a_cell_stay(read):
    assert read('name,x\n"Yes" she said,0.5\n"a,b",1.5\n').names == ['"Yes" she said', "a,b"]


@settings(max_examples=150)
@given(
    names=st.lists(st.text('a ,;\t"\\\n', max_size=5).map("n{}n".format), min_size=2, max_size=6),
    delimiter=st.sampled_from(",;\t"),
    quoting=st.sampled_from([csv.QUOTE_ALL, csv.QUOTE_MINIMAL, csv.QUOTE_NONE]),
)
def test_backslash_escapes_come_back(read, names, delimiter, quoting):
    names, text = ['the "big" one', *names], io.StringIO()
    writer = csv.writer(
        text, delimiter=delimiter, quoting=quoting, doublequote=False, escapechar="\\"
    )
    writer.writerows([["name", "x", "y"], *([name, 0.5, 1.5] for name in names)])
    assert read(text.getvalue(), quoting="backslash").names == names
    assert read(text.getvalue()).names == names


def test_a_late_escape_is_noticed_and_a_path_is_none(read):
    top = "name,x\n" + "a,0.5\n" * 300
    assert read(top + '"say \\"a, b\\"",1.5\n').names[-1] == 'say "a, b"'
    paths = '"C:\\a, b\\",1.5\n\\\\host\\,2.5\n'
    assert read(top + paths).names[-2:] == ["C:\\a, b\\", "\\\\host\\"]
    with pytest.raises(ValueError, match="quoting='backslash' or quoting='double'"):
        read(top + paths + '"say \\"a\\"",1.5\n')


@pytest.mark.parametrize("header", ["id,text,embedding\n", ""])
@pytest.mark.parametrize("dtype", ["float32", "float16", "uint8"])
def test_base64_vectors(read, header, dtype):
    rows = np.abs(np.tile(X[:20], 4) * 50).astype(dtype)
    cells = [base64.b64encode(row.tobytes()).decode() for row in rows]
    text = header + "".join(f"d{row},passage {row},{cell}\n" for row, cell in enumerate(cells))
    text = text.replace("passage 3,", '"passage,').replace("passage 9,", 'passage",')
    found = read(text, dtype=dtype, columns=None if header else "3")
    assert (found.vectors.tolist(), found.names[0]) == (rows.tolist(), "d0")
    if header or dtype == "float32":
        with pytest.raises(ValueError, match="dtype="):
            read(text)


@settings(max_examples=150)
@given(
    names=st.lists(st.text('a,;\t"\\\n', max_size=5).map("n{}\\".format), min_size=2, max_size=6),
    delimiter=st.sampled_from(",;\t"),
    quoting=st.sampled_from([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]),
)
def test_backslashes_among_doubled_quotes_are_text(read, names, delimiter, quoting):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting)
    writer.writerows([["name", "x", "y"], *([name, 0.5, 1.5] for name in names)])
    assert read(text.getvalue()).names == names
