"""A table's numbers reach the study in its own units, or the table is refused."""

import openpyxl
import pytest

import mfbo


def study_of(t="mm", stress="MPa", **options):
    space = {"t": mfbo.Real(1, 5, unit=t)}
    return mfbo.Study(
        space, objective="stress", units={"stress": stress} if stress else {}, **options
    )


@pytest.fixture
def table(tmp_path):
    def write(text):
        (tmp_path / "runs.csv").write_text(text, "utf-8")
        return tmp_path / "runs.csv"

    return write


@pytest.mark.parametrize(
    "text",
    [
        "t,stress\n2,1200",
        "t (cm),stress (GPa)\n0.2,1.2",
        "T [MM],Stress[N/mm²]\n2,1200",
        "t,stress\nm,GPa\n0.002,1.2",
        "t,stress\n[cm],(GPa)\n0.2,1.2",
        "cm,GPa\nt,stress\n0.2,1.2",
        "t,stress (GPa)\n,GPa\n2,1.2",
        "t,stress\n0.2 cm,1.2GPa",
        "t;stress (kPa)\n0,2 cm;1,2e9 Pa",
        "t,stress,stress (unit)\n2,1.2,GPa",
        "t,t_unit,stress,Stress units\n0.2,cm,1.2,GPa",
        "t,stress,unit\n2,1200,MPa",
        "t,stress,stress (std)\n2,1200,3",
        "t,stress,T,T (unit)\n2,1200,300,K",
    ],
)
def test_a_unit_is_converted_to_the_declared_one_wherever_it_stands(text, table):
    study = study_of()
    (trial,) = study.add_results(table(text))
    assert (trial.x, trial.outputs) == ({"t": 2}, {"stress": 1200})
    assert study.add_results(table(text)) == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,stress (kg)\n2,1", r"column 'stress \(kg\)'.*measure different things"),
        ("t,stress [-]\n2,1", "measure different things"),
        ("t,stress (min)\n2,1", "measure different things"),
        ("t,stress\n2,1 s", "row 2, column 'stress'.*measure different things"),
        ("t,stress (GPa)\nmm,MPa\n2,1", "two units, 'GPa' and 'MPa'"),
        ("t,stress,unit\n2,1,GPa", r"'unit' has 'GPa'.*'stress \(unit\)'"),
    ],
)
def test_a_unit_that_does_not_suit_the_declared_one_is_refused(text, message, table):
    with pytest.raises(ValueError, match=message):
        study_of().add_results(table(text))


@pytest.mark.parametrize("units", [("mm", "MPa"), ("", "")], ids=["declared", "undeclared"])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,stress (std)\n2,1", "'std' is no known unit"),
        ("t,stress (predicted)\n2,1", "'predicted' is no known unit"),
        ("t,stress [x1000]\n2,1", "'x1000' is no known unit"),
        ("t,stress (MPa) (std)\n2,1", "no known unit"),
        ("t (log10),stress\n2,1", "'log10' is no known unit"),
        ("t,stress (min)\n2,1", "'min'"),
        ("t,stress (sigma)\n2,1", "'sigma'"),
        ("t,stress\nmm,x1000\n2,1", "'x1000' is no known unit"),
        ("t,stress,stress (unit)\n2,1,x1000", "no known unit"),
        ("t,stress\n2,1 min 30 s", "not a number"),
        ("t,stress\n2,5k", "'k'"),
        ("t,stress\n2,5%", "'%'"),
    ],
)
def test_a_text_that_is_no_unit_never_passes_as_one(text, message, units, table):
    with pytest.raises(ValueError, match=message):
        study_of(*units).add_results(table(text))


@pytest.mark.parametrize(
    ("declared", "named", "value"),
    [
        ("s", "min", 180),
        ("EUR", "EUR", 3),
        ("points", "Points", 3),
        ("%", "-", 300),
        ("-", "%", 0.03),
    ],
)
def test_a_declared_unit_settles_what_a_bracket_means(declared, named, value, table):
    (trial,) = study_of(stress=declared).add_results(table(f"t,stress ({named})\n2,3"))
    assert trial.outputs == {"stress": value}


