"""Outputs in the styles of common simulators, each with the value that a person reads in it."""

import pytest

from distributed_sa.program.output import Request, Screen, UnreadableOutput, read
from distributed_sa.program.output.request import requests_from


def numbers(printed, size=1, **settings):
    return read(Screen(printed.encode()), Request(size=size, **settings)).numbers


COST = [
    # The value comes first.
    "3.2 cost\n0.25 mass",
    "0.25 mass\n  3.2000000000000000e+00 cost\n7 total cost",
    "3.2 cost\n0.25",
    "3.2 cost\n[ 1 2 ]",
    "3.2   ! cost\n0.25  ! mass",
    "3.2,cost\n0.25,mass",
    "3.2\tcost\n0.25\tmass",
    "3.2 = cost\n0.25 = mass",
    # Longer names hold the label.
    "cost = 3.2\nCO2 cost = 9.9",
    "cost = 3.2\nstage 2 cost = 9.9",
    "cost = 3.2\nstage2 cost = 9.9\nmax  cost = 9.8\nmin\tcost = 9.7\nstage [2] cost = 9.6",
    "cost 3.2\nstage 2 cost 9.9",
    "cost = 3.2\nfuel-cost = 9.9\nunit.cost = 9.8\ncost_2 = 9.7\ncost/day = 9.6\ncost rate = 9.5",
    "cost = 3.2\ncost 2 = 9.9\ncost[1] = 9.8\ncost [1] = 9.7\ncost (max): 9.6",
    "cost = 3.2\ncost 95% interval = 1 2",
    "cost = 3.2\n# cost = 9.9\nbaseline (cost = 9.8)\nconfig: {'cost': 9.7}",
    "cost = 3.2\nWarning: cost 9.9 exceeds the budget",
    "cost = 3.2\nCost = 9.9\nCOST = 9.8",
    "cost = 3.2\nwriting cost\nelapsed 0.3",
    "cost = 3.2\n5 cost evaluations",
    # Logs.
    "12:00:00 INFO cost = 3.2",
    "2026-01-05 12:00:00,123 - sim.core - INFO - cost = 3.2",
    "2026-01-05T12:00:00Z [INFO] cost: 3.2",
    "INFO:root:cost=3.2",
    "cost = 9.9\n12:00:00 cost = 3.2",
    "12:00:00 INFO cost = 9.9\n12:00:01 INFO cost = 3.2\n12:00:02 INFO max cost = 9.8",
    "iter 1 cost 9.9\niter 10 cost 3.2",
    "step 1 cost = 9.9\nstep 2 cost = 5.1\ncost = 3.2",
    "1 cost 9.9\n2 cost 3.2",
    "policy=fifo cost=3.2 wait=7",
    "t = 5 s  cost = 3.2 EUR  wait = 7 s",
    "cost 3.2 x 1.5 k 7",
    "iter cost\n1 9.5\n2 5.1\ncost = 3.2",
    "cost = 3.2\niter cost time\n1 9.5 0.1\n2 5.1 0.2",
    "cost ........ 3.2",
    "cost is 3.2.",
    "cost => $3.2",
    "cost = 3.2 +/- 0.1",
    "cost = 3.2 (12 runs)",
    "cost = 3.2 K",
    "cost = 3.2 k = 5",
    "cost                =  3.200000e+00 from=  0.000000e+00 to=  2.056800e-03",
    "cost = 3.2\x1b(B\x1b[m",
    "\x1b]0;title\x07\x1b[38:5:2mcost\x1b[m\x0f = 3.2",
    # Languages.
    "{'cost': 3.2}",
    "{'ok': True, 'n': None, 'p': PosixPath('a'), 'wait': nan,\n 'cost': np.float64(3.2)}\nbye",
    "{'base': {'cost': 9.9}, 'cost': array(3.2)}",
    '12:00:00 INFO {"cost": 3.2}',
    '[{"cost": 3.2}]',
    "cost = np.float64(3.2)",
    "cost: tensor(3.2, grad_fn=<MeanBackward0>)",
    "Result(cost=3.2, wait=7)",
    '[1] "cost = 3.2"',
    "$cost\n[1] 3.2\n\n$wait\n[1] 7",
    "cost =\n\n    3.2000\n\nwait =\n\n     7",
    "&OUT\n COST=  3.2000000000000002     ,\n N=          7,\n /",
    "cost\n----\n3.2",
    "cost\n9.5\ncost\n3.2",
    "computing the cost\nrun,cost\n1,3.2",
    "cost model\nrun,cost\n1,3.2",
    "cost\t3.2\n1\t2",
    "iter cost\n1 9\n2 8\n3 cost = 3.2",
    # Tables.
    "run,policy,cost\n1,fifo,3.2",
    "run\tpolicy\tcost\n1\tfifo\t3.2",
    "cost,t\n3.2,1",
    "cost,3.2",
    "name,value\ncost,3.2\nmass,0.25",
    '"cost","3.2"',
    "run,metric,value\n1,cost,3.2\n1,mass,0.25",
    "# Time\tcost\n1\t3.2",
    "# Time cost\n1 3.2",
    "# run,cost\n1 3.2",
    '"","policy","cost"\n"1","fifo, or not",3.2',
    '"run" "cost"\n"1" 7 3.2',
    '"cost"\n"1" 3.2',
    '"cost"\n3.2',
    "sep=;\nrun;cost\n1;3,2",
    'run,cost\n1,"3,2"',
    "Results of May,,\n,,\nrun,cost,\n\n1,3.2,\n,,",
    "run,cost,2020\n1,3.2,5",
    "mean cost,cost,Cost\n9.9,3.2,9.8",
    "t,cost\n[s],[EUR]\n1,3.2",
    "t,cost\ns,EUR\n1,3.2",
    "| run | cost |\n|-----|------|\n| 1   | 3.2  |",
    "┌─────┬──────┐\n│ run │ cost │\n├─────┼──────┤\n│ 1   │ 3.2  │\n└─────┴──────┘",
    "| cost | 3.2 |\n| mass | 0.25 |",
    "   cost  mean wait\n0   3.2        1.5",
    "   mean cost  cost\n0        9.9   3.2",
    "   cost\n0   3.2",
    "  run policy cost\n1   7   fifo  3.2",
    "wait cost \n 7.0  3.2 ",
    "policy      mean cost  cost\nfifo queue  9.9        3.2",
    " run cost time\n           1   3.2000000000000002        0.50000000000000000",
    "n cost\n123456 3.2",
    "run cost\n1 3.2\nelapsed 0.3\n5 files written",
    "run,cost\n1,3.2\n\nnode,load\n1,0.5",
]


