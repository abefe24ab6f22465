import csv
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kmlsh._files import ReadError

XY = [[0.5, -1.25], [2.0, 3.5], [4.75, 6.0]]
ABC = ["a", "b", "c"]
BARE = "0.5,-1.25\n2.0,3.5\n4.75,6.0\n"
ROWS = "a,0.5,-1.25\nb,2.0,3.5\nc,4.75,6.0\n"
CLEAN = "name,x,y\n" + ROWS


def with_first_column(label, cells, delimiter=","):
    rows = [f"{cell},{row}" for cell, row in zip(cells, BARE.split(), strict=True)]
    header = [] if label is None else [f"{label},x,y"]
    return "\n".join(header + rows).replace(",", delimiter) + "\n"


def with_last_column(label, cells):
    rows = [f"{row},{cell}" for cell, row in zip(cells, ROWS.split(), strict=True)]
    return "\n".join([f"name,x,y,{label}", *rows]) + "\n"


def in_cells(*cells):
    return "name,v\n" + "".join(f"{name},{cell}\n" for name, cell in zip(ABC, cells, strict=True))


NAMED = {
    "clean": CLEAN,
    "no header": ROWS,
    "CR LF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", " "),
    "aligned": CLEAN.replace(",", "   ").replace("\n", " \n "),
    "padded": CLEAN.replace(",", " , "),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas, no header": ROWS.replace(",", ";").replace(".", ","),
    "decimal commas, tabs": CLEAN.replace(",", "\t").replace(".", ","),
    "decimal commas, spaces": CLEAN.replace(",", " ").replace(".", ","),
    "decimal commas, quoted": 'name,x,y\na,"0,5","-1,25"\nb,2,"3,5"\nc,"4,75",6\n',
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Survey of 2024, part 2\n\n" + CLEAN,
    "padded title": "Survey,,\nRows,3,\n,,\n" + CLEAN,
    "title, no header": "My vectors\n" + ROWS,
    "title over spaces": "Vectors made in 2024 by a model\n" + CLEAN.replace(",", " "),
    "comments": '# a "b\n# 1,2,3\n' + CLEAN.replace("b,", "# later, more, words\nb,"),
    "many comments": "# setting 1\n" * 300 + CLEAN,
    "units": CLEAN.replace("y\n", "y\n,(m),(m)\n"),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiters in rows": "name,x,y\n" + ROWS.replace("\n", ",\n"),
    "trailing delimiter in header": "name,x,y,\n" + ROWS,
    "empty columns": "," + CLEAN.replace(",", ",,").replace("\n", "\n,"),
    "all quoted": '"' + CLEAN.replace(",", '","').replace("\n", '"\n"')[:-1],
    "pandas index": ",0,1\n" + ROWS,
    "pandas index beside names": ",name,x,y\n0,a,0.5,-1.25\n1,b,2.0,3.5\n2,c,4.75,6.0\n",
    "pandas index saved twice": ",Unnamed: 0,x,y\n0,a,0.5,-1.25\n1,b,2.0,3.5\n2,c,4.75,6.0\n",
    "numeric labels": "word,0,1\n" + ROWS,
    "years as labels": "name,2019,2020\n" + ROWS,
    "R's short header": '"x" "y"\n"a" 0.5 -1.25\n"b" 2 3.5\n"c" 4.75 6\n',
    "R's short header, bare": "x\ty\n" + ROWS.replace(",", "\t"),
    "names last": "x,y,who\n0.5,-1.25,a\n2,3.5,b\n4.75,6,c\n",
    "a class in words": with_last_column("kind", ["cat", "dog", "cat"]),
    "a class in numbers": with_last_column("label", [1, 0, 1]),
    "another id": with_last_column("user_id", [7, 7, 9]),
    "dates": with_last_column("day", ["2024-01-02"] * 3),
    "a sparse note": with_last_column("note", ["", '"two\nlines, ""quoted"""', ""]),
    "a total": CLEAN + "Total,7.25,8.25\n",
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "JSON cells": in_cells('"[0.5, -1.25]"', '"[2, 3.5]"', '"[4.75,6]"'),
    "unquoted cells": in_cells("[0.5, -1.25]", "[2, 3.5]", "[4.75,6]"),
    "NumPy cells": in_cells('"[ 0.5\n -1.25]"', "[2.  3.5]", '"[4.75e+00\n 6.]"'),
    "Postgres cells": in_cells('"{0.5,-1.25}"', '"{2,3.5}"', '"{4.75,6}"'),
    "cells of strings": in_cells("\"['0.5', '-1.25']\"", '"[""2.0"", ""3.5""]"', '"[4.75, 6]"'),
    "tuple cells": in_cells('"(0.5, -1.25)"', '"(2, 3.5)"', '"(4.75, 6)"'),
    "cells without brackets": in_cells("0.5 -1.25", "2 3.5", "4.75 6"),
    "repr cells": in_cells(
        '"[np.float32(0.5), np.float32(-1.25)]"',
        '"array([2. , 3.5], dtype=float32)"',
        '"tensor([[4.75, 6.]])"',
    ),
    "cells and a count": 'name,n,v\na,7,"[0.5,-1.25]"\nb,8,"[2,3.5]"\nc,9,"[4.75,6]"\n',
}
NAMELESS = {
    "bare": BARE,
    "header": "x,y\n" + BARE,
    "pandas header": "0,1\n" + BARE,
    "savetxt header": "# x y\n" + BARE.replace(",", " "),
    "title over spaces": "Points\n" + BARE.replace(",", " "),
    "commented row": BARE.replace("2.0", "#9,9\n2.0"),
    "decimal commas": BARE.replace(",", ";").replace(".", ","),
    "lists": "[0.5, -1.25]\n[2, 3.5]\n[4.75, 6]\n",
    "printed array": "[[ 0.5 -1.25]\n [ 2.   3.5]\n [ 4.75  6. ]]\n",
    "repeated classes": "x,y,species\n0.5,-1.25,u\n2,3.5,u\n4.75,6,u\n",
}


