import gzip
import io
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from gridcore.sheets import read_profiles, write_csv
from gridcore.text import FileError

CLEAN = "time,Müller,b\n2030-06-13 00:00,0.5,1200.25\n2030-06-13 00:30,-1,0\n"


def read(tmp_path, content, **options):
    path = tmp_path / "load.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_profiles(path, **options)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        pytest.param(gzip.compress(CLEAN.encode()), id="gzip"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        "Load by home, June\n\n" + CLEAN.replace("\n", ",,\n\n,,,,\n"),
        CLEAN.replace("time", " Time ").replace(",", " , "),
        CLEAN.replace("1200.25", '"1,200.25"').replace(",-1", ",−1"),
        CLEAN.replace("2030-06-13", "13/06/2030"),
        CLEAN.replace("2030-06-13 00", "6/13/30 12")
        .replace(":00,", ":00 AM,")
        .replace(":30,", ":30 AM,"),
        CLEAN.replace("2030-06-13", "13 Jun 2030"),
        CLEAN.replace("2030-06-13 00:00", "47647").replace("2030-06-13 00:30", "47647.0208333"),
        "time,Müller,b\n2030-06-13T10:30+10:00,-1,0\n2030-06-13T00:00Z,0.5,1200.25\n",
    ],
)
def test_a_file_as_people_save_it_reads_as_the_clean_one(tmp_path, content):
    found = read(tmp_path, content)
    assert found.times == [datetime(2030, 6, 13, 0, minute, tzinfo=UTC) for minute in (0, 30)]
    assert found.kw == {"Müller": [0.5, -1], "b": [1200.25, 0]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "line 1: byte 0xFC .* --encoding"),
        (CLEAN.replace("2030-06-13", "03/06/2030"), "line 2: .* day or its month first"),
        (CLEAN.replace("2030-06-13 ", ""), "line 2: '00:00' is not a date"),
        (CLEAN.replace(",-1", ",") + "2030-06-13 01:00,,1\n", "line 3: .* empty in 2 of 3 rows"),
        (CLEAN.replace(",-1", ",NaN"), "line 3: .* not a number"),
        (CLEAN.replace(",-1", ',"0,5"'), "line 3: .* decimal mark"),
        ("time;a\n2030-06-13 00:00;1,200\n2030-06-13 01:00;1\n", "line 2: .* 1.200 or 1200"),
        (CLEAN.replace(",-1", ",1,2"), "line 3: it has more cells"),
        (CLEAN.replace("0.5", '"0.5'), "line 2: .* quote"),
        (CLEAN + "2030-06-13 02:00,1,1\n", "line 4: .* fill the gap"),
        (CLEAN + "2030-06-13 00:30,1,1\n", "line 4: .* also on line 3"),
        (CLEAN.replace("time", "when"), "no column `time`"),
        (CLEAN.replace("Müller", "B"), "`b` twice"),
        (CLEAN.replace(":00,", ":00 MEZ,"), "line 2: .* is not a date"),
        (b"PK\x03\x04", "workbook"),
        ("", "empty"),
    ],
)
def test_what_cannot_be_read_for_certain_is_named_by_line(tmp_path, content, message):
    with pytest.raises(FileError, match=message):
        read(tmp_path, content)


def test_a_named_code_page_is_read(tmp_path):
    assert list(read(tmp_path, CLEAN.encode("cp1252"), encoding="cp1252").kw) == ["Müller", "b"]


def test_wall_clock_times_keep_their_spacing_when_the_clocks_go_back(tmp_path):
    content = "time,a\n" + "".join(f"2030-10-27 0{hour}:00,1\n" for hour in (1, 2, 2, 3))
    found = read(tmp_path, content, zone=ZoneInfo("Europe/Berlin"))
    assert found.step == timedelta(hours=1)
    assert found.times[-1] - found.times[0] == timedelta(hours=3)


def test_text_that_looks_like_a_formula_stays_text():
    out = io.StringIO()
    write_csv(out, ["name", "value"], [["=1+1", -2.5], ['a,"b"', 0]])
    assert out.getvalue() == 'name,value\n\'=1+1,-2.5\n"a,""b""",0\n'


def test_remarks_are_left_out_and_an_empty_cell_is_filled_and_both_are_named(tmp_path):
    rows = ["00:00,1,meter 2 swapped", "00:30,,", "01:00,4,checked"]
    found = read(tmp_path, "time,a,Remarks\n" + "".join(f"2030-06-13 {row}\n" for row in rows))
    assert found.kw == {"a": [1, 2.5, 4]}
    assert "Remarks holds no numbers" in found.notes[0]
    assert "a has 1 empty cell(s), the first on line 3" in found.notes[1]