@pytest.mark.parametrize("printed", COST)
def test_the_cost_is_read(printed):
    assert numbers(printed, label="cost") == [3.2]


@pytest.mark.parametrize(
    ("printed", "label", "answer"),
    [
        ("T = 350.5\nt = 10", "T", [350.5]),
        ("T,t\n350.5,10", "t", [10]),
        ("[1] 3.2", None, [3.2]),
        ("[1] 1 2\n[3] 3", None, [1, 2, 3]),
        ("np.float64(3.2)", None, [3.2]),
        ("array([1., 2.,\n       3.], dtype=float32)", None, [1, 2, 3]),
        ("g = [np.float64(1.0), np.float64(-2.0)]", "g", [1, -2]),
        ("g =\n\n 1.0e+03 *\n\n 1.2000 3.4000", None, [1200, 3400]),
        ("g =\n\n 1.0e-03 *\n\n 1.2000\n 3.4000\n\nt =\n\n 7", "g", [0.0012, 0.0034]),
        ("g =\n 1.0e+03 *\n Columns 1 through 2\n\n 1.2 3.4\n\n Column 3\n\n 5\n", "g", [1200, 3400, 5000]),
        ("8*2.0", None, [2] * 8),
        (" G= 2*1.5 , -3.0 ,\n 4.0 ,\n N= 3,", "g", [1.5, 1.5, -3, 4]),
        ("name,g\na,1.5\nb,2.5", "g", [1.5, 2.5]),
        ("g\n1.5\n2.5", "g", [1.5, 2.5]),
        ("g [\n 1.5,\n 2.5\n]", "g", [1.5, 2.5]),
        ("[rank0] g\n1 2\n3", "g", [1, 2, 3]),
        ("5 *\n3.2", None, [3.2]),
        ("Index   v-sweep   v(a,b)  \n-------\n0\t1.0e+00\t7.5e-01\t", "v(a,b)", [0.75]),
        ("time [s]  cost [EUR]\n1  3.2", "cost [EUR]", [3.2]),
        ('{"runs": [{"cost": 9}, {"cost": 2}]}', "runs.-1.cost", [2]),
    ],
)
def test_other_answers_are_read(printed, label, answer):
    assert numbers(printed, len(answer), label=label) == answer