@pytest.mark.parametrize("case", NAMED)
def test_tables_with_names(read, case):
    result = read(NAMED[case])
    assert (result.vectors.tolist(), result.names) == (XY, ABC)


@pytest.mark.parametrize("case", NAMELESS)
def test_tables_without_names(read, case):
    result = read(NAMELESS[case])
    assert (result.vectors.tolist(), result.names) == (XY, None)


@pytest.mark.parametrize("delimiter", ",\t")
@pytest.mark.parametrize(
    ("label", "names"),
    [
        ("id", ["10", "20", "30"]),
        ("itemId", ["1", "1", "2"]),
        ("index", ["5", "3", "9"]),
        ("ID", ["12345678901234567890123", "12345678901234567890124", "1e5"]),
        ("", ["0", "1", "2"]),
        ("", ["0.10", "0.20", "0.30"]),
        ("# id", ["4", "5", "6"]),
        ("#", ["1", "2", "3"]),
        ("country", ["NA", "null", "nan"]),
        ("agent", ["007", "008", "100"]),
        (None, ["007", "008", "100"]),
        (None, ["1984", "name", "x"]),
        (None, ["#tag", "#", "c"]),
        ("tag", ["#a", "#b", "#c"]),
        ("name", ["a", "", "a"]),
        ("name", ['"', "it's", '5" nail']),
        ("name", ["item 1", "item 2", "item 3"]),
        ("name", ["[CLS]", "(", ")"]),
    ],
)
def test_names_stay_exactly_as_written(read, label, names, delimiter):
    result = read(with_first_column(label, names, delimiter))
    assert (result.vectors.tolist(), result.names) == (XY, names)


def test_stray_quotes_do_not_swallow_rows(read):
    names = ['"a', "b", 'c"']
    assert read(with_first_column("name", names)).names == names


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("name", ["T.CSV", "t.txt", "t.csv.gz"])
def test_encodings_and_extensions(read, encoding, name):
    names = ["café", "Größe", "l\u2019été €"]
    content = with_first_column("name", names).encode(encoding)
    result = read(gzip.compress(content) if name.endswith("gz") else content, name)
    assert (result.vectors.tolist(), result.names) == (XY, names)


