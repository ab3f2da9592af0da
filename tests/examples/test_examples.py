"""Each example is solved with no options, and replayed from pulse.csv on a model written here."""

import tomllib
from functools import reduce

import numpy as np
import pytest
from scipy import constants, special
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar

import jaxflow as jf
from jaxflow import examples
from jaxflow.files.problems.loading import read_problem_file
from tests import replay
from tests.noise import reference as noise
from tests.reference import propagator, read_csv
from tests.stepped import reference as packets

X, Y = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]])
WAVENUMBER = 100 / constants.value("hartree-inverse meter relationship")
DIPOLE = 2**0.5 * 7.61e-21 / constants.c / constants.value("atomic unit of electric dipole mom.")
FEMTOSECOND = 1e-15 / constants.value("atomic unit of time")


@pytest.fixture
def solved(tmp_path):
    def solve(name):
        problem, options = read_problem_file(name)
        solution = jf.solve(problem, out=tmp_path, **options)
        assert solution.success, solution.message
        return solution, *read_csv(tmp_path / "pulse.csv")

    return solve


@pytest.mark.parametrize(
    ("name", "objective"),
    [
        ("bell", 0.7223481782),
        ("bell-100", 0.4097690312),
        ("bell-400", 0.9187120830),
        ("bell-units", 0.7223481782),
    ],
)
def test_the_bell_guess_has_the_reference_value(name, objective):
    evaluation = jf.load_problem(name).evaluate()
    assert evaluation.objective == pytest.approx(objective, abs=1e-10)
    assert [c.name for c in evaluation.constraints] == ["area(E)", "fluence(E)", "carrier_area(E)"]
    assert evaluation.constraints[2].value == pytest.approx(1.570697, abs=2e-6)
    assert f"{objective:.10f}" in examples.text(name)


def test_the_bell_guess_is_sampled_anew_on_another_grid():
    problem = jf.load_problem("bell")
    finer = problem.replace(grid=problem.grid.refined(2))
    np.testing.assert_allclose(finer.guess[:, ::2], problem.guess, atol=1e-16)
    assert np.abs(np.diff(finer.envelope[0, 100:200])).min() > 0


@pytest.mark.parametrize(
    ("name", "tau", "gap"),
    [
        ("bell", 250, 1e-10),
        ("bell-400", 400, 1e-10),
        ("bell-100", 100, 1e-3),
        ("bell-units", 250, 1e-10),
    ],
)
@pytest.mark.optimised
def test_bell(solved, name, tau, gap):
    solution, widths, pulse = solved(name)
    if name == "bell-units":
        assert solution.units == jf.Units("fs", ("MV/cm",))
        widths = widths * FEMTOSECOND
        pulse = pulse * 1e8 / constants.value("atomic unit of electric field")
    drift = WAVENUMBER * np.diag([-12578.95 / 2, 12.35, 12578.95 / 2])
    dipole = DIPOLE * (np.eye(3, k=1) + np.eye(3, k=-1))
    assert 1 - abs(propagator(drift, [-dipole], pulse, widths)[1, 0]) ** 2 < gap
    assert tau == 100 or solution.steps <= 10

    tau, times = tau * FEMTOSECOND, np.linspace(-4, 4, 4000) * tau * FEMTOSECOND
    carrier = np.cos((drift[1, 1] - drift[0, 0]) * times)
    guess = np.sqrt(np.pi / 2) / (DIPOLE * tau) * np.exp(-((times / tau) ** 2) / 2) * carrier
    assert abs(widths @ pulse[0]) < 1e-11 * (widths @ abs(pulse[0]))
    assert widths @ pulse[0] ** 2 == pytest.approx(widths @ guess**2, rel=1e-10, abs=0)
    assert (widths * carrier) @ pulse[0] == pytest.approx((widths * carrier) @ guess, rel=1e-9)


