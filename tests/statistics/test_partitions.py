import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from smr_client.blocks.census import Census
from smr_client.blocks.merging import merge_broken
from smr_common.choices import PartitionName
from smr_common.protocol.options import make_fit
from support import RULES, assert_matches, patients, pooled, sites_of
from tests.harness.generators import AIRLINE_FORMULA, ORACLE, flights, logistic_table, main_effects
from tests.harness.in_process import NO_RULES, Site, federate, piece_of

FORMULA = "event ~ age + dose + arm"


def in_files(frame, files, formula=FORMULA, rules=RULES, **options):
    fit = make_fit(formula, family="binomial", **options)
    site = Site("s", fit, [piece_of(frame.iloc[number::files], number) for number in range(files)], rules)
    return federate(fit, [site]), site.answers[1][1].representatives


@pytest.mark.parametrize("by", [None, "arm"])
@pytest.mark.parametrize("partition", PartitionName)
def test_every_partition_keeps_all_rows_repeats_itself_and_gives_the_pooled_fit(partition, by):
    frame = patients(2_400, 1)
    result, table = in_files(frame, 3, partition=partition, by=by)
    assert table.records_in_blocks().sum() == len(frame)
    assert table.records.min() >= RULES.min_block_rows
    assert in_files(frame, 3, partition=partition, by=by)[0] == result
    assert_matches(result, pooled(FORMULA, frame, sm.families.Binomial()))


@pytest.mark.parametrize(
    ("options", "blocks"),
    [
        ({"blocks": 11}, 11),
        ({"partition": "kmeans", "blocks": 9}, 9),
        ({"partition": "files"}, 4),
        ({"partition": "files", "by": "arm"}, 12),
        ({"partition": "equal-depth", "splits": 2}, 12),
        ({"partition": "equal-width", "splits": 1}, 3),
    ],
)
def test_a_partition_makes_the_blocks_asked_for(options, blocks):
    assert len(in_files(patients(4_000, 2), 4, rules=NO_RULES, **options)[1].records_in_blocks()) == blocks


def test_equal_width_cuts_the_range_evenly():
    frame = patients(3_000, 3)
    _, table = in_files(frame, 1, "event ~ age", NO_RULES, partition="equal-width", splits=5, method="mr")
    assert table.records[table.x[:, 1].argsort()].tolist() == np.histogram(frame.age, 5)[0].tolist()


def test_the_seed_changes_k_means():
    tables = [in_files(patients(3_000, 4), 1, partition="kmeans", blocks=20, seed=seed)[1] for seed in (1, 2)]
    assert sorted(tables[0].records) != sorted(tables[1].records)


def test_the_airline_design_has_224_blocks_a_file():
    fit = make_fit(
        AIRLINE_FORMULA, family="binomial", method="mr", partition="equal-depth", splits=8, by="weekday,block"
    )
    rng = np.random.default_rng(5)
    pieces = [piece_of(flights(3 * quarter, 30_000, ORACLE, rng), quarter) for quarter in range(4)]
    result = federate(fit, [Site("s", fit, pieces, NO_RULES)])
    assert (len(result["coefficients"]), result["sites"][0]["blocks"]) == (14, 4 * 224)


def test_a_grid_over_many_columns_holds_only_its_filled_cells():
    frame = pd.DataFrame(logistic_table(25_000, np.random.default_rng(6), 40))  # 4^40 cells
    result = federate(*sites_of([frame], main_effects(40), family="binomial", partition="equal-depth", method="mr"))
    assert result["rows"] == 25_000
    assert result["sites"][0]["smallest_block"] >= 20
    assert result["sites"][0]["blocks"] > 25


def test_a_small_block_joins_its_nearest_neighbour_and_a_short_cell_the_nearest_that_has_it():
    rows, places = np.array([50.0, 50, 5, 50, 50]), np.array([0.0, 10, 9, 20, 21])
    cells = np.array([[5.0], [0], [0], [0], [1]])
    groups = merge_broken(Census(rows, (rows * places)[:, None], cells), (), RULES)
    assert groups.tolist() == [0, 1, 1, 2, 0]