@pytest.mark.parametrize("unit", ["GPa", "€", "$/kg", "%", "-"])
def test_an_output_without_a_declared_unit_keeps_the_tables_and_its_export_reads_back(unit, table):
    study = study_of("", "")
    (trial,) = study.add_results(table(f"t (mm),stress [{unit}]\n2,1.2"))
    assert trial.outputs == {"stress": 1.2} | ({} if unit == "-" else {"stress (unit)": unit})
    study.add({"t": 3}, 4.0)
    assert study.add_results(study.to_dataframe()) == []
    copies = study_of("", "").add_results(study.to_dataframe())
    assert [t.outputs for t in copies] == [t.outputs for t in study.trials]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,stress\n2,900 MPa\n3,1.2 GPa", "row 3.*'GPa', and an earlier row 'MPa'"),
        ("t,stress\n2,900\n3,1.2 GPa", "row 3.*'GPa', and an earlier row None"),
        ("t,stress\n2 mm,1\n3 cm,1", "row 3.*'cm', and an earlier row 'mm'"),
        ("t (cm),stress\n0.2,1", "t = 0.2 is outside 1 to 5, so the bounds may not be in 'cm'"),
    ],
)
def test_without_a_declared_unit_what_would_need_converting_is_refused(text, message, table):
    with pytest.raises(ValueError, match=message):
        study_of("", "").add_results(table(text))


def test_the_same_number_in_another_unit_is_another_result(table):
    study = study_of(stress="")
    study.add_results(table("t,stress (MPa)\n2,1.2"))
    with pytest.raises(ValueError, match="row 2 differs from trial 0"):
        study.add_results(table("t,stress (GPa)\n2,1.2"))


def test_a_bracket_that_is_part_of_a_name_matches_no_other(table):
    study = mfbo.Study({"t (mm)": (1, 5)}, objective="f (mean)")
    with pytest.raises(ValueError, match=r"no column 't \(mm\)'"):
        study.add_results(table("t (cm),f (mean)\n2,1"))
    assert study.add_results(table("T (mm),f (std),F (mean)\n2,1,7"))[0].outputs == {"f (mean)": 7}


@pytest.mark.parametrize("text", ["d (cm),f\n0.8,1", "d,f\n0.8 cm,1", "d,f\n8 mm,1", "d,f\n8,1"])
def test_an_option_that_is_a_number_is_converted_too(text, table):
    study = mfbo.Study({"d": mfbo.Choice([0.8, 8])}, objective="f", units={"d": "mm"})
    assert study.add_results(table(text))[0].x == {"d": 8}


def test_the_unit_of_an_output_that_echoes_a_variable_is_not_the_variables():
    study = study_of()
    study.add({"t": 2}, {"stress": 1.0, "t": 0.2, "t (unit)": "cm"})
    assert study_of().add_results(study.to_dataframe())[0].x == {"t": 2}


@pytest.mark.parametrize(("declared", "value"), [("%", 12.5), ("", 0.125)])
def test_a_cell_that_a_workbook_shows_in_per_cent_is_that_share(declared, value, tmp_path):
    book = openpyxl.Workbook()
    for row in (["t", "stress"], [2, 0.125]):
        book.active.append(row)
    book.active["B2"].number_format = "0.0%"
    book.save(tmp_path / "runs.xlsx")
    assert study_of(stress=declared).add_results(tmp_path / "runs.xlsx")[0].value == value


def test_the_points_of_predict_are_converted_or_refused(table):
    study = study_of()
    for t in (1, 2, 3, 5):
        study.add({"t": t}, 600 / t)
    assert study.predict(table("t (cm)\n0.3")).mean == pytest.approx([200], rel=1e-3)
    with pytest.raises(ValueError, match="'log10' is no known unit"):
        study.predict(table("t (log10)\n0.3"))