def test_another_code_page_must_be_named(read):
    names = ["a", "Москва", "c"]
    content = with_first_column("name", names).encode("cp1251")
    with pytest.raises(ReadError, match=r"line 3 is not UTF-8.*encoding="):
        read(content)
    assert read(content, encoding="cp1251").names == names


@pytest.mark.parametrize(
    ("text", "vectors"),
    [
        ("1,2,3\n4,5,6\n", [[1, 2, 3], [4, 5, 6]]),
        ("0,1,2\n3,4,5\n", [[0, 1, 2], [3, 4, 5]]),
        ("0,0\n0.5,1.5\n", [[0, 0], [0.5, 1.5]]),
        ("0,1,2,3,4\n9,8,7,6,5\n", [[9, 8, 7, 6, 5]]),
        ("0,1,label\n9,8,1\n7,6,0\n", [[9, 8], [7, 6]]),
        ('"1","2"\n5,6\n', [[5, 6]]),
        ("id_1,1,2\nid_2,5,3\n", [[1, 2], [5, 3]]),
        ("n,x\na,1\nb,2\ntotal,7\n", [[1], [2], [7]]),
        ("chr1;100;A,0.125\nchr2;200;C,0.375\n", [[0.125], [0.375]]),
        (",,x\n1,1,0.5\n1,2,1.5\n", [[0.5], [1.5]]),
        ("x,y\n3,1,2\n9,3,4\n1,5,6\n", [[1, 2], [3, 4], [5, 6]]),
        (
            "     0    1\n0  0.5  1.5\n1  2.5  3.5\n2  4.5  5.5\n",
            [[0.5, 1.5], [2.5, 3.5], [4.5, 5.5]],
        ),
        ("% made by\n% some program\n1 2\n3 4\n", [[1, 2], [3, 4]]),
        ("1.5,2.5", [[1.5, 2.5]]),
        ("7\n8\n", [[7], [8]]),
        ("2 1\n3 4\n5 6\n", [[2, 1], [3, 4], [5, 6]]),
        ("My data\nx\n7\n8\n", [[7], [8]]),
        ("x,on\n1,True\n2,false\n", [[1, 1], [2, 0]]),
        ("key,x\n5,1\n5,2\n", [[5, 1], [5, 2]]),
        ("x;y\n1.234,5;2\n1 000,25;3\n", [[1234.5, 2], [1000.25, 3]]),
        ('x,y\n"1,234.5",2\n0.5,3\n', [[1234.5, 2], [0.5, 3]]),
        ("16777217,0.1\n16777216,0.10000000000000002\n", [[2**24 + 1, 0.1], [2**24, 0.1 + 2**-56]]),
        (f"x,y\n1,{2**53 + 1}\n2,{2**53}\n", [[1, 2**53 + 1], [2, 2**53]]),
        ("x,y\n1e300,1\n2,3\n", [[1e300, 1], [2, 3]]),
    ],
)
def test_values(read, text, vectors):
    assert read(text).vectors.tolist() == vectors


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("3.5", "oops"), r"line 3, column 3 \('y'\): 'oops' is not a number"),
        (CLEAN.replace("3.5", ""), r"line 3, column 3 \('y'\): a value is missing"),
        (CLEAN.replace("3.5", "NaN"), r"line 3, column 3 \('y'\): nan is not a finite"),
        (CLEAN.replace("3.5", "1e999"), "line 3, column 3.*inf is not a finite"),
        (CLEAN.replace("0.5,-1.25", "NA,NA"), "line 2, column 2.*'NA'.*leave the column out"),
        (CLEAN.replace("0.5,-1.25", "no,good"), "line 2, column 2.*'no'"),
        (ROWS.replace("0.5,-1.25", "NA,NA"), "line 1, column 2.*'NA'"),
        (ROWS.replace("0.5,-1.25", ","), "line 1, column 2.*missing"),
        (BARE.replace("0.5", "oops"), r"line 1.*header.*column 1 has 'oops'"),
        (BARE.replace("2.0", "#N/A"), "line 2, column 1: '#N/A'"),
        (BARE.replace("2.0", "oops"), "line 2, column 1: 'oops'"),
        (CLEAN.replace("b,2.0", "#b,NA"), "line 3, column 2"),
        (with_last_column("z", ["1 kg", "2 kg", "3 kg"]), r"line 2, column 4.*columns="),
        (with_last_column("z", ["tensor(0.5)", "1.5D+03", "2.5 metres"]), "line 2, column 4"),
        ("1 1:0.5 2:0.3\n0 1:0.2 2:0.1\n", "line 1, column 2"),
        ("1,2\n3,4,5\n6,7,8\n9,1,2\n", "line 1 has 2 fields"),
        (with_last_column("z", ["nan"] * 3), "line 2, column 4"),
        ("x,y,z\n" + "1,2,\n" * 200 + "1,2,3\n", "line 2, column 3.*missing"),
        ('\n\nn,x\n"a\nb",1\n\nc,2\nd,?\n', "line 8, column 2"),
        (CLEAN.replace(",3.5", ""), "line 3 has 2 fields where the table has 3"),
        (CLEAN.replace("3.5", "3.5,1"), "line 3 has 4 fields"),
        (BARE.replace(",-1.25", ""), "line 1 has 1 field"),
        ("id,x\n1,2,3,4\n5,6,7,8\n", "line 1 has 2 labels.*skip_lines=1"),
        (CLEAN + CLEAN, "line 5, column 2"),
        ("0,1,2\n7,7,7\n", "header=True or header=False"),
        ("x\ty\n1,234\t5\n", "line 2: '1,234'.*decimal='.' or decimal=','"),
        ("x;y\n0,5;1,5\n1.234;2,5\n", r"line 3, column 1.*decimal="),
        ("".join(f"{i},0.5,1.5\n" for i in range(9)), "name_column='1'.*columns='1:3'"),
        ("".join(f"{i}00007 {i}00009 0.5 1.5\n" for i in range(1, 9)), "column 1 holds distinct"),
        (f"x,y\n{2**53 + 1},0.5\n1,1.5\n", "line 2, column 1.*too many digits"),
        (in_cells("[1 2]", "[1 2 3]", "[1 2]"), "line 3, column 2.*ragged"),
        (in_cells("[1 2]", "[1 x]", "[1 2]"), "line 3, column 2.*value 2: 'x'"),
        (in_cells("[1 2]", "[1 2", "[1 2]"), "line 3.*not a whole vector"),
        (in_cells("[1 2]", "", "[1 2]"), "line 3.*missing"),
        (in_cells(*["[1 ... 2]"] * 3), r"line 2.*'\.\.\.' in place"),
        ("u,v\n[1 2],[3 4]\n", "more than one.*columns="),
        ("name,x,y\n", "no rows follow"),
        ("name,x\na,b\n", "no column holds numbers"),
        ("value\n1,5\n2,25\n", "line 1 has 1 label.*delimiter="),
        ("sample,400.5,401,401.5,402,402.5\na,1,2,3,2,1\n", "header=True"),
        ("1,2,3,4,5\n7,7,7,7,7\n", "header=True"),
        ("", "empty"),
        ("\n \n", "no rows"),
        ("é,1\n".encode() + b"\xe9,2\n", "line 2 is not valid utf-8"),
    ],
)
def test_faults_are_located(read, text, message):
    with pytest.raises(ReadError, match=r"table\.csv: .*" + message):
        read(text)


