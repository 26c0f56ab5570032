"""Every public operation, against every role and every container.

A new operation or role fails here until `TABLE` says what the one does with the other.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pytest
import xarray as xr

import xneuro
from tests.ops import meanings
from tests.ops.meanings import (
    CONTAINERS,
    ROLES,
    Found,
    every_pulse_kept,
    has_its_power,
    interpolated,
    kept,
    left_out,
    moved,
    on_the_circle,
    without_its_mean,
)
from tests.support.watching import data_warnings
from xneuro.core.model import roles


@dataclass
class Row:
    operation: str
    arguments: dict
    outcomes: list
    """What becomes of each role, in the order of `ROLES`."""
    refuses: set = field(default_factory=set)
    """The containers that give an error. `"code array"` is an array of that role alone."""
    warns: str | None = None
    array_warns: dict = field(default_factory=dict)
    """The warning for an array of one role alone, by that role."""
    source: Callable = meanings.samples
    shift: float = 0.0
    rows_survive: bool = True
    """Whether a tree's spikes still have their row numbers."""
    check: Callable | None = None
    """For a summary: a test of the result itself."""


def finds_the_gap(gaps, container):
    if container == "tree":
        gaps = gaps["samples"]
    assert gaps.missing_samples.values.tolist() == ([] if container == "epochs" else [4])


def finds_the_pulses(pulses, container):
    assert len(pulses) >= 11
    np.testing.assert_allclose(np.diff(pulses).min(), 1, atol=0.011)


def finds_the_events(events, container):
    if "channel='measurement'" in events.history:
        np.testing.assert_allclose(np.diff(events.time).min(), 1, atol=0.011)
        return
    assert events.sizes["event"] == (12 if container == "epochs" else 19)
    np.testing.assert_allclose(events.time % 1, 0.51)
    assert set(events.value.values) == {255}


def gives_a_marked_track(track, container):
    np.testing.assert_allclose(track.xy.sel(space="x", time=5), 125 / 3, rtol=1e-3)
    assert roles.role_of(track.direction) == roles.role_of(track.heading) == ROLES["angle"]
    assert roles.role_of(track.speed) == ROLES["measurement"]


def counts_the_sleep(statistics, container):
    assert float(statistics["TST"]) == 0.25


def finds_the_rhythm(result, container):
    if container == "tree":
        result = result["samples"]
    assert roles.role_of(result["phase"]) == roles.angle(2 * np.pi)
    assert meanings.TIME_ZERO.items() <= result["phase"].attrs.items()
    assert "code" not in result.coords.get("channel", [])
    assert abs(result["envelope"].median() - 1) < 0.1


def maps_each_spike(result, container):
    assert result.spike_count.sum() == 2
    assert result.dwell.sum() == pytest.approx(19.96)


def binned_if_chosen(found):
    if found.array is not None:
        assert found.array.dims == (found.kind,)
        assert roles.role_of(found.array) == ROLES[found.kind]


def rcs_samples():
    """The usual samples, as an RC+S would have recorded them."""
    dataset = xneuro.resample(xneuro.fill_gaps(meanings.samples(), "linear"), 250)
    del dataset.attrs["history"]
    return dataset.drop_vars("filled")


def has_device_power(found):
    assert found.array.units == "device units"
    assert meanings.TIME_ZERO.items() <= found.array.attrs.items()
    assert found.array.min() > 0


ALL_KEPT = [kept] * 5
SUMMARY = [left_out] * 5
NOT_A_TREE = set(CONTAINERS) - {"tree"}
NO_SPECTRUM = {"code array", "instant array", "row_number array"}