@pytest.mark.parametrize(
    "value",
    [
        *("1.5 E+03", "1.5 e3", "1.5 D-03", "1.5 x 10^3", "1.5 × 10³", "1.5 *10**3", "1.5 (x10^3)", "10 ^ 3"),
        *("1.5 k", "1.5 Meg", "1.5 u", "1.5 million", "3.2 + 1.5i", "3.2 - 1.5im", "3.2 i", "(3.2+1.5j)"),
        *(
            "3 * 4.0 = 12.0",
            "3 x 4",
            "3 / 4",
            "3*4.0",
            "9.9 -> 3.2",
            "3 to 4",
            "2 min 30 s",
            "Fraction(1, 3)",
        ),
        *(
            "0.001 *\n3.2",
            "NA",
            "[1] NA",
            "None",
            "3.2e-02,-1.5e-01",
            "1'234.5",
            "1\N{NO-BREAK SPACE}234",
            "\nmass = 2",
        ),
    ],
)
def test_a_part_of_a_value_is_never_the_answer(value):
    with pytest.raises(UnreadableOutput):
        numbers(f"cost = 9.9\ncost = {value}", label="cost")


@pytest.mark.parametrize(
    ("printed", "named"),
    [
        ("cost\n9.5\n5.1\n3.2", "3 rows.*Set row"),
        ("cost:\n9.5\n5.1", "2 rows"),
        ("cost\n\n9.5 EUR\n\n5.1 EUR", "2 rows"),
        ("cost\n9.5\nNA", "2 rows"),
        ("run,cost\n1,9.5\n2,5.1", "2 rows.*Set row"),
        ("run,cost\n1,9.5\nrun,cost\n2,5.1", "2 rows"),
        ("$cost\n[1] NA", "not finite"),
        ("cost 9.9\ncost failed", "followed by 'failed'"),
        ("run,cost\n1,", "not a number, in line 2"),
        ("run,cost\n1,#DIV/0!", "not a number"),
        ("run,cost\n1", "no label"),
        ("3.2 cost 0.25 mass", "3.2 .* or 0.25"),
        ("5 cost\n3.2", "5.0 .* or 3.2"),
        ("run,cost\n1,3,2", "doesn't fit"),
        ("run;cost\n1;1,234", "ambiguous"),
        ("run,cost\n1,(3.2)", "minus sign"),
        ("run;cost\n1;1 234,5", "without grouping"),
        ("cost,cost\n1,2", "2 columns named"),
        ("cost = 9.9\nrun,cost\n1,3.2", r"9.9 \(line 1, 'cost = 9.9'\) or 3.2 \(line 3, '1,3.2'\)"),
        ("cost = 9.9\n3.2 cost", "9.9 .* or 3.2"),
        ("cost = 9.9\nINFO cost = 3.2", "9.9 .* or 3.2"),
        ("cost = 9.9\niter 5 cost = 3.2", "9.9 .* or 3.2"),
        ("stage 2 cost = 9.9\nmax  cost = 3.2", "9.9 .* or 3.2"),
        ("Cost = 3.2\nstage 2 cost = 9.9", "3.2 .* or 9.9"),
        ("{'cost': 9.9}\n{'cost': 3.", "not valid"),
        ('cost = 9.9\n{\n  "cost": nan\n}', "not valid"),
        ('{"cost": 9.9}\n{"co', "not valid"),
        ("{'cost': __import__('os').getpid()}", "where numbers should be"),
        ("CO2 cost = 9.9", "Did you mean 'CO2 cost'"),
        ("   mean cost\n0        9.9", "Did you mean 'mean cost'"),
        ("run,cots\n1,3.2", "Did you mean 'cots'"),
    ],
)
def test_what_is_in_doubt_is_refused(printed, named):
    with pytest.raises(UnreadableOutput, match=named):
        numbers(printed, label="cost")