WIDE = "id,d0,d1,d2,tag\n01,1,2,3,u\n02,4,5,6,v\n"


@pytest.mark.parametrize(
    ("text", "options", "vectors", "names"),
    [
        (WIDE, {"columns": ["d2", "d0"]}, [[3, 1], [6, 4]], ["01", "02"]),
        (WIDE, {"columns": "d1:d2", "name_column": "tag"}, [[2, 3], [5, 6]], ["u", "v"]),
        (WIDE, {"columns": "d*", "name_column": False}, [[1, 2, 3], [4, 5, 6]], None),
        (WIDE, {"columns": [0, -2], "name_column": 1}, [[1, 3], [2, 6]], ["1", "4"]),
        ("1.50,2\n2.50,3\n", {"name_column": "1"}, [[2], [3]], ["1.50", "2.50"]),
        ("1,2,3\n4,5,6\n", {"columns": "1,3"}, [[1, 3], [4, 6]], None),
        ("0,1,2\n7,7,7\n", {"header": True}, [[7, 7, 7]], None),
        ("0,1,2\n7,7,7\n", {"header": False}, [[0, 1, 2], [7, 7, 7]], None),
        ("x\ty\n1,234\t5\n", {"decimal": "."}, [[1234, 5]], None),
        ("x\ty\n1,234\t5\n", {"decimal": ","}, [[1.234, 5]], None),
        ("1,5\n2,5\n", {"delimiter": ";"}, [[1.5], [2.5]], None),
        ("9 9 9\n1:2\n", {"delimiter": ":", "skip_lines": 1}, [[1, 2]], None),
    ],
)
def test_options(read, text, options, vectors, names):
    result = read(text, **options)
    assert (result.vectors.tolist(), result.names) == (vectors, names)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["d9"]}, "columns= names 'd9', but the columns are 'id', 'd0'"),
        ({"columns": ["d0", "d0"]}, "none twice"),
        ({"columns": "d2:d0"}, "backwards"),
        ({"columns": ["tag"]}, "line 2, column 5"),
        ({"name_column": 5}, "name_column= names 5"),
        ({"header": 0}, "True or False"),
        ({"header": False}, "line 1"),
        ({"delimiter": "::"}, "one ASCII character"),
        ({"decimal": ";"}, "decimal= must be"),
        ({"skip_lines": -1}, "count of lines"),
        ({"encoding": "zip"}, "not a known text encoding"),
        ({"key": "train"}, "key= does not apply to csv"),
        ({"format": "xml"}, "format= must be one of"),
    ],
)
def test_bad_options(read, options, message):
    with pytest.raises(ReadError, match=message):
        read(WIDE, **options)


