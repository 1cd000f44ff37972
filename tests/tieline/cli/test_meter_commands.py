"""`meters import` and `baseline`."""

import gzip
import zipfile
from pathlib import Path

import pytest

TABLE = "site,start,duration_s,wh\nhome,2020-06-01T00:00:00+10:00,1800,500\n"


def nem12(flag="A", first="0.5", day=20200601):
    def values(value):
        return ",".join([first if value == "0.5" else value, *[value] * 47])

    return "\n".join(
        [
            "100,NEM12,202006020300,MDP,DNSP",
            "200,4102000001,E1B1Q1,1,E1,N1,M1,kWh,30,",
            f"300,{day},{values('0.5')},{flag},,,20200602010000,",
            *(["400,1,2,S53,32,", "400,3,3,N,,", "400,4,48,A,,"] if flag == "V" else []),
            "200,4102000001,E1B1Q1,2,B1,N2,M1,Wh,30,",
            f"300,{day},{values('100')},A,,,20200602010000,",
            "200,4102000001,E1B1Q1,3,Q1,,M1,kVArh,30,",
            f"300,{day},{values('9')},A,,,20200602010000,",
            "900\n",
        ]
    )


def green_button():
    def entry(href, kind, body="", related=(), title=""):
        links = "".join(f'<link rel="related" href="{one}"/>' for one in related)
        content = f'<content><{kind} xmlns="http://naesb.org/espi">{body}</{kind}></content>'
        return (
            f'<entry><link rel="self" href="{href}"/>{links}<title>{title}</title>{content}</entry>'
        )

    def reading(start, seconds, value, more=""):
        period = f"<timePeriod><duration>{seconds}</duration><start>{start}</start></timePeriod>"
        return f"<IntervalReading>{more}{period}<value>{value}</value></IntervalReading>"

    midnight, estimate = 1590933600, "<ReadingQuality><quality>8</quality></ReadingQuality>"
    series = [
        (1, 72, reading(midnight, 3600, 1_200_000) + reading(midnight + 3600, 3600, 0, estimate)),
        (1, 72, reading(midnight, 86_400, 9_000_000)),
        (19, 72, reading(midnight, 3600, 200_000) + reading(midnight + 3600, 3600, 50_000)),
        (1, 169, reading(midnight, 3600, 7)),
    ]
    entries = [entry("/up/1", "UsagePoint", title="Front meter")]
    for n, (flow, unit, readings) in enumerate(series):
        kind = f"<flowDirection>{flow}</flowDirection><uom>{unit}</uom>"
        entries += [
            entry(f"/up/1/mr/{n}", "MeterReading", related=[f"/rt/{n}"]),
            entry(
                f"/rt/{n}", "ReadingType", f"{kind}<powerOfTenMultiplier>-3</powerOfTenMultiplier>"
            ),
            entry(f"/up/1/mr/{n}/ib/1", "IntervalBlock", readings),
        ]
    return (
        f'<?xml version="1.0"?><feed xmlns="http://www.w3.org/2005/Atom">{"".join(entries)}</feed>'
    )


@pytest.fixture
def load(run):
    run("enroll device home --nmi 4102000001")

    def load(content, more="--json", code=0):
        Path("meter").write_bytes(content if isinstance(content, bytes) else content.encode())
        return run(f"meters import meter {more}", code)

    return load


def used(run, duration="1h"):
    (site,) = run(f"baseline home --start 2020-06-01T00:00+10:00 --for {duration} --json")["sites"]
    return site["actual_wh"], site["estimated"]


def test_nem12_is_netted_and_corrected(run, load):
    first = load(nem12("V"))
    assert (first["intervals"], first["estimated"], first["gaps"]) == (94, 2, {"4102000001": 1})
    assert (first["start"], first["left_out"]) == ("2020-05-31T14:00:00Z", ["Q1 in kVArh"])
    assert (used(run), used(run, "90m")) == ((800, True), (None, False))
    second = load(nem12(first="0.25"))
    assert (second["replaced"], second["unchanged"]) == (2, 92)
    assert (used(run), used(run, "24h")[0]) == ((550, False), 48 * 400 - 250)


def test_another_format_or_length_of_interval_replaces_and_never_adds(run, load):
    load(nem12())
    assert load(TABLE)["replaced"] == 2
    assert used(run) == (900, False)
    done = load(green_button(), "--site home --json")
    assert (done["intervals"], len(done["left_out"])) == (4, 1)
    assert (used(run), used(run, "2h"), used(run, "3h")[0]) == ((1000, False), (950, True), 1750)


def test_nem12_as_people_save_it(run, load):
    clean = nem12()
    load(clean)
    with zipfile.ZipFile("one.zip", "w") as archive:
        archive.writestr("nem12.csv", clean)
    excel = clean.replace("20200602010000", "2.02006E+13").replace("\n", ",,,\r\n")
    for saved in (
        excel,
        clean.replace(",", ";").replace(".", ","),
        ("Meter data\n\n" + clean).encode("utf-16"),
        gzip.compress(clean.encode()),
        Path("one.zip").read_bytes(),
    ):
        assert load(saved)["unchanged"] == 96


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (nem12().removesuffix("900\n"), "cut short"),
        (nem12().replace("0.5,", "", 1), "line 3: a 300 record needs"),
        (nem12(first="lots"), "line 3: 'lots' is not an amount"),
        (nem12(day=20201301), "line 3: not valid NEM12"),
        (nem12().replace("4102000001", "4102000002"), "line 2: no device has the name or NMI"),
        (nem12().replace("NEM12", "NEM13"), "ask for NEM12"),
        (green_button(), "'Front meter'; enrol it, or give --site"),
        (green_button()[:-9], "not valid XML"),
        (TABLE + "home,2020-06-01T00:00:00+10:00,1800,600\n", "line 3: home has another value"),
        (TABLE + "home,2020-06-01T00:10:00+10:00,1800,600\n", "overlap at 2020-05-31 14:10"),
        (TABLE + "home,2020-06-01T01:00:00,1800,600\n", "line 3: column start"),
        (TABLE + "home,2020-06-01T01:00:00Z,0,600\n", "line 3: column duration_s"),
        (TABLE + "home,2020-06-01T01:00:00Z,60,1e99\n", "line 3: column wh"),
        (TABLE + "nobody,2020-06-01T01:00:00Z,60,1\n", "line 3: no device"),
    ],
    ids=lambda value: value[:30] if len(value) < 60 else "",
)
def test_a_bad_file_is_named_by_its_line_and_stores_nothing(run, load, content, words):
    assert words in load(content, "", 1)
    assert run("readings home --json") == []


def test_a_correction_of_part_of_an_interval_warns_of_the_gap_that_it_leaves(run, load):
    load(TABLE.replace("1800", "3600"))
    assert "1 earlier interval(s) were covered only in part" in load(TABLE, "")
    assert load(TABLE.replace("500", "400"))["uncovered"] == 0
