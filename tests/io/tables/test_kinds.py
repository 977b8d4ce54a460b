"""Columns are judged by their values, so none here has a name that tells what it holds."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import jaxcoco as coco
from jaxcoco import catalog

ROWS = 60
seeded = pytest.mark.parametrize("seed", range(3))


def walks(rng, starts, spread=0.015):
    values = np.exp(rng.normal(0, spread, (ROWS, len(starts))).cumsum(axis=0)) * starts
    return pd.DataFrame(values, columns=list("abcdefgh")[: len(starts)])


def bars(rng, start=100):
    ticks = start * np.exp(rng.normal(0, 0.002, ROWS * 30).cumsum()).reshape(ROWS, 30)[:, 6:]
    quotes = {"p": ticks[:, 0], "q": ticks.max(1), "r": ticks.min(1), "s": ticks[:, -1]}
    return pd.DataFrame(quotes).round(2).assign(v=rng.lognormal(12, 0.3, ROWS).round())


def zones(rng, count=4):
    shared = rng.normal(0, 15, (ROWS, 1))
    prices = shared + rng.normal(np.linspace(50, 90, count), 8, (ROWS, count))
    return pd.DataFrame(prices.round(2), columns=list("abcdefgh")[:count])


def assert_leaves_out_x(build, table, **options):
    problem = build(table, **options)
    assert [name for name in problem.guide.names if name in table] == list(table.drop(columns="x"))
    assert any(note.startswith("Left out 'x'") for note in problem.guide.notes)


@seeded
def test_what_is_no_price_of_an_asset_is_left_out(seed):
    rng = np.random.default_rng(seed)
    prices = walks(rng, [2, 500_000, 40])
    for other in (
        rng.lognormal(12, 0.3, ROWS).round(),
        rng.lognormal(1, 0.5, ROWS),
        3.0,
        rng.integers(0, 8, ROWS),
        prices["c"].diff().fillna(0),
        prices["c"] * 1.7e9,
        prices["c"] * rng.normal(1, 1e-3, ROWS),
        prices["c"].shift().bfill(),
    ):
        assert_leaves_out_x(catalog.portfolio, prices.assign(x=other))


@seeded
def test_assets_of_any_price_and_temper_all_stay(seed):
    rng = np.random.default_rng(seed)
    mixed = walks(rng, [2, 500_000, 1, 300], [0.02, 0.01, 1e-4, 0.2])
    mixed["b"] = mixed["b"].round()
    alike = walks(rng, [100] * 8, 0.004).mul(walks(rng, [1])["a"], axis=0)
    for table in (mixed, alike):
        assert catalog.portfolio(table).guide.names[1:] == list(table)


@seeded
def test_the_close_stands_for_its_bar(seed):
    rng = np.random.default_rng(seed)
    one, other = bars(rng), bars(rng, 30)
    for order in ("pqrsv", "spqrv", "vrqps"):
        assert catalog.portfolio(one[list(order)]).guide.names[1:] == ["s", "cash"]
    days = pd.date_range("2024-01-01", periods=ROWS)
    long = pd.concat({"A": one.set_axis(days), "B": other.set_axis(days)})
    assert catalog.portfolio(long).guide.names[1:] == ["A s", "B s"]
    with pytest.raises(coco.InputError, match=r"quotes of one asset.*--columns"):
        catalog.portfolio(one[["q", "r", "s"]])


@seeded
def test_a_volume_is_told_from_a_wild_price(seed):
    rng = np.random.default_rng(seed)
    price = np.exp(rng.normal(0, 0.13, 200).cumsum())
    assert_leaves_out_x(
        catalog.portfolio, pd.DataFrame({"a": price, "x": rng.lognormal(9, 0.3, 200)})
    )


def test_one_faulty_bar_hides_nothing():
    table = bars(np.random.default_rng(0))
    table.loc[20, "s"] = table.loc[20, "q"] + 0.01
    assert catalog.portfolio(table).guide.names[1:] == ["s", "cash"]


def test_a_price_is_no_return():
    prices = walks(np.random.default_rng(0), [20, 50])
    returns = prices.pct_change().assign(x=prices["a"])[1:]
    assert_leaves_out_x(catalog.portfolio, returns, returns=True)
    with pytest.raises(coco.InputError, match="--returns"):
        catalog.portfolio(returns)


@seeded
def test_what_is_no_zone_is_left_out(seed):
    rng = np.random.default_rng(seed)
    prices = zones(rng)
    demand, hour = rng.normal(5200, 90, ROWS), np.arange(ROWS) % 24
    for other in (demand, hour, 1, prices["b"] + 0.01, prices.mean(axis=1).round(1) + 0.2):
        assert_leaves_out_x(catalog.data_centre, prices.assign(x=other))


@seeded
def test_a_scale_that_could_be_either_is_refused_until_columns_are_named(seed):
    rng = np.random.default_rng(seed)
    demand = zones(rng, 1).assign(x=rng.normal(5200, 90, ROWS))
    cheap = zones(rng).assign(x=rng.normal(0, 1.5, ROWS))
    for table in (demand, cheap):
        with pytest.raises(coco.InputError, match=r"'x' \(on another scale.*--columns"):
            catalog.data_centre(table)
        assert catalog.data_centre(table, columns=list(table)).guide.names == list(table)


@seeded
def test_what_is_no_channel_is_left_out(seed):
    rng = np.random.default_rng(seed)
    levels = pd.DataFrame(rng.normal([-35, -50, -65, -85], 4, (ROWS, 4)), columns=list("abcd"))
    for other in (rng.integers(1, 5, ROWS), -92, rng.uniform(2400, 2480, ROWS), levels["a"]):
        assert_leaves_out_x(catalog.wireless, levels.round(1).assign(x=np.round(other, 1)))
    gains = 10 ** (levels / 10)
    assert_leaves_out_x(catalog.wireless, gains.assign(x=rng.uniform(20, 30, ROWS)))


def test_flat_tariffs_alone_are_zones():
    table = {"north": np.full(20, 40.0), "south": np.full(20, 70.0)}
    assert catalog.data_centre(table).guide.names == ["north", "south"]


def outcome(build, table, **options):
    """The columns in use, or None if the table is refused with the option to set."""
    try:
        return [name for name in build(table, **options).guide.names if name in table]
    except coco.InputError as error:
        assert "--columns" in str(error)
        return None


@pytest.mark.parametrize("rows", [6, 8, 12])
@pytest.mark.parametrize("order", ["pqrs", "spqr", "qrs"])
def test_a_few_bars_never_pass_for_assets(rows, order):
    for seed in range(15):
        table = bars(np.random.default_rng(seed))[list(order)][:rows]
        assert outcome(catalog.portfolio, table, limit=0.1) is None


@pytest.mark.parametrize("rows", [10, ROWS])
def test_a_wild_price_is_never_left_out_and_runs_once_it_has_strayed(rows):
    tables = [walks(np.random.default_rng(i), [2, 50, 300], [0.01, 0.01, 0.2]) for i in range(40)]
    found = [outcome(catalog.portfolio, table[:rows], limit=0.1) for table in tables]
    assert found.count(None) + found.count(list("abc")) == 40
    assert rows == 10 or found.count(None) <= 4


@pytest.mark.parametrize("rows", [15, 30, ROWS])
@pytest.mark.parametrize("assets", [1, 3])
def test_a_volume_that_changes_slowly_does_not_pass_for_a_price(rows, assets):
    for rng in map(np.random.default_rng, range(10)):
        volume = np.exp(signal.lfilter([0.3], [1, -0.5], rng.normal(size=rows)))
        table = walks(rng, [2, 500_000, 40][:assets])[:rows].assign(x=volume)
        assert "x" not in (outcome(catalog.portfolio, table, limit=0.1) or [])


@pytest.mark.parametrize("rows", [6, 8])
def test_a_few_rows_of_a_volume_with_decimals_are_refused_and_those_of_prices_run(rows):
    taken = 0
    for rng in map(np.random.default_rng, range(40)):
        prices = walks(rng, [2, 500_000, 40], [0.02, 0.01, 0.06])[:rows]
        assert outcome(catalog.portfolio, prices, limit=0.1) == list("abc")
        table = prices.assign(x=rng.lognormal(1, 0.3, rows))
        taken += "x" in (outcome(catalog.portfolio, table, limit=0.1) or [])
    assert taken <= 2


@seeded
def test_a_wild_price_in_whole_numbers_is_no_volume(seed):
    moves = np.random.default_rng(seed).normal(0, [0.01, 0.12], (400, 2))
    table = pd.DataFrame(np.exp(moves.cumsum(axis=0)) * [50, 1e6], columns=["a", "b"])
    assert outcome(catalog.portfolio, table.round({"b": 0})) == ["a", "b"]


@seeded
def test_a_few_rows_cannot_tell_a_pegged_price_from_a_repeat(seed):
    rng = np.random.default_rng(seed)
    prices = walks(rng, [1.1, 160])[:20]
    pegged = 7.8 * prices["a"] * walks(rng, [1], 1e-4)["a"][:20]
    assert outcome(catalog.portfolio, prices.assign(x=pegged)) is None
    assert outcome(catalog.portfolio, prices.assign(x=prices["a"].shift())[1:8], limit=1) is None
    assert_leaves_out_x(catalog.portfolio, prices.assign(x=100 * prices["a"]))


@seeded
def test_coupled_zones_are_kept_if_they_part_and_refused_if_they_hardly_do(seed):
    prices = zones(np.random.default_rng(seed), 3)
    coupled = prices.assign(x=prices["a"])
    parted = coupled.assign(x=prices["a"] + 2.0 * (prices.index == 18))
    assert outcome(catalog.data_centre, parted[:24]) == list("abcx")
    day = coupled[:24].copy()
    assert outcome(catalog.data_centre, day) == ["a", "b", "c"]  # an exact copy adds nothing
    day.loc[3, "x"] += 0.01
    assert outcome(catalog.data_centre, day) is None
    assert_leaves_out_x(catalog.data_centre, pd.concat([coupled] * 20, ignore_index=True))


@pytest.mark.filterwarnings("error")
def test_flat_prices_are_no_bars():
    table = pd.DataFrame(np.full((20, 3), [1.5, 2.5, 3.5]), columns=list("abc"))
    assert outcome(catalog.portfolio, table, limit=0.1) == list("abc")