@pytest.mark.optimised
def test_bell_smooth(solved):
    solution, _, pulse = solved("bell-smooth")
    drift = WAVENUMBER * np.diag([-12578.95 / 2, 12.35, 12578.95 / 2])
    dipole = DIPOLE * (np.eye(3, k=1) + np.eye(3, k=-1))
    times = np.linspace(-4, 4, 4000) * 250 * FEMTOSECOND
    field = CubicSpline(times, pulse[0])
    final = replay.kets(lambda t: drift - field(t) * dipole, [1, 0, 0], times)[-1]
    assert 1 - abs(final[1]) ** 2 < 1e-9
    assert abs(field.integrate(*times[[0, -1]])) < 1e-11 * np.trapezoid(abs(pulse[0]), times)
    assert solution.steps <= 10


@pytest.mark.optimised
@pytest.mark.thorough
def test_coupler_cz(solved):
    _, _, (flux,) = solved("coupler-cz")
    lower = np.diag(np.sqrt([1, 2]), 1)
    q1, q2, c = (reduce(np.kron, [np.eye(3**k), lower, np.eye(3 ** (2 - k))]) for k in range(3))
    modes = [(q1, 0.22, -0.22), (q2, 0, -0.21), (c, 1.1, -0.12)]
    drift = sum(f * a.T @ a + alpha / 2 * a.T @ a.T @ a @ a for a, f, alpha in modes)
    coupling = 0.07 * (q1 + q2).T @ c + 0.005 * q1.T @ q2
    table = tomllib.loads(examples.text("coupler-cz"))["controls"][0]["response"]
    edges = np.arange(85) / 2.4
    steps = np.diff(np.r_[0, flux, 0])

    def gigahertz(flux):
        return 6 * (1 - (1 - 0.2**2) * np.sin(np.pi * (0.2 + flux)) ** 2) ** 0.25

    def hamiltonian(t):
        arriving = np.interp(t - edges, table["times"], table["values"]) @ steps
        shift = (gigahertz(arriving) - gigahertz(0)) * c.T @ c
        return 2 * np.pi * (drift + coupling + coupling.T + shift)

    levels = [0, 3, 9, 12]
    breaks = replay.breaks_of(np.add.outer(edges, table["times"]), 37.5)
    diagonal = replay.kets(hamiltonian, np.eye(27)[:, levels], breaks)[-1, levels].diagonal()
    conditional = np.angle(-diagonal[0] * diagonal[3] / (diagonal[1] * diagonal[2]))
    assert 1 - (abs(diagonal).mean() * np.cos(conditional / 4)) ** 2 < 1e-9


def test_two_level(solved):
    _, widths, pulse = solved("two-level")
    assert 1 - abs(propagator(np.diag([-0.5, 0.5]), [X], pulse, widths)[1, 0]) ** 2 < 1e-10
    assert [widths @ pulse[0], widths @ pulse[0] ** 2] == pytest.approx([0, 2.5], abs=1e-12)


def test_transmon_x(solved):
    solution, widths, pulse = solved("transmon-x")
    a = np.diag(np.sqrt([1, 2]), 1)
    total = propagator(np.diag([0, 0, -1.9]), [(a + a.T) / 2, 0.5j * (a.T - a)], pulse, widths)
    assert 1 - abs(np.trace(X @ total[:2, :2])) ** 2 / 4 < 1e-10
    assert abs(pulse).max() <= 0.4 and widths @ pulse[0] ** 2 <= 1.1
    assert abs(widths @ pulse[1]) < 1e-12
    assert solution.history.objective[0] == pytest.approx(0.9769884725, abs=1e-10)


def test_transmon_x_limited(solved):
    _, widths, pulse = solved("transmon-x-limited")
    a = np.diag(np.sqrt([1, 2]), 1)
    controls = [(a + a.T) / 2, 0.5j * (a.T - a)]
    total = propagator(np.diag([0, 0, -300]), controls, pulse, 2e-3 * np.pi * widths)
    assert 1 - abs(np.trace(X @ total[:2, :2])) ** 2 / 4 < 1e-10
    assert np.hypot(*pulse).max() <= 55 + 1e-10 and abs(np.diff(pulse)).max() <= 8 + 1e-10
    assert not pulse[:, [0, -1]].any()


