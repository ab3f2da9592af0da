"""Each waveform is read on its own times. The slots are 1 wide, from 0 to 4."""

import json

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

import jaxflow as jf

pytestmark = pytest.mark.quick

# A triangle that peaks at t = 1, its mirror image, and their means over the slots.
EARLY, LATE, PEAK = [0, 1, 4], [0, 3, 4], [0, 6, 0]
MEANS = np.array([3, 5, 3, 1])
WAVES = {"a": {"times": LATE, "values": PEAK}, "b": {"times": EARLY, "values": PEAK}}


@pytest.mark.parametrize(
    ("entries", "options"),
    [
        (WAVES, {"entry": "b.values"}),
        (WAVES, {"entry": "b"}),
        (WAVES, {"columns": "b.values"}),
        ({"task": WAVES, "t": LATE}, {"entry": "task.b"}),
        ({"a": WAVES["a"], "t": EARLY, "x": PEAK}, {}),
        ({"a": {"t": LATE, "y": PEAK}, "b": {"t": EARLY, "x": PEAK}}, {}),
        ({"t": EARLY, "u1": PEAK, "T1": [50, 60]}, {}),
        ({"grid": {"t": EARLY}, "pulse": {"x": PEAK}}, {}),
        ({"pulse1": PEAK, "time_grid1": EARLY}, {}),
        ({"pulse1": PEAK, "time_grid1": LATE, "pulse2": PEAK, "time_grid2": EARLY},
         {"entry": "pulse2"}),
        ({"A": PEAK, "time_grid_for_A": LATE, "x": PEAK, "time_grid_for_x": EARLY}, {}),
        ({"y": PEAK, "y_times": LATE, "x": PEAK, "x_times": EARLY}, {}),
        ({"x": PEAK, "t_x_us": [0, 0.001, 0.004]}, {"time_unit": "ns"}),
        ({"times": [EARLY, EARLY], "values": [PEAK, LATE]}, {"columns": "values[0]"}),
    ],
)  # fmt: skip
def test_entries_take_their_own_times(read_noticed, entries, options):
    assert_allclose(read_noticed(json.dumps(entries), **options)[0], [MEANS])
    scipy.io.savemat("a.mat", entries)
    assert_allclose(read_noticed(None, name="a.mat", **options)[0], [MEANS])


def test_each_group_has_its_own_step(read_noticed):
    text = json.dumps({"a": {"dt": 1, "u": [1, 2]}, "b": {"dt": 2, "u": [1, 3]}})
    assert_allclose(read_noticed(text, entry="b")[0], [[1, 1, 3, 3]])


def test_pulses_with_equal_times_are_read_together(read_noticed):
    np.savez("a.npz", pulse1=PEAK, time_grid1=EARLY, pulse2=[0, 12, 0], time_grid2=EARLY)
    pulse, notices = read_noticed(None, ["pulse2", "pulse1"], name="a.npz")
    assert_allclose(pulse, [2 * MEANS, MEANS])
    assert "not read" not in notices


def test_times_of_another_waveform_are_not_borrowed(read_noticed):
    text = json.dumps({"a": {"t": [0, 1, 1.5, 4], "u": [0] * 4}, "b": {"u": [4, 3, 2, 1]}})
    pulse, notices = read_noticed(text, entry="b")
    assert_allclose(pulse, [[4, 3, 2, 1]])
    assert "'a.t'" in notices


@pytest.mark.parametrize(
    ("text", "names", "message"),
    [
        (json.dumps(WAVES), "x", "different times.*'a.values', 'b.values'"),
        (json.dumps({"x": PEAK, "t_x": EARLY, "y": PEAK, "t_y": LATE}), "xy", "different times"),
        (json.dumps(list(WAVES.values())), "xy", "other times for each waveform"),
        ("t1,x,t2,y\n0,0,0,0\n3,6,1,6\n4,0,4,0\n", "xy", "different times, in columns 1, 3"),
    ],
)
def test_waveforms_with_different_times_are_not_mixed(read_noticed, text, names, message):
    with pytest.raises(jf.InputError, match=message):
        read_noticed(text, names)


@pytest.mark.parametrize("header", ["t,y,t,x", "t1,y,t2,x", "time,y,time.1,x", "t_y,y,t_x,x"])
def test_a_column_takes_the_times_before_it(read_noticed, header):
    assert_allclose(read_noticed(f"{header}\n0,0,0,0\n3,6,1,6\n4,0,4,0\n")[0], [MEANS])


@pytest.mark.parametrize(
    "text",
    [
        "CH1V,t0 =0.000000e+00, tInc = 2.000000e-09,\n0.0e+00,,\n4.0e-03,,\n0.0e+00,,\n",
        "CH2(V),CH1(V),t0 = 0s, tInc = 2e-09\n1.0,0.0\n1.0,0.004\n1.0,0.0\n",
        "CH1V;t0 = 0,0; tInc = 2,0e-09\n0,0;;\n0,004;;\n0,0;;\n",
        "Record Length,Analog:3\nVertical Units,CH1:V,CH2:A\nHorizontal Units,us\nSource,CH1,CH2\n"
        "Second,Value,Value\n0.0,0.0,1\n2e-9,0.004,1\n4e-9,0.0,1\n",
        "ch1v,t0 = 0, tinc = 2e-09\n0.0\n0.004\n0.0\n",
        "Vertical Units,CH3:V\nSource,CH1\nSecond,Value\n0.0,0.0\n2e-9,0.004\n4e-9,0.0\n",
        "Source,CH1\nSecond,Volt\n0.0,0.0\n2e-9,0.004\n4e-9,0.0\n",
        "Record Length,3,,Source,CH1\nSample Interval,2e-9,,Second,Volt\n"
        "Vertical Unit,V,,0.0,0.0\n,,,2e-9,0.004\n,,,4e-9,0.0\n",
    ],
)
def test_oscilloscopes(read_noticed, text):
    pulse, _ = read_noticed(text, ["CH1"], time_unit="ns", units=["mV"])
    assert_allclose(pulse, [[1, 3, 3, 1]])


def test_siglent_without_its_settings_is_in_seconds(read_noticed):
    pulse, _ = read_noticed("Second,Value\n0.0,0\n2e-9,4\n4e-9,0\n", time_unit="ns")
    assert_allclose(pulse, [[1, 3, 3, 1]])