@pytest.mark.parametrize("printed", ["[1] 1 2\n[3] 3", "[1. 2.\n 3.]", "1.5 E+03", "1.0e+03 *\n1 2"])
def test_the_end_of_a_longer_answer_is_not_a_value(printed):
    with pytest.raises(UnreadableOutput):
        numbers(printed)


@pytest.mark.parametrize(
    "printed",
    [
        "cost\n9.5\n5.5\n3",
        "log\nrun,cost\n1,9.5\n\n2,5.5\n# a note\n3,3\ndone in 2 s",
        "run;cost\n1;9,500\n2;5,5\n3;3",
        "n   cost\n-------\n0\t9.5\n1\t5.5\n\f\nn   cost\n-------\n2\t3",
        "t cost\n1 9.5\nWarning: slow\n2 5.5\n3 3\ntotal 18\n\nt load\n1 7",
        "policy,cost\nfifo,9.5\nmax,5.5\nedd,3\nTotal,18",
        "run,cost\n1,9.5\n2,5.5\n3,3\nmean,6",
    ],
)
def test_a_column_gives_the_row_that_is_asked_for(printed):
    assert numbers(printed, column="cost", row="last") == [3]
    assert numbers(printed, column="cost", row="mean") == [6]
    assert numbers(printed, None, column="cost", row="all") == [9.5, 5.5, 3]
    with pytest.raises(UnreadableOutput, match="3 rows"):
        numbers(printed, column="cost", row="only")


@pytest.mark.parametrize("row", ["last", "mean"])
@pytest.mark.parametrize(
    "printed",
    [
        "t,cost\n1,9.5\n2",
        "t,cost\n1,9.5\n2,",
        "t,cost\n1,9.5\n2,failed",
        "t cost\n1 9.5\n2 ******",
        "t cost\n1 9.5\n2",
        "t cost\n1 9.5\n2 solver diverged",
        "policy cost\nfifo 9.5\nlifo failed",
        "cost\n9.5\nnan",
        "cost\n9.5\n#DIV/0!",
        "t cost\n1 9.5\nnode load\n1 0.5",
    ],
)
def test_a_damaged_row_is_not_passed_over(printed, row):
    with pytest.raises(UnreadableOutput):
        numbers(printed, column="cost", row=row)


@pytest.mark.parametrize(
    ("printed", "settings", "answer"),
    [
        ("Title 2\n 0.0 9.5\n 1.0 3.2\n", {"column": 1, "row": "last"}, [3.2]),
        ("t,cost\n1,3.2", {"column": -1}, [3.2]),
        ("cost = 1,234 EUR", {"label": "cost", "decimal": ","}, [1.234]),
        ("1,5 -2,5e3", {"decimal": ","}, [1.5, -2500]),
        ("<cost>1.5D2</cost>", {"pattern": "<cost>(.*)</cost>"}, [150]),
        ("took 15% then 25%", {"pattern": r"(\d+)%", "row": "mean"}, [20]),
        ("g: 1.5000-2.5000", {"pattern": r"^g: (.{6})(.{7})$"}, [1.5, -2.5]),
    ],
)
def test_positions_decimal_commas_and_patterns(printed, settings, answer):
    assert numbers(printed, len(answer), **settings) == answer


