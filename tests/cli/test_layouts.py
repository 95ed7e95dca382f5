"""Tables as simulation tools write them. Each is read rightly, or refused with its cause."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jgp.runtime.errors import InputError

VALUES = np.random.default_rng(0).uniform(1, 9, (9, 3)).round(4)
IDS = [41, 7, 93, 12, 58, 20, 77, 3, 66]
FRAME = pd.DataFrame(VALUES, columns=["a", "b", "y"])
PLAIN = ["a", "b", "y"]


def body(form="{} {} {}", rows=slice(None)):
    lines = [form.format(*row, id=IDS[i], count=i + 1) + "\n" for i, row in enumerate(VALUES)]
    return "".join(lines[rows])


SPACED, COMMAS, TABS = body(), body("{},{},{}"), body("{}\t{}\t{}")
READ = {
    "COMSOL, text": (
        "% Model:     pipe.mph\n% Date:      Mar 3 2023, 09:15\n% Table:     Table 1 - Sweep\n"
        "% a (m)    b (m/s)    Pressure drop (Pa), Point: 1\n" + body("{}    {}    {}"),
        ["a (m)", "b (m/s)", "Pressure drop (Pa), Point: 1"],
    ),
    "COMSOL, long names": (
        "% Inlet radius of pipe (m) Inlet speed (m/s) y (1)\n" + SPACED,
        ["Inlet radius of pipe (m)", "Inlet speed (m/s)", "y (1)"],
    ),
    "COMSOL, CSV": (
        '% Model,pipe.mph\n% Nodes,9\n% Date,"Mar 3 2023, 09:15"\n% a (m),b,"y (Pa), Point: 1"\n'
        + COMMAS,
        ["a (m)", "b", "y (Pa), Point: 1"],
    ),
    "Dakota": ("%eval_id interface    a    b    y\n" + body("{id} NO_ID  {} {} {} "), PLAIN),
    "Ansys Workbench": (
        "# \n# 10/1/2022 10:38:01 AM\n# The parameters defined in the project are:\n"
        "# ,P1 - a [mm],P2 - b [N],P5 - y [MPa]\n#\nName,P1,P2,P5\n" + body("DP {id},{},{},{}"),
        ["P1", "P2", "P5"],
    ),
    "Fluent": (
        '"y-rfile"\n"Iteration" "a etc.."\n("Iteration" "a" "inlet b" "y")\n'
        + body("{count} {} {} {}"),
        ["a", "inlet b", "y"],
    ),
    "OpenFOAM": (
        "# Force coefficients\n# dragDir : (1.0 0.0 0.0)\n# magUInf : 2.0e+01\n#\n"
        "# Time    \tCd(f)    \tCd    \n" + TABS,
        ["Time", "Cd(f)", "Cd"],
    ),
    "NetLogo": (
        '"BehaviorSpace results (NetLogo 6.4.0)"\n"Fire.nlogo"\n"01/15/2024 12:34:56:789 -0500"\n'
        '"min-pxcor","max-pxcor","min-pycor","max-pycor"\n"-16","16","-16","16"\n'
        '"[run number]","a","b","count trees"\n' + body('"{id}","{}","{}","{}"'),
        ["a", "b", "count trees"],
    ),
    "XFOIL": (
        " XFOIL  Version 6.99\n\n Calculated polar for: NACA 0012\n\n 1 1 Reynolds number fixed\n"
        " Mach =   0.150     Re =     6.000 e 6\n\n  alpha    CL    CD\n ------- ----- -----\n"
        + SPACED,
        ["alpha", "CL", "CD"],
    ),
    "Tecplot": (
        'TITLE = "Sweep"\nVARIABLES = "a", "wall b", "y"\nZONE T="Zone 1", I=9, F=POINT\n' + SPACED,
        ["a", "wall b", "y"],
    ),
    "FDS": ('s,kW,kg/s\nTime,"HRR","MLR"\n' + COMMAS, ["Time", "HRR", "MLR"]),
    "SU2": (
        '"Inner_Iter",   "rms[Rho]"   ,   "CL"   ,   "CD"   \n' + body("{count},  {},  {},  {}"),
        ["rms[Rho]", "CL", "CD"],
    ),
    "LAMMPS": (
        "Per MPI rank memory allocation (min/avg/max) = 3.7 | 3.7 | 3.7 Mbytes\nTemp E_pair Press\n"
        + SPACED
        + "Loop time of 0.168 on 1 procs for 100 steps with 4000 atoms\n",
        ["Temp", "E_pair", "Press"],
    ),
    "LTspice": (
        ".step param run=1\n\nMeasurement: vout\n  step\tFROM\tTO\tMAX(v(out))\n"
        + body("   {count}\t{}\t{}\t{}")
        + "\nDate: Sun Oct 18 2020\nTotal elapsed time: 0.012 seconds.\n",
        ["FROM", "TO", "MAX(v(out))"],
    ),
    "R, write.table": ('"a" "b" "y"\n' + body('"{id}" {} {} {}'), PLAIN),
    "R, with tabs": ('"a"\t"b"\t"y"\n' + body('"r{id}"\t{}\t{}\t{}'), PLAIN),
    "R, read and written": ('"","X","a","b","y"\n' + body('"{count}",{id},{},{},{}'), PLAIN),
    "pandas, printed": (FRAME.set_axis(IDS).to_string(), PLAIN),
    "pandas, no names": (pd.DataFrame(VALUES).to_csv(index=False), ["0", "1", "2"]),
    "pandas, an index and no names": (pd.DataFrame(VALUES).to_csv(), ["0", "1", "2"]),
    "savetxt, commas above spaces": ("# a, b, y\n" + SPACED, PLAIN),
    "savetxt, spaces above commas": ("# a b y\n" + COMMAS, PLAIN),
    "a mark and spaces above commas": ("%eval_id a b y\n" + body("{count},{},{},{}"), PLAIN),
    "spaces above commas": ("a b y\n" + COMMAS, PLAIN),
    "Abaqus's mark": ("** a, b, y\n" + COMMAS, PLAIN),
    "Nastran's mark": ("$ a b y\n" + SPACED, PLAIN),
    "savetxt, spaces above tabs": ("# a b y\n" + TABS, PLAIN),
    "savetxt, no header": (SPACED, ["x1", "x2", "y"]),
    "no header, decimal commas": (body("{};{};{}").replace(".", ","), ["x1", "x2", "y"]),
    "a remark below the names": ("# a b y\n# y is sag\n" + SPACED, PLAIN),
    "a tab after the mark": ("#\ta\tb\ty\n" + TABS, PLAIN),
    "Fortran's mark": ("! a b y\n" + SPACED, PLAIN),
    "Markdown": ("| a | b | y |\n|:--|--:|---|\n" + body("| {} | {} | {} |"), PLAIN),
    "ruled": ("=====\na b y\n== == ==\n" + SPACED + "-----\n", PLAIN),
    "units in words": ("a,b,y\nfurlongs,knots,stones\n" + COMMAS, PLAIN),
    "a unit of one": ("a,b,y\n1,%,mm\n" + COMMAS, PLAIN),
    "descriptions and units": ("a,b,y\nspan,mass,tip sag\n%,kg,mm\n" + COMMAS, PLAIN),
    "groups above": ("inputs,,output\na,b,y\n" + COMMAS, PLAIN),
    "names like units": ("My three words\nm g h\n" + SPACED, ["m", "g", "h"]),
    "percentages": ("%Cr,%Ni,y\n" + COMMAS, ["%Cr", "%Ni", "y"]),
    "a file for each run": ("".join(f"a,b,y\nm,s,K\n{run}\n" for run in COMMAS.split()), PLAIN),
}


@pytest.mark.parametrize("layout", READ)
def test_a_layout_is_read(load, layout):
    text, names = READ[layout]
    (_, x, y), _, said = load(text, "--output", names[-1])
    assert [*x, *y] == names
    assert_array_equal(np.column_stack([*x.values(), *y.values()]), VALUES)
    assert said.startswith("jgp: read 9 runs from runs. Inputs: ")


REFUSED = {
    "GROMACS": (
        '# gmx energy\n@    title "Energies"\n@ s0 legend "b"\n@ s1 legend "y"\n' + SPACED,
        "line 5: this row has 3 cells.*--names",
    ),
    "OpenFOAM, vectors": (
        "# Time y\n" + body("{count} ({} {} {})"),
        "line 2: this row has 4 cells.*--names",
    ),
    "a name too many": ("% beam a b y\n" + SPACED, "line 2: this row has 3 cells.*--names"),
    "a name too many, in CSV": ("z,a,b,y\n" + COMMAS, "3 cells, but the header on line 1 has 4"),
    "a name too few": ("a,b,y\n" + body("{count},{},{},{}"), "4 cells, but the header .* has 3"),
    "a name of two words": ("# wall a, y\n" + SPACED, "3 cells"),
    "two words between tabs": ("wall a\ty\n" + TABS, "3 cells"),
    "units for names": ("a (m) y (N)\n" + body("{id} {} {} {}"), "4 cells"),
    "a title that lines up": ("y against b\nwall a b y\n" + SPACED, "header on line 2 has 4"),
    "a list of the columns": ("# Column 1: y\n# Column 2: a\n" + SPACED, "--names"),
    "a run in each column": (FRAME.T.to_csv(header=False), "names down the side"),
    "a run in each labelled column": (
        FRAME.T.add_prefix("run").to_csv(index_label="name"),
        "across",
    ),
    "a run in each numbered column": (FRAME.T.to_csv(), "across"),
    "a run in each column, with units": (
        FRAME.T.add_prefix("case ").set_axis(["a (m)", "b (N)", "y (mm)"]).to_csv(sep=";"),
        "across",
    ),
    "a first run with another delimiter": ("a,b,y\n1.5;2;3\n" + COMMAS, "line 2: this row has 1"),
    "a count above": ("9 3\n" + SPACED, "line 1: this row has 2 cells"),
    "another order below": (
        f"# a b y\n{body(rows=slice(5))}# y a b\n{body(rows=slice(5, 9))}",
        "line 7: a second header differs",
    ),
    "another order after one run": (
        f"a b y\n{body(rows=slice(1))}b a y\n{body(rows=slice(1, 9))}",
        "line 3: a second header differs",
    ),
}


@pytest.mark.parametrize("layout", REFUSED)
def test_what_does_not_line_up_is_refused(load, layout):
    text, cause = REFUSED[layout]
    with pytest.raises(InputError, match=cause):
        load(text, "--output", "y")


@pytest.mark.parametrize("head", ["", "u v w\n", "beam a b y\n", '@ s0 legend "y"\n# seed 3\n'])
def test_given_names_replace_any_header(load, head):
    (_, x, y), _, _ = load(head + SPACED, "--names", "p,q,r", "--output", "q")
    assert_array_equal([x["p"], y["q"], x["r"]], VALUES.T)
    with pytest.raises(InputError, match="3 cells, but --names has 2"):
        load(head + SPACED, "--names", "p,q", "--output", "q")


def test_a_unit_may_be_left_out_but_not_changed(load):
    text = "a (m),b [N],y (mm)\n" + COMMAS
    (_, x, y), _, _ = load(text, "--output", "y", "--inputs", "B")
    assert [*x, *y] == ["b [N]", "y (mm)"]
    with pytest.raises(InputError, match=r"no column 'y \(m\)'. Did you mean 'y \(mm\)'"):
        load(text, "--output", "y (m)")


def test_salib_files(load):
    files = {"results": body("{2}"), "ranges": "# Made by hand\nspan 0 10\nmass 1 9 heavy\n"}
    (_, x, y), bounds, said = load(body("{} {}"), "results", "--ranges", "ranges", **files)
    assert_array_equal([x["span"], x["mass"], y["y"]], VALUES.T)
    assert bounds == [(0, 10), (1, 9)]
    assert "read 9 runs from runs and results" in said
    (_, x, y), _, _ = load(SPACED, "--ranges", "ranges", "--output", "sag")
    assert_array_equal([x["span"], x["mass"], y["sag"]], VALUES.T)
    laws = "span,0,9,NA,unif\nmass,1,2,NA,norm\n"
    _, (span, mass), _ = load(SPACED, "--output", "sag", "--ranges", "r", r=laws)
    assert (span, mass.law, mass.arguments) == ((0, 9), "norm", (1, 2))
    with pytest.raises(InputError, match=r"line 2: 'mass' has the kind 'triang'"):
        load(SPACED, "--output", "sag", "--ranges", "r", r=laws.replace("norm", "triang"))


def test_a_range_whose_name_begins_like_a_comment(load):
    ranges = "name,low,high\n% solids,0,9\n%Cr,1,9\n"
    _, bounds, _ = load("% solids,%Cr,y\n" + COMMAS, "--output", "y", "--ranges", "r", r=ranges)
    assert bounds == [(0, 9), (1, 9)]


def test_two_files(load):
    inputs, results = "id,a,b\n" + body("{id},{},{}"), "# Results\nid,y,z\n" + body("{id},{2},{0}")
    (_, x, y), _, _ = load(inputs, "results", results=results)
    assert (list(x), list(y)) == (["a", "b"], ["y", "z"])
    (_, x, y), _, _ = load(inputs, "results", "--output", "z")
    assert (list(x), list(y)) == (["a", "b"], ["z"])
    (_, _, y), _, _ = load(inputs, "results", "--output", "y2,y1", results=body("{2} {0}"))
    assert_array_equal(y["y1"], VALUES[:, 2])
    for faulty, cause in [
        (body("{2}", slice(8)), "runs has 9 runs and results has 8"),
        (results.replace("\n7,", "\n8,"), "runs, line 3 and results, line 4 differ in 'id'"),
        (results.replace(f",{VALUES[0, 2]},", ",nan,"), "results, line 3: 1 of the 9 runs"),
    ]:
        with pytest.raises(InputError, match=cause):
            load(inputs, "results", results=faulty)