def test_transmon_drag(solved):
    solution, widths, pulse = solved("transmon-drag")
    a = np.diag(np.sqrt([1, 2]), 1)
    controls = [(a + a.T) / 2, 0.5j * (a.T - a)]
    total = propagator(np.diag([0, 0, -300]), controls, pulse, 2e-3 * np.pi * widths)
    assert 1 - abs(np.trace(X @ total[:2, :2])) ** 2 / 4 == pytest.approx(1.42e-5, rel=0.01)
    assert np.hypot(*pulse).max() == pytest.approx(55, rel=1e-10)

    def lifted(t):
        gaussian, edge = (np.exp(-((x / found["sigma"]) ** 2) / 2) for x in (t - 8, 8))
        return found["height"] * (gaussian - edge) / (1 - edge)

    found, times = solution.variables, widths.cumsum() - widths / 2
    slopes = lifted(times + 1e-20j).imag / 1e-20
    np.testing.assert_allclose(pulse, [lifted(times), found["beta"] * slopes], atol=1e-11)
    assert found["beta"] == pytest.approx(1 / (2 * 2 * np.pi * 0.3), rel=0.02)  # 1/2|α|


def rubidium_populations(phases, edges, window):
    """In the laboratory frame, from a real field behind pixels with these edges, in THz."""
    step = 0.1
    times = np.arange(-window / 2, window / 2, step) + step / 2
    field = 3e8 * np.exp(-((times / 42.5) ** 2) / 2) * np.cos(2e-3 * np.pi * 380.669 * times)
    frequencies = np.fft.rfftfreq(len(times), 1e-3 * step)
    mask = np.exp(1j * np.pad(phases, 1))[np.searchsorted(edges, frequencies)]
    field = np.fft.irfft(np.fft.rfft(field) * mask, len(times))
    # Each step is the atom's own evolution and a kick, which couples it to one bright state.
    dipoles = np.array([0, 2.537e-29, 3.584e-29]) / 3**0.5
    bright, ground = dipoles / np.linalg.norm(dipoles), np.array([1, 0, 0])
    coupling = np.outer(bright, ground) + np.outer(ground, bright)
    angles = (field * np.linalg.norm(dipoles) / constants.hbar * step * 1e-15)[:, None, None]
    kicks = np.eye(3) + 1j * np.sin(angles) * coupling + (np.cos(angles) - 1) * coupling @ coupling
    cycles = step * 1e-6 * constants.c / np.array([np.inf, 794.979, 780.241])
    return abs(reduce(lambda ket, u: u @ ket, kicks * np.exp(-2j * np.pi * cycles), ground)) ** 2


def test_rubidium(solved, tmp_path):
    solution, widths, pulse = solved("rubidium")
    dipoles = np.outer([0, 4.39, 6.2], [1, 0, 0]) * 1e-28 / constants.c / constants.hbar
    controls = [-(dipoles + dipoles.T) / 2, -0.5j * (dipoles - dipoles.T)]
    drift = 2e-3 * np.pi * np.diag([0, -3.5615, 3.5615])
    assert 1 - abs(propagator(drift, controls, pulse, widths)[2, 0]) ** 2 < 1e-10

    solution.export(tmp_path / "mask.csv", format="mask")
    frequencies, _, phases = np.loadtxt(tmp_path / "mask.csv", delimiter=",").T
    half = np.diff(frequencies).mean() / 2
    edges = np.append(frequencies - half, frequencies[-1] + half)
    unshaped = rubidium_populations(0 * phases, edges, 1000)
    assert unshaped[1:] == pytest.approx([0.72, 0.13], abs=0.005)
    shaped = rubidium_populations(phases, edges, 32_000)  # Twice the window.
    assert shaped[2] > 0.999 and shaped[1] < 0.0005


def cz_error(widths, phases):
    """1 − |tr V†U|²/16 from the two blocks, at the best single-qubit phase."""
    drive = [np.cos(phases), np.sin(phases)]
    one, two = (
        propagator(np.zeros((2, 2)), np.sqrt(k) / 2 * np.array([X, -Y]), drive, widths)[0, 0]
        for k in (1, 2)
    )

    def error(shift):
        turn = np.exp(1j * (shift - np.angle(one)))
        return 1 - abs(1 + 2 * one * turn - two * turn**2) ** 2 / 16

    return minimize_scalar(error, (-0.1, 0.1)).fun