def test_messages_can_name_flags(read):
    with pytest.raises(ReadError) as ids:
        read("".join(f"{i},0.5,1.5\n" for i in range(9)))
    assert "pass --name-column 1 for ids or --columns 1:3 for" in ids.value.with_flags()
    with pytest.raises(ReadError) as header:
        read("0,1,2\n7,7,7\n")
    assert header.value.with_flags().endswith("pass --header or --no-header")


def test_the_result_says_what_was_used(read):
    result = read("Title\n" + with_last_column("label", [1, 0, 1]) + "# end\n")
    assert result.describe() == (
        "3 vectors of dimension 2 from columns x, y; names from column name; skipped label; "
        "skipped line 1 above the data; skipped line 6 with no data"
    )


@pytest.mark.parametrize("tail", ["", "# a comment, which PyArrow rejects\n"])
def test_a_table_of_many_blocks(read, tail):
    vectors = np.random.default_rng(0).integers(-999, 999, (9000, 40)) / 8
    result = read(pd.DataFrame(vectors).to_csv() + tail)
    np.testing.assert_array_equal(result.vectors, vectors)
    assert result.names == [str(row) for row in range(9000)]


@given(
    names=st.lists(
        st.text("ab1 ,;\t\"'\n#é.", max_size=6).map(lambda text: f"n{text}n"),
        min_size=1,
        max_size=8,
    ),
    dimension=st.integers(1, 5),
    delimiter=st.sampled_from(",;\t"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
    has_header=st.booleans(),
    seed=st.integers(0, 99),
)
def test_what_the_csv_module_writes_comes_back(
    read, names, dimension, delimiter, quoting, has_header, seed
):
    vectors = np.random.default_rng(seed).normal(size=(len(names), dimension)).tolist()
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting)
    if has_header:
        writer.writerow(["name", *(f"x{i}" for i in range(dimension))])
    writer.writerows([name, *vector] for name, vector in zip(names, vectors, strict=True))
    result = read(text.getvalue())
    assert (result.vectors.tolist(), result.names) == (vectors, names)
