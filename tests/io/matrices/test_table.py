import numpy as np
import pytest

M = [[1.5, -2], [1234.25, 0.004]]


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2\n1234.25,4e-3",
        " 1.5 , -2,\r\n\r\n,,\r\n1234.25, 4D-3,\r\n",
        "1.5;-2\n1234.25;.004\n",
        "1,5;-2\n1234,25;0,004\n",
        "1,5;−2\n1.234,25;4,0E-03\n",
        "1,5;-2\n1 234,25;0,004\n",
        "1.5;-2\n1'234.25;0.004\n",
        "1,5\t-2\n1\u00a0234,25\t0,004\n",
        "1,5\t-2\n1 234,25\t0,004\n",
        "1,5  -2\n1234,25 0,004\n",
        "1.5\t-2\n1,234.25\t0.004\n",
        "1.5\t\t-2\n1234.25\t 0.004\n",
        '1.5,-2\n"1,234.25",0.004\n',
        '"1,5","-2"\n"1234,25","0,004"\n',
        "1.5 -2;\n1234.25 0.004;\n",
        "sep=;\n1,5;-2\n1234,25;0,004\n",
        "# note, 1\n% more\n1.5 -2 # why\n1234.25 0.004\n# end\n",
        "u1,u2\n1.5,-2\n1234.25,0.004\n",
        "Input matrix, 2 by 2\n\nfirst input;second input\n1,5;-2\n1234,25;0,004\n",
        "Matrix B of order 2\n1.5 -2\n1234.25 0.004\n",
        "Results 2024,\n1.5,-2\n1234.25,0.004\n",
        ",1.5,-2\n,1234.25,0.004\n",
        ",0,1\n0,1.5,-2\n1,1234.25,0.004\n",
        '"","V1","V2"\n"1",1.5,-2\n"2",1234.25,0.004\n',
        "index\ta\tb\n1\t1.5\t-2\n2\t1234.25\t0.004\n",
        "node,u1,u2\nleft end,1.5,-2\nnode 2,1234.25,0.004\n",
        "x 1.5 -2\ny 1234.25 0.004\n",
    ],
)
def test_ways_to_write_one_table(files, text):
    files.reads(text, M)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(files, encoding):
    files.reads("Größe;Maß\r\n1,5;-2\r\n1234,25;0,004\r\n".encode(encoding), M)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,2\n3,4\n5,6\n", [[1, 2], [3, 4], [5, 6]]),
        ("0,1\n-2,-3\n", [[0, 1], [-2, -3]]),
        ("1,2,3\n4,5,6\n7,8,9", [[1, 2, 3], [4, 5, 6], [7, 8, 9]]),
        ("0 1 2\n3 4 5\n", [[0, 1, 2], [3, 4, 5]]),
        ("100 200\n300 400\n", [[100, 200], [300, 400]]),
        ("1.234 2.500\n", [[1.234, 2.5]]),
        ("b\n1\n2\n3\n", [[1], [2], [3]]),
        ("1,50E+00\n-2,25E+01\n", [[1.5], [-22.5]]),
        ("Input matrix, run 12\n1 0 1 0\n", [[1, 0, 1, 0]]),
        ("0,05\n1,5\n", [[0.05], [1.5]]),
        ("sep=;\n0,25\n1,5\n", [[0.25], [1.5]]),
        ("sep=,\n0,25\n1,5\n", [[0, 25], [1, 5]]),
        ("1+2i,3\n-1.5e1j,4 - 1i\n", [[1 + 2j, 3], [-15j, 4 - 1j]]),
        ("nan inf\n", [[np.nan, np.inf]]),
    ],
)
def test_other_tables(files, text, expected):
    files.reads(text, expected)


@pytest.mark.parametrize("shape", [(1, 1), (1, 300), (5, 1), (1200, 3)])
@pytest.mark.parametrize("delimiter", [" ", ",", ";", "\t"])
@pytest.mark.parametrize("factor", [1, 1 + 2j])
def test_reads_what_numpy_writes(files, shape, delimiter, factor):
    values = np.random.default_rng(0).normal(size=shape) * factor
    files.reads(files.saved(np.savetxt, values, delimiter=delimiter), values)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2,3\n4,5\n", "line 2 has 2 cells, but line 1 has 3"),
        ("3 2\n1\n2\n3\n4\n5\n6\n", "line 2 has 1 cells"),
        ("1,2,3\n4,,6\n", "line 2, column 2 is empty"),
        ("1\t2\t3\n4\t\t6\n", "empty"),
        ("1\t\t3\n4\t5\t\n", "empty"),
        ("a,b,c\n1,2,\n4,5,\n", "column 3 is empty"),
        ('b\n1\n""\n3\n', "empty"),
        ("1.O,2\n3,4.5\n", "line 1"),
        ("NA 2\n3 4\n", "line 1"),
        ("abc,2\n3,4.5\n5,6\n", "line 1"),
        ("abc,2\nabd,3\n3,4.5\n5,6\n", "line 2"),
        ("b\nabout 2\n3\n4\n", "line 2"),
        ("#N/A,2\n3,4.5\n", "line 1"),
        ("1 2\n#DIV/0! 4\n", "line 2, column 1"),
        ("1.5 (2)\n3 4\n", "line 1"),
        ("1 2\n3 4_0\n", "line 2, column 2"),
        ("1 2\n3 4\nThe end\n", "line 3"),
        ("1,234;2,500\n", "ambiguous"),
        ("1.234;2.500\n", "ambiguous"),
        ("1,234\t5\n", "ambiguous"),
        ("0,25\n1,125\n", "ambiguous"),
        ("1,234\n2,500\n", "ambiguous"),
        ("1,5\n2\n", "ambiguous"),
        ("2769,75\n-1454,44\n", "ambiguous"),
        ("b\n1,5\n2,5\n3,5\n", "ambiguous"),
        ("1,2;\n3,4;\n", "ambiguous"),
        ("1,034.5\n2,100.5\n", "one number"),
        ("1 234,5\n2 345,6\n", "one number"),
        ("1,5;2.5\n", "mixes decimal points and commas"),
        ("0,1\n1.5,2.0\n3.0,4.5\n", "column numbers"),
        ("0,1,2\n5,6,7\n8,9,1\n4,4,4\n", "column numbers"),
        ("1 0.5 1.0\n2 1.5 2.0\n3 2.5 3.0\n", "row numbers"),
        ("0.123456 0.234567\n0.345678 0.45", "truncated"),
        ('"1.5","2.5"\n"3.5","4.', "truncated"),
        ("a,b\n", "no rows of numbers"),
    ],
)
def test_refusals(files, text, cause):
    files.refuses(text, cause)


@pytest.mark.parametrize(("row", "expected"), [("1,2345;2", [1.2345, 2]), ("1.234;0,5", [1234, 0.5]), ("1;2", [1, 2])])
def test_long_tables_with_semicolons(files, row, expected):
    files.reads(f"{row}\n" * 1100, [expected] * 1100)


@pytest.mark.parametrize("fault", ["1.5", "1.5 2,5", "1.5 x", "1.5 2.5 3.5"])
def test_a_fault_deep_in_a_long_table(files, fault):
    files.refuses("0.5 1.5\n" * 700 + fault + "\n" + "0.5 1.5\n" * 700, "line 701")