@pytest.mark.parametrize(
    ("printed", "named"),
    [
        ("c 1.5e3", "part of a number"),
        ("c -1.5", "part of a number"),
        ("c 1.5 2.5", "2 rows"),
        ("c", "nothing"),
    ],
)
def test_a_pattern_gives_one_whole_number(printed, named):
    with pytest.raises(UnreadableOutput, match=named):
        numbers(printed, pattern=r"\d+\.\d+")


@pytest.mark.parametrize(
    "printed", ["y = 1 234.5", "y = 3.2 (0.1)", "y = [1. 2. ... 9.]", "y\n1\n2", "y = 1 NA 3"]
)
def test_an_output_of_unstated_size_must_show_its_length(printed):
    (request,) = requests_from({}, ["y"]).values()
    with pytest.raises(UnreadableOutput):
        read(Screen(printed.encode()), request)


@pytest.mark.parametrize("row", ["last", "mean"])
@pytest.mark.parametrize(
    ("printed", "named"),
    [
        ("    run  cost\n  <int> <dbl>\n1     1   3  \n2     2   3.4\n# … with 18 more rows", "cut short"),
        ("  run cost\n1   1  3.0\n2   2  3.4\n [ reached 'max' -- omitted 18 rows ]", "cut short"),
        ("     run cost\n  1:   1  3.0\n  2:   2  3.4\n ---\n100: 100  5.0", "cut short"),
        ("run cost\n1 3\n2 3.4\n...", "cut short"),
        ("run,cost\n1,3\n2,3.4\nGesamt,6.4", "or a summary"),
        ("run,cost\n1,3\n2,3.4\n,6.4", "or a summary"),
        ("run,cost\na,3\nb,3.4\nTotal cost,6.4", "or a summary"),
        ("run  cost\na    3.0\nb    3.4\nAll  6.4", "or a summary"),
        ("step cost\n1 3\n2 3.4\n\n# histogram\n1 50\n2 60", "interrupted"),
        ("step cost\n1 3\n2 3.4\n# run wait\n1 9\n2 9", "interrupted"),
    ],
)
def test_a_table_whose_rows_are_in_doubt_is_refused(printed, named, row):
    with pytest.raises(UnreadableOutput, match=named):
        numbers(printed, column="cost", row=row)


@pytest.mark.parametrize(
    "printed",
    [
        "   run cost\n1:   1  3.0\n2:   2  3.4",
        "run,cost\n1,3\n2,3.4\nMedian,3.2\nStdDev,0.28",
        "run,cost\n1,3\n# restart\n2,3.4\n\n# the end",
        "# run cost\n1 3\n\n# restarted\n# run cost\n2 3.4",
        "run cost\n1 3\n2 3.4\nsaving\n...",
    ],
)
def test_a_table_gives_all_its_rows_and_no_others(printed):
    assert numbers(printed, 2, column="cost", row="all") == [3, 3.4]


@pytest.mark.parametrize(
    ("printed", "named"),
    [
        ("cost: 3.2\nbaseline:\n  cost: 9.9", "3.2 .* or 9.9"),
        ("ours:\n  cost: 3.2\n  n: 1\ntheirs:\n  cost: 9.9\n  n: 1", "3.2 .* or 9.9"),
        ('<trip id="1" cost="3.2"/>\n<trip id="2" cost="9.9"/>\n<trip id="3" cost="9.9"/>', "3.2 .* or 9.9"),
        ("<r><cost>3.2</cost><cost>9.9</cost></r>", "3.2 .* or 9.9"),
        ("cost: ($3.20)", "minus sign"),
    ],
)
def test_a_value_that_its_surroundings_put_in_doubt_is_refused(printed, named):
    with pytest.raises(UnreadableOutput, match=named):
        numbers(printed, label="cost")


