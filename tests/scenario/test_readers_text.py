"""Text files as people save them give the clean values, or an error that names the file and the cause."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from cellfree_sionna.errors import InputError
from cellfree_sionna.readers import read_gains, read_positions, read_text
from cellfree_sionna.scenario import Scenario

POSITIONS = [[12.5, -40], [1250.75, 300], [-80, 7]]
GAINS = [[-80.5, -95, -110], [-101.25, -np.inf, -77]]


@pytest.fixture
def save(tmp_path):
    def write(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be", "cp1252"],
)
def test_scenario_in_any_encoding(save, encoding, line_end):
    text = "# Süd – 5 €\n[network]\nnum_aps = 7\n"
    path = save(text.replace("\n", line_end).encode(encoding), "scenario.toml")
    assert read_text(path) == text
    assert Scenario.load(path).network.num_aps == 7


@pytest.mark.parametrize(
    "text",
    [
        "12.5,-40\n1250.75,300\n-80,7",
        "12.5, -40,\n\n1250.75, 300,\n,,\n-80, 7,\n",
        "12,5;-40\n1.250,75;300\n-80;7",
        "12,5 -40\n1250,75 300\n-80 7",
        "  1.25e+01   -4.0E+01\n1250.75 300 # roof\n-80 +7",
        "12.5\t−40\n1250.75\t300\n−80\t7",
        "sep=;\nX (m);Y (m)\n12,5;-40\n1\u00a0250,75;300\n-80;7",
        '"x","y"\n"12,5","-40"\n"1250,75","300"\n"-80","7"',
        'x,y\n12.5,-40\n"1,250.75",300\n-80,7',
        "Survey 3 of 2024,,\nVersion,2\n\nname,Y,X\nA,-40,12.5\n# B,1,1\nC,300,1250.75\nD,7,-80",
        "My access points\n12.5,-40\n1250.75,300\n-80,7",
        "# y x\n-40,12.5\n300,1250.75\n7,-80",
        "y (m) x (m)\n-40 12.5\n300 1250.75\n7 -80",
        "#,posY,posX\n4,-40,12.5\n9,300,1250.75\n11,7,-80",
        "x_km,y_km\n0.0125,-0.04\n1.25075,0.3\n-0.08,0.007",
        "name,x,y\n-,cm,m\nA,1250,-40\nB,125075,300\nC,-8000,7",
        'name,"x\n(m)",y\n"Main\nStreet",12.5,-40\n"B, roof",1250.75,300\nC,-80,7',
        "x,y,height,power\n12.5,-40,,1\n1250.75,300,,1\n-80,7,,1",
        "AP 1,12.5,-40\nAP 2,1250.75,300\nAP 3,-80,7",
        "1,12.5,-40\n2,1250.75,300\n3,-80,7",
        ",0,1\n0,12.5,-40\n1,1250.75,300\n2,-80,7",
        '"x" "y"\n"1" 12.5 -40\n"2" 1250.75 300\n"3" -80 7',
        "Var1,Var2\n12.5,-40\n1250.75,300\n-80,7",
        "x,12.5,1250.75,-80\ny,-40,300,7",
        "lat,lon,easting,northing\n48.1,11.5,12.5,-40\n48.1,11.5,1250.75,300\n48.1,11.5,-80,7",
    ],
)
def test_positions_as_people_save_them(save, text):
    np.testing.assert_allclose(read_positions(save(text)), POSITIONS)


@pytest.mark.parametrize("text", ["10,20,3.048", "Heigth [ft];x;y\n10;10;20", "id,z,x,y\n1,3.048,10,20"])
def test_one_position_with_a_height(save, text):
    np.testing.assert_allclose(read_positions(save(text)), [[10, 20, 3.048]])


@pytest.mark.parametrize("rows", [[[0, 0, 10], [100, 0, 10]], [[0, 0, 10], [150, 20, 12], [300, 140, 8]]])
def test_whole_coordinates_with_plain_heights_are_no_ids(save, rows):
    assert read_positions(save("\n".join(",".join(map(str, row)) for row in rows))).tolist() == rows


def test_a_unit_in_the_header_admits_values_that_look_like_degrees(save):
    assert read_positions(save("x (m),y (m)\n48.137,11.575")).tolist() == [[48.137, 11.575]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Latitude,Longitude\n48,11\n49,12", "latitude and longitude"),
        ("48.137,11.575\n48.139,11.571", "latitude and longitude"),
        ("X,Y\n-122.419,37.774\n-122.411,37.779", "latitude and longitude"),
        ("x (deg),y (deg)\n48,11", "degrees"),
        ("x (px),y (px)\n1,2", "unit of 'x \\(px\\)'"),
        ("x (km),y\n1,2", "only one of x and y"),
        ("# positions in km\n10,20\n30,40", "line 1 speaks of km"),
        ("range,bearing\n10,20", "line 1.*no columns x and y"),
        ("x,y,height,altitude\n1,2,3,4", "both name height"),
        ("10,50,90,130,170\n20,25,30,35,40", "not 5"),
        ("10,50,900\n20,25,300", "transposed"),
        ("0,5,10\n1,5,10\n2,5,10", "id, x, y or x, y, height"),
        ("1,10,50\n2,20,50\n5,30,50", "id, x, y or x, y, height"),
        ("101,12,40\n205,80,75\n317,33,9", "id, x, y or x, y, height"),
        ("17,12.5,40.1\n4,80.2,75\n230,33,9", "id, x, y or x, y, height"),
        ("3,150,8\n1,20,4\n2,90,12", "id, x, y or x, y, height"),
        ("1.0e0,12,40\n2.0e0,80,75\n3.0e0,33,9", "id, x, y or x, y, height"),
        ("12.5,40,1\n80,75,2\n33,9,4", "x, y, id or x, y, height"),
        ("0,1\n10,20", "column numbers or a position"),
        ("x,y\n12,5,40,5", "line 2 has 4 cells"),
        ("x,y\n1,2\n3\n5,6", "line 3, column 2: the value is missing"),
        ("x,y\n1,2\n#N/A,4", "line 3, column 1: '#N/A'"),
        ("n/a,n/a\n10,20\n30,40", "line 1, column 1"),
        ("1O,20\n30,40\n50,60", "line 1, column 1"),
        ("AP1,,\nAP2,10,20\nAP3,30,40", "line 1, column 2"),
        ("name,x,y\nroof,,\ngate,10,20", "line 2 holds no coordinates"),
        ("10,20,6 m\n30,40,6 m", "line 1, column 3"),
        ("name,x,y\nA,1,2\nTotal,1,2", "line 3.*summary"),
        ("x\ty\n1,250\t300", "thousands separator"),
        ("x;y\n1.250;300", "thousands separator"),
        ("x,y\n", "no rows"),
    ],
)
def test_doubtful_positions_are_refused(save, text, cause):
    with pytest.raises(InputError, match=f"data.csv: .*{cause}"):
        read_positions(save(text))


@pytest.mark.parametrize(
    "text",
    [
        "-80.5,-95,-110\n-101.25,-inf,-77",
        "-80,5;-95;-110;\n-101,25;-Inf;-77;",
        "% gains in dB\n-80.5 -95 -110\n-101.25 −∞ -77",
        "Gains,,,\nAP,User 1,User 2,User 3\nAP 1,-80.5,-95,-110\nAP 2,-101.25,-INF,-77",
        "0,1,2\n-80.5,-95,-110\n-101.25,-inf,-77",
        ",0,1,2\n0,-80.5,-95,-110\n1,-101.25,-inf,-77",
        "AP\\UE,1,2,3\n17,-80.5,-95,-110\n4,-101.25,-inf,-77",
        "1,-80.5,-95,-110\n2,-101.25,-inf,-77",
        "a,b,c\nroof,-80.5,-95,-110\ngate,-101.25,-inf,-77",
        "u1,u2,u3,ap,note\n-80.5,-95,-110,roof,checked\n-101.25,-inf,-77,gate,",
        "ap,u1,u2,u3\n-,dB,dB,dB\nroof,-80.5,-95,-110\ngate,-101.25,-inf,-77",
        "user,1,2\n1,-80.5,-101.25\n2,-95,-inf\n3,-110,-77",
        "AP1,AP2\n-80.5,-101.25\n-95,-inf\n-110,-77",
        "# AP1 AP2\n-80.5,-101.25\n-95,-inf\n-110,-77",
        "# rows: users\n-80.5,-101.25\n-95,-inf\n-110,-77",
        "UE1,-80.5,-101.25\nUE2,-95,-inf\nUE3,-110,-77",
        "UE3,UE2,UE1\n-110,-95,-80.5\n-77,-inf,-101.25",
        "UE2 (dB),UE0 (dB),UE1 (dB)\n-110,-80.5,-95\n-77,-101.25,-inf",
        ",UE3,UE1,UE2\nAP 2,-77,-101.25,-inf\nAP 1,-110,-80.5,-95",
        "UE3,UE1,UE2,AP\n-77,-101.25,-inf,AP2\n-110,-80.5,-95,AP1",
        "user,AP2,AP1\n3,-77,-110\n1,-101.25,-80.5\n2,-inf,-95",
    ],
)
def test_gains_as_people_save_them(save, text):
    assert read_gains(save(text)).tolist() == GAINS


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("-80,-90\n-70", "line 2, column 2"),
        (",-90\n-70,-60", "line 1, column 1"),
        ("-80,-90\n-70,NaN", "line 2, column 2"),
        ("blocked,blocked\n-70,-60", "line 1"),
        ("AP1,blocked,none\nAP2,-70,-60", "line 1, column 2"),
        ("u1,u2\n-80,5,-90,5", "header has 2 cells"),
        ("ap,user,gain_db\n0,0,-80\n0,1,-90", "list of links"),
        ("# linear gains\n2e3,5\n0.1,70", "linear"),
        (",UE1,UE2\nUE1,-80,-90\nUE2,-70,-60", "both rows and columns"),
    ],
)
def test_doubtful_gains_are_refused(save, text, cause):
    with pytest.raises(InputError, match=f"data.csv: .*{cause}"):
        read_gains(save(text))


@pytest.mark.parametrize("read", [read_text, read_positions, read_gains])
def test_unusable_files(save, tmp_path, read):
    for path, cause in [
        (tmp_path / "absent.csv", "no such file"),
        (tmp_path, "directory"),
        (save(b""), "empty"),
        (save(b"PK\x03\x04", "book.xlsx"), "as CSV"),
        (save(b"PK\x03\x04\x14\x00", "renamed.csv"), "text file"),
        (save("1,2\n3,4".encode("utf-16")[:-1], "cut.csv"), "truncated"),
    ]:
        with pytest.raises(InputError, match=f"{path.name}: .*{cause}"):
            read(path)


@settings(max_examples=80, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    values=arrays(float, st.tuples(st.integers(1, 5), st.integers(2, 3)), elements=st.floats(-200, -1)),
    dialect=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), (" ", "."), ("\t", ",")]),
    encoding=st.sampled_from(["utf-8-sig", "utf-16", "cp1252"]),
    index=st.booleans(),
)
def test_round_trip_through_pandas(tmp_path, values, dialect, encoding, index):
    path = tmp_path / "table.csv"
    options = {"sep": dialect[0], "decimal": dialect[1], "encoding": encoding, "float_format": "%.17e"}
    pd.DataFrame(values).to_csv(path, index=index, **options)
    np.testing.assert_array_equal(read_gains(path), values)
    labels = ["x_m", "y_m", "z_m"][: values.shape[1]]
    pd.DataFrame(values, columns=labels).iloc[:, ::-1].to_csv(path, index=index, **options)
    np.testing.assert_array_equal(read_positions(path), values)


def test_a_scenario_with_text_files_loads_nothing_heavy():
    script = (
        "import sys; from cellfree_sionna.scenario import Scenario; Scenario.load('munich');"
        "print({'tensorflow', 'scipy', 'h5py', 'pandas', 'sionna'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_sorted_gains_are_never_parted_from_their_positions(save):
    given = {"network.gains_db": save("UE3,UE2,UE1\n-110,-95,-80.5\n-77,-inf,-101.25")}
    assert (
        Scenario.load("small", given | {"network.ap_positions": [[0, 0], [9, 9]]}).network.gains_db.tolist()
        == GAINS
    )
    with pytest.raises(InputError, match="user_positions goes with which"):
        Scenario.load("small", given | {"network.user_positions": [[0, 0], [9, 9], [5, 5]]})