@pytest.mark.optimised
def test_rydberg_cz_has_its_edge_at_7_61(solved, tmp_path):
    solution, widths, pulse = solved("rydberg-cz")
    assert cz_error(widths, pulse[0]) < 1e-10
    errors = []
    for run in jf.sweep(solution.problem, duration=[7.4, 7.6, 7.62]):
        run.save(tmp_path, force=True)
        widths, pulse = read_csv(tmp_path / "pulse.csv")
        errors.append(cz_error(widths, pulse[0]))
        assert errors[-1] == pytest.approx(1 - run.objective, abs=1e-11)
    assert errors == pytest.approx([2.4e-3, 8e-6, 0], rel=0.03, abs=1e-10)


def test_orientation(solved):
    _, widths, pulse = solved("orientation")
    j = np.arange(5)
    cosine = np.diag(((j + 1) / np.sqrt((2 * j + 1) * (2 * j + 3)))[:-1], 1)
    cosine += cosine.T
    state = propagator(np.diag(j * (j + 1)), [-cosine], pulse, widths)[:, 0]
    assert (state.conj() @ cosine @ state).real == pytest.approx(0.9061798459, abs=1e-9)
    assert [widths.sum(), widths @ pulse[0]] == pytest.approx([3 * np.pi, 0], abs=1e-12)


def test_robust_gate(solved):
    _, widths, pulse = solved("robust-gate")
    totals = [
        propagator(np.zeros((2, 2)), [X / 2, Y / 2], scale * pulse, widths)
        for scale in np.linspace(0.9, 1.1, 9)
    ]
    errors = np.array([1 - abs(np.trace(X @ total)) ** 2 / 4 for total in totals])
    assert errors[::4].max() < 1e-10 and errors.max() < 1e-4
    assert (pulse**2 @ widths).sum() == pytest.approx(25, rel=1e-12)


@pytest.mark.filterwarnings("ignore:matplotlib not found")
def test_decay(solved):
    qutip = pytest.importorskip("qutip")
    solution, widths, pulse = solved("decay")
    # Nothing returns from the last level, so the decay is a loss from the other three.
    links = [np.diag(link, 1) + np.diag(link, -1) for link in ([0.5, 0], [0, 0.5])]
    replayed = abs(propagator(np.diag([0, -0.25j, 0]), links, pulse, widths)[2, 0]) ** 2
    assert replayed == pytest.approx(solution.objective, abs=1e-11)
    assert f"J = {replayed:.6f}" in examples.text("decay")
    assert (pulse**2 @ widths).sum() == pytest.approx(30, rel=1e-12)

    jump = 0.5**0.5 * qutip.projection(4, 3, 1)
    options = {"atol": 1e-12, "rtol": 1e-10, "nsteps": 10**6}
    result = qutip.mesolve(
        solution.to_qutip(), qutip.basis(4, 0), solution.grid.edges, [jump], options=options
    )
    assert result.states[-1].full()[2, 2].real == pytest.approx(solution.objective, abs=1e-6)


def test_cnot(solved):
    _, widths, pulse = solved("cnot")
    a = np.diag(np.sqrt([1, 2]), 1)
    a, b = np.kron(a, np.eye(3)), np.kron(np.eye(3), a)
    drift = 100 * b.T @ b - 150 * (a.T @ a.T @ a @ a + b.T @ b.T @ b @ b) + 10 * (a.T @ b + b.T @ a)
    drives = [h / 2 for c in (a, b) for h in (c + c.T, 1j * (c.T - c))]
    whole = propagator(drift, drives, pulse, 2e-3 * np.pi * widths)
    assert abs(whole[[0, 1, 3, 4], [0, 1, 4, 3]].sum() / 4) ** 2 > 1 - 1e-10