TABLE = [
    Row("bandpass", {"high": 10}, [interpolated, kept, on_the_circle, kept, kept]),
    Row(
        "bandpass",
        {"low": 0.5, "high": 10},
        [without_its_mean, kept, left_out, kept, kept],
        refuses={"angle array"},
        warns="left out these angles",
    ),
    Row("notch", {"frequency": 30}, [interpolated, kept, on_the_circle, kept, kept]),
    Row("resample", {"rate": 20}, [interpolated, every_pulse_kept, on_the_circle, kept, kept]),
    Row(
        "spectrogram",
        {"epoch_length": 4},
        [has_its_power, left_out, has_its_power, left_out, left_out],
        refuses=NO_SPECTRUM,
        rows_survive=False,
    ),
    Row(
        "psd",
        {},
        [has_its_power, left_out, has_its_power, left_out, left_out],
        refuses=NO_SPECTRUM,
        rows_survive=False,
    ),
    Row(
        "hilbert",
        {"low": 0.6, "high": 1.8},
        SUMMARY,
        refuses=NO_SPECTRUM | {"angle array"},
        warns="left out these angles",
        check=finds_the_rhythm,
    ),
    Row("count_spikes", {"bin_width": 0.1}, ALL_KEPT, refuses=NOT_A_TREE, rows_survive=False),
    Row(
        "rate_map",
        {"spikes": [3.0, 12.0], "over": "angle", "bin_size": 6},
        [binned_if_chosen, left_out, binned_if_chosen, left_out, left_out],
        refuses=NO_SPECTRUM | {"epochs"},
        check=maps_each_spike,
    ),
    Row(
        "epochs",
        {"times": [5, 15], "before": 1, "after": 1},
        ALL_KEPT,
        refuses={"epochs"},
        rows_survive=False,
    ),
    Row(
        "rcs_band_power",
        {"low": 1.5, "high": 4, "fft_size": 256, "window": 100, "interval": 1, "gain_trim": 230},
        [has_device_power, left_out, left_out, left_out, left_out],
        refuses=NO_SPECTRUM | {"angle array"},
        source=rcs_samples,
        rows_survive=False,
    ),
    Row("crop", {"start": 0.5, "stop": 17}, ALL_KEPT),
    Row("discard", {"intervals": (4, 5.2)}, ALL_KEPT),
    Row("fill_gaps", {"method": "linear"}, ALL_KEPT),
    Row("select_stages", {"stages": "N2"}, ALL_KEPT, refuses=NOT_A_TREE),
    Row(
        "retime",
        {"clock_map": xneuro.ClockMap([0, 20], [100, 120])},
        [kept, kept, kept, moved, kept],
        shift=100,
    ),
    Row("led_swap_filter", {}, ALL_KEPT, refuses={"array", "epochs"}, source=meanings.track),
    Row("led_speed_filter", {}, ALL_KEPT, refuses={"array", "epochs"}, source=meanings.track),
    Row(
        "process_position",
        {},
        SUMMARY,
        refuses={"array", "epochs"},
        source=meanings.track,
        check=gives_a_marked_track,
    ),
    Row("find_gaps", {}, SUMMARY, check=finds_the_gap),
    Row(
        "find_pulses",
        {"method": "threshold", "channel": "code"},
        SUMMARY,
        refuses={"angle array", "instant array", "row_number array"},
        check=finds_the_pulses,
    ),
    Row(
        "find_events",
        {},
        SUMMARY,
        refuses={"angle array", "instant array", "row_number array"},
        array_warns={"measurement": "neither codes nor two clear levels"},
        check=finds_the_events,
    ),
    Row("sleep_statistics", {}, SUMMARY, refuses=NOT_A_TREE, check=counts_the_sleep),
]

TAKE_NO_RECORDING = {"fit_clock_map"}


def test_the_table_has_every_public_operation():
    public = {name: getattr(xneuro, name) for name in xneuro.__all__}
    operations = {
        name
        for name, value in public.items()
        if inspect.isfunction(value) and value.__module__.startswith("xneuro.ops.")
    }
    assert {row.operation for row in TABLE} == operations - TAKE_NO_RECORDING


def test_the_table_has_every_role():
    constants = [value for name, value in vars(roles).items() if name.isupper() and name[0] != "_"]
    kinds = {value.kind for value in constants if isinstance(value, roles.Role)}
    kinds |= {value for value in constants if isinstance(value, str)}
    assert set(ROLES) == kinds - {roles.ROLE, roles.CODE_UNIT}
    assert all(len(row.outcomes) == len(ROLES) for row in TABLE)


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("row", TABLE, ids=lambda row: row.operation)
def test_each_role_in_each_container(row, container):
    outcomes = dict(zip(ROLES, row.outcomes, strict=True))
    if container != "array":
        run(row, container, outcomes)
        return
    for kind, outcome in outcomes.items():
        run(row, container, {kind: outcome})


def run(row, container, outcomes):
    """Call the operation once, and check the outcome for each of some roles."""
    first_kind = next(iter(outcomes))
    source = CONTAINERS[container](row.source(), first_kind)
    arguments = dict(row.arguments)
    if container == "array":
        arguments.pop("channel", None)
    operation = getattr(xneuro, row.operation)
    if {container, f"{first_kind} {container}"} & row.refuses:
        with pytest.raises((TypeError, ValueError), match=r"\w+ \w+ \w+"):
            operation(source, **arguments)
        return

    untouched = source.copy(deep=True)
    with data_warnings() as warned:
        result = operation(source, **arguments)
    warning = row.array_warns.get(first_kind) if container == "array" else row.warns
    assert len(warned) == (warning is not None)
    assert all(warning in str(message) for message in warned)
    xr.testing.assert_identical(source.copy(), untouched)
    assert f"xneuro.{row.operation}(" in history_of(result)

    if row.check:
        row.check(result, container)
    elif container == "tree":
        check_spikes(row, result)
    for kind, outcome in outcomes.items():
        for array in arrays_of(row, result, kind):
            outcome(Found(kind, array, row.shift))


def history_of(result):
    nodes = result.subtree if isinstance(result, xr.DataTree) else [result]
    return "".join(node.attrs.get("history", "") for node in nodes)


def arrays_of(row, result, kind):
    """The variable of this role in a result, and then its channel. None if it is not there."""
    if isinstance(result, xr.DataArray):
        yield result if result.name == kind else None
        return
    if isinstance(result, xr.DataTree):
        result = result.children.get("samples", result).to_dataset()
    yield result.get(kind)
    if kind in row.source().coords.get("channel", []):
        signal = result.get("signal", result.get("power"))
        is_there = signal is not None and kind in signal.channel
        yield signal.sel(channel=kind) if is_there else None


def check_spikes(row, tree):
    """Each spike still points at the sample at its own time."""
    if not isinstance(tree, xr.DataTree):
        return  # The position operations give the track alone.
    spikes = tree["spikes"]
    assert ("sample_index" in spikes.coords) == row.rows_survive
    if row.rows_survive:
        assert spikes.sizes["spike"] > 50
        times = tree["samples"].time.values[spikes.sample_index.values]
        period = 1 / tree["samples"].sampling_rate
        np.testing.assert_allclose(times, spikes.time, rtol=0, atol=period)