@pytest.mark.parametrize(
    "printed",
    [
        "model:\n  cost: 3.2",
        "baseline:\n  cost: 9.9\ncost: 3.2",
        "initial:\n  cost: 9.9\nfinal:\n  cost: 3.2",
        "Initial:\n  cost: 9.9\nTuned:\n  cost: 3.2",
        "before:\n  cost: 9.9\nafter:\n  cost: 3.2",
        "run1:\n  cost: 9.9\nrun2:\n  cost: 3.2",
        '<r>\n  <cost unit="EUR">3.2</cost>\n  <fuel-cost>9.9</fuel-cost>\n</r>',
        '<trip cost="3.2" base-cost="9.9"/>',
        "cost = 9.9\ncost ≈ 3.2",
    ],
)
def test_a_value_is_found_within_its_surroundings(printed):
    assert numbers(printed, label="cost") == [3.2]


@pytest.mark.parametrize(
    ("printed", "label", "expected"),
    [
        (" COST . . . . . . . -.250", "cost", [-0.25]),
        ("cost . . . . = 3.2", "cost", [3.2]),
        ("10/10 - 1s - loss: 0.32 - val_loss: 0.45", "loss", [0.32]),
        ("10/10 - 1s - loss: 0.32 - val_loss: 0.45", "val_loss", [0.45]),
        ("The cost is 3.2.", "cost", [3.2]),
        ("<<<<< Best objective function  =\n   3.2e+00\n<<<<< Best ID: 7", "Best objective function", [3.2]),
        ("cost =\n\n  single\n\n    3.2000", "cost", [3.2]),
        ("g = [3.2f0, -1.5f-7]", "g", [3.2, -1.5e-7]),
        ("g:\n- 1.5\n- -2.5\nh:\n- 9\n- 9", "g", [1.5, -2.5]),
        ("   Min. 1st Qu.    Mean 3rd Qu. \n   1.00    2.00    3.20    4.00 ", "Mean", [3.2]),
    ],
)
def test_ornaments_around_a_value_are_passed_over(printed, label, expected):
    assert numbers(printed, len(expected), label=label) == expected


@pytest.mark.parametrize("printed", ["cost:\n- 3.2", "cost . . . .25", "Time to find the cost: 0.1"])
def test_what_only_looks_like_an_ornament_is_refused(printed):
    with pytest.raises(UnreadableOutput):
        numbers(printed, label="cost")


@pytest.mark.parametrize(
    "printed",
    [
        " Row │ run    cost\n     │ Int64  Float64\n─────┼───────────────\n"
        "   1 │     1     3.0\n   2 │     2     3.5",
        "│ run ┆ cost │\n│ --- ┆ --- │\n│ i64 ┆ f64 │\n╞═════╪═════╡\n│ 1 ┆ 3.0 │\n│ 2 ┆ 3.5 │",
        "time cost\n2026-01-01 10:00:00 3.0\n2026-01-01 10:00:01 3.5",
        "date time cost\n2026-01-01 10:00:00 3.0\n2026-01-01 10:00:01 3.5",
        '{"cost": 3.0}\nhalfway\n{"cost": 3.5}\n{"event": "done"}',
    ],
)
def test_data_frames_and_json_lines_are_tables(printed):
    assert numbers(printed, column="cost", row="mean") == [3.25]
    assert numbers(printed, column="cost", row="last") == [3.5]


@pytest.mark.parametrize("second", ['{"cost": null}', '{"cost": NaN}', '{"cost": 3.'])
def test_a_damaged_json_line_is_not_left_out_of_the_mean(second):
    with pytest.raises(UnreadableOutput):
        numbers(f'{{"cost": 3.0}}\n{second}', column="cost", row="mean")


@pytest.mark.parametrize(
    ("printed", "advice"),
    [("cost [EUR] = 3.2", r"Did you mean 'cost \[EUR\]'"), ("scalar Net.q cost 3.2", "appears in line 1")],
)
def test_a_label_that_is_part_of_a_name_is_pointed_out(printed, advice):
    with pytest.raises(UnreadableOutput, match=advice):
        numbers(printed, label="cost")


def test_labelled_lines_asked_for_as_rows_are_sent_to_pattern():
    with pytest.raises(UnreadableOutput, match=r"It is a label.*set pattern"):
        numbers("cost = 3.0\ncost = 3.4", column="cost", row="mean")