@pytest.mark.optimised
def test_cavity(solved):
    _, widths, pulse = solved("cavity")
    n = np.arange(30)
    a, drift = np.diag(n[1:] ** 0.5, 1), -2.2 * np.outer([0, 1], n) - 0.00185 * n * (n - 1)
    controls = [np.kron(h, np.eye(30)) / 2 for h in (X, Y)]
    controls += [np.kron(np.eye(2), h) / 2 for h in (a + a.T, 1j * (a.T - a))]
    state = propagator(np.diag(drift.ravel()), controls, pulse, 2 * np.pi * widths)[:30, 0]
    cat = (n % 2 == 0) * 2.0**n / np.sqrt(special.factorial(n) * np.cosh(4))
    assert 1 - abs(cat @ state) ** 2 < 1e-6 and abs(pulse).max() <= 8


@pytest.mark.optimised
def test_broadband(solved):
    solution, widths, pulse = solved("broadband")
    inverted = [
        abs(propagator(np.diag([f, -f]), [X, Y], scale * pulse, np.pi * widths)[1, 0]) ** 2
        for f in np.linspace(-20, 20, 41)
        for scale in np.linspace(0.9, 1.1, 5)
    ]
    assert np.mean(inverted) == pytest.approx(solution.objective, abs=1e-11)
    assert solution.objective >= 0.998 and abs(pulse).max() <= 10


@pytest.mark.optimised
def test_atom_chain(solved):
    solution, widths, pulse = solved("atom-chain")
    up = np.unpackbits(np.arange(256, dtype="u1")[:, None], axis=1).astype(float)
    near, far = ((up[:, k:] * up[:, :-k]).sum(1) for k in (1, 2))
    drift = np.diag(24 * near + 0.375 * far - 4.5 * (up[:, 0] + up[:, -1]))
    drive = sum(reduce(np.kron, [np.eye(2**k), X / 2, np.eye(2 ** (7 - k))]) for k in range(8))
    state = propagator(drift, [drive, -np.diag(up.sum(1))], pulse, 2 * np.pi * widths)[:, 0]
    replayed = abs(state[0b01010101] + state[0b10101010]) ** 2 / 2
    assert replayed == pytest.approx(solution.objective, abs=1e-11) and replayed > 0.95


@pytest.mark.parametrize("name", examples.NAMES)
def test_examples_print_in_any_locale_and_tune_no_solver(name):
    assert examples.text(name).isascii()
    assert tomllib.loads(examples.text(name)).get("solver", {}).keys() <= {"target"}


@pytest.mark.optimised
@pytest.mark.thorough
def test_flux_noise(solved):
    _, widths, pulse = solved("flux-noise")
    lower = np.diag(np.sqrt([1, 2, 3]), 1)
    quadratures = [(lower + lower.T) / 2, 0.5j * (lower.T - lower)]
    drift = -2 * np.pi * 0.11 * lower.T @ lower.T @ lower @ lower
    driven = np.tensordot(2e-3 * np.pi * pulse.T, quadratures, 1)
    hertz = np.geomspace(1, 1e9, 4000)

    def filtered(couplings):
        return noise.filter_function(drift + driven, couplings, widths[0], 2, 2e-9 * np.pi * hertz)

    flux = 1e-10 / hertz * filtered([2 * np.pi * 10 * lower.T @ lower] * len(widths))
    amplifier = 2e-14 * (hertz < 5e8) * filtered(driven)
    gate = noise.propagators(drift + driven, widths[0])[:2, :2]
    assert 1 - abs(np.trace(X @ gate) / 2) ** 2 + np.trapezoid(flux + amplifier, hertz) < 1.001e-4


