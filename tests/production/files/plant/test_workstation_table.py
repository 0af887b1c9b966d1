import math

import equinox as eqx
import openpyxl
import pytest

from jlqgp.production import files
from tests.production.files.conftest import EXAMPLES, plant_text, refusal

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

HEADER = "stage,name,rate,mtbf,mttr\n"


@pytest.fixture
def read(save):
    def plant(table, rest="", source='"table.csv"'):
        save(table)
        text = f"horizon = 8\ndemand = 1\nworkstations = {source}\n{rest}"
        return files.read_plant(save(text, "plant.toml"))

    return plant


def test_a_table_gives_the_same_plant_as_the_plant_file(save):
    save(
        "Workstation;Stage;Rate (pcs/day);Age;Max life;MTTR [min];PM interval;PM duration;Notes\n"
        "2.1;2;3240;6;190;480;95;2;\n1.1;Stage 1;1560;13;170;360;85;2;old\n"
        "1.2;stage 1;70/h;60;180;8 h;90;2\n1.3;1;1 800,0;;220;360;110;2\n2.2;2;2760;50;170;420;85;2"
    )
    paper = (EXAMPLES / "paper.toml").read_text().splitlines()
    kept = [line for line in paper if not line.startswith(("workstation", "  {", "]"))]
    path = save("\n".join(['workstations = "table.csv"', *kept]), "plant.toml")
    assert eqx.tree_equal(files.read_plant(path), files.read_plant(EXAMPLES / "paper.toml"))


def test_numbered_stages_are_sorted(read):
    plant = read(HEADER + "Op 10,007,1,inf,\nOp 2,7,2,5,1\nOp 10,1.10,3,5,1")
    assert plant.stages.names == ("Op 2", "Op 10")
    assert plant.workstations.names == ("7", "007", "1.10")
    assert plant.workstations.mtbf.tolist() == [5, math.inf, 5]


def test_the_order_of_named_stages_is_stated(read):
    table = HEADER + "Weld,a,1,5,1\nCut,b,2,5,1"
    with pytest.warns(UserWarning, match="in the order Weld, Cut"):
        assert read(table).stages.names == ("Weld", "Cut")
    plant = read(table, '[[stage]]\nname = "Cut"\n[[stage]]\nname = "Weld"')
    assert plant.workstations.names == ("b", "a")


def test_a_table_with_no_stage_updates_workstations_by_name(save):
    save("name,mtbf,weibull_shape\nSAW,70,2\nOven,9,1")
    text = plant_text(top='workstations = "table.csv"', mtbf=None, max_life=90)
    with pytest.warns(UserWarning, match="no stage of the plant: Oven|replace.*for Saw") as notes:
        w = files.read_plant(save(text, "plant.toml")).workstations
    unplaced, replaced = (str(note.message) for note in notes)
    assert unplaced.endswith("no stage of the plant: Oven.")
    assert replaced.endswith("replace those given before for Saw.")
    assert (w.names, w.rate[0], w.mtbf[0], w.max_life[0]) == (("Saw",), 20, 70, math.inf)
    assert w.weibull_shape.tolist() == [2]


def test_several_tables_and_their_options(read, save):
    save("Asset ID;mtbf;mttr\na;1.234;2", "more.csv")
    more = '{ file = "more.csv", decimal = "comma", columns = { name = "Asset ID" } }'
    w = read("stage,name,rate\n1,a,3", source=f'["table.csv", {more}]').workstations
    assert (w.rate[0], w.mtbf[0], w.mttr[0]) == (3, 1234, 2)


def test_percentages_in_a_workbook(read, tmp_path):
    book = openpyxl.Workbook()
    sheet = book.worksheets[0]
    sheet.append(["stage", "name", "rate", "mtbf", "pm_capacity (%)"])
    sheet.append([1, "a", 1, "never", 0.25])
    sheet.append([1, "b", 1, "never", 50])
    sheet["E2"].number_format = "0%"
    book.save(tmp_path / "table.xlsx")
    assert read("", source='"table.xlsx"').workstations.pm_capacity.tolist() == [0.25, 0.5]


def test_a_column_that_is_not_read_is_named(read):
    with pytest.warns(UserWarning, match='not read: "weibul"'):
        read("stage,name,rate,mtbf,mttr,weibul\n1,a,1,5,1,2")


def test_a_day_in_a_plant_with_shifts_is_remarked_on(read):
    with pytest.warns(UserWarning, match="cell C2.*24 working hours"):
        read("stage,name,rate per day,mtbf\n1,a,48,inf", '[calendar]\nshifts = "6-14"')


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (HEADER, ["0 rows"]),
        (HEADER + "1,a,-1,5,1", ["cell C2", "above 0"]),
        (HEADER + "1,a,1,5,", ['row 2, workstation "a"', "mttr is missing"]),
        (HEADER + "1,,1,5,1", ["cell B2", "name is empty"]),
        (HEADER + "1,a,1,5,1\n,b,1,5,1", ["cell A3", "stage is missing"]),
        (HEADER + "1,a,1,5,1\n1,A,1,5,1", ["cell B3", "also in row 2"]),
        (HEADER + "Weld,a,1,5,1", ["cell A2", 'no stage "Weld"']),
        (HEADER + '1,a,"1,234",5,1', ["cell C2", 'decimal = "comma"']),
        ("name,rate,mtbf\na,1,inf", ["no column stage"]),
        (HEADER + "1,a,1,5,1\n" * 1001, ["limit of 1,000"]),
        (HEADER + "1,a,1,5,1\n" * 9999, ["limit of 1,000"]),
    ],
    ids=lambda value: ascii(value)[-30:],
)
def test_bad_tables(read, table, words):
    message = refusal(read, table, "[[stage]]")
    assert all(word in message for word in ["table.csv", *words]), message


def test_a_missing_table(read):
    assert "plant.toml: workstations: there is no file" in refusal(read, "", source='"absent.csv"')


def test_a_name_that_speaks_of_a_total_is_no_total(read):
    table = "stage,name,rate,mtbf,aging\n1,Total station,1,inf,\n1,Final count,2,inf,\n,Total,3,,"
    with pytest.warns(UserWarning, match="1 row left out as a total: row 4"):
        plant = read(table)
    assert plant.workstations.names == ("Total station", "Final count")


def test_a_full_stop_after_a_stages_name_makes_no_new_stage(save):
    save("stage,name,rate,mtbf\nMilling.,A,5,inf\nMilling,B,7,inf")
    plant = save('horizon = 8\ndemand = 1\nworkstations = "table.csv"', "plant.toml")
    assert [(s["name"], s["capacity"]) for s in files.check(plant).stages] == [("Milling", 12)]