@pytest.mark.optimised
@pytest.mark.thorough
def test_molmer_sorensen(solved):
    """With twice the levels."""
    _, widths, pulse = solved("molmer-sorensen")
    lower = np.diag(np.sqrt(np.arange(1, 24)), 1)
    spins = np.kron(X, np.eye(2)) + np.kron(np.eye(2), X)
    force = np.kron(spins, lower + lower.T) * 1e-3 * np.pi
    target = (np.eye(4) - 1j * np.kron(X, X)) / np.sqrt(2)
    populations = (1 / 6) ** np.arange(24) / 1.2
    gaps = []
    for kilohertz in (-10.02, -9.98):
        drift = 2e-3 * np.pi * kilohertz * np.kron(np.eye(4), lower.T @ lower)
        whole = propagator(drift, [force], pulse, widths).reshape(4, 24, 4, 24)
        amplitudes = np.einsum("ab,akbm->km", target.conj(), whole) / 4
        gaps.append(1 - (abs(amplitudes) ** 2).sum(0) @ populations)
    assert np.mean(gaps) < 1e-5


@pytest.mark.optimised
@pytest.mark.thorough
def test_warm_orientation(solved):
    """With all the thermal levels up to j = 4, and more above."""
    solution, widths, pulse = solved("warm-orientation")
    total = weights = 0
    for m in range(-4, 5):
        j = np.arange(abs(m), 18)
        cos = np.diag(np.sqrt((j[1:] ** 2 - m**2) / (4 * j[1:] ** 2 - 1)), 1)
        whole = propagator(np.diag(j * (j + 1)), [-cos - cos.T], pulse, widths)
        boltzmann = np.exp(-j * (j + 1) / 1.5)
        total += (whole.conj().T @ (cos + cos.T) @ whole).diagonal().real @ boltzmann
        weights += boltzmann.sum()
    assert solution.objective > 0.85
    assert total / weights == pytest.approx(solution.objective, abs=3e-3)


def eigenstates(x, mass, potential):
    return np.linalg.eigh(packets.kinetic_matrix(x, mass) + np.diag(potential))[1].T


@pytest.mark.optimised
@pytest.mark.thorough
def test_morse(solved):
    """In a wider box with more points."""
    solution, widths, pulse = solved("morse")
    x = np.linspace(0.9, 4.5, 80, endpoint=False)
    well = 0.1994 * np.expm1(-(x - 1.821) / 0.841) ** 2
    levels = eigenstates(x, 1728.5, well)
    drift = packets.kinetic_matrix(x, 1728.5) + np.diag(well)
    whole = propagator(drift, [np.diag(-3.088 * x * np.exp(-x / 0.6))], pulse, widths)
    assert abs(levels[3] @ whole @ levels[0]) ** 2 == pytest.approx(solution.objective, abs=1e-5)
    assert solution.objective > 0.999
    assert pulse @ widths == pytest.approx(0, abs=1e-10)
    assert pulse**2 @ widths == pytest.approx(0.05**2 * 12000 * 3 / 16)


@pytest.mark.optimised
@pytest.mark.thorough
def test_tweezer(solved):
    _, _, (position,) = solved("tweezer")
    x = np.linspace(-1, 3, 128, endpoint=False)
    mass = 86.909 * constants.atomic_mass / constants.hbar * 1e-6
    times = np.linspace(0, 180, 37)

    def well(center):
        return -1e-11 * constants.k / constants.hbar * np.exp(-2 * (x - center) ** 2)

    start, target = (eigenstates(x, mass, well(center))[0] for center in (0, 2))
    path = packets.packet_path(
        x, lambda _, t: well(np.interp(t, times, position)), start, times, mass
    )
    assert abs(target @ path[-1]) ** 2 > 0.9999
    assert abs(np.diff(position)).max() <= 0.015 * 5 * (1 + 1e-12)


@pytest.mark.optimised
@pytest.mark.thorough
def test_condensate(solved):
    solution, _, (shift,) = solved("condensate")
    x = np.linspace(-6, 6, 48, endpoint=False)
    transfer = solution.problem.objective

    def trap(slot, _):
        return (x - shift[slot]) ** 2 / 2 + 0.1 * (x - shift[slot]) ** 4

    path = packets.packet_path(x, trap, transfer.initial, solution.grid.edges, nonlinearity=1.5)
    assert abs(transfer.target @ path[-1]) ** 2 == pytest.approx(solution.objective, abs=1e-7)
    assert solution.objective > 0.999
