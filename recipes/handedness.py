"""Does a catalog tell left from right? A planted handedness, and a control without one."""

from __future__ import annotations

from typing import Any

import numpy
from nbodykit.cosmology import LinearPower, Planck15
from nbodykit.source.catalog import ArrayCatalog, LogNormalCatalog
from scipy import stats
from scipy.spatial.transform import Rotation
from support.figures import figure_parser, panels, say, write
from support.lognormal import BIAS, DENSITY

from nbodykit_hermes import Ensemble, Multipole4PCF

EDGES = [4, 6, 8, 10, 12]  # in Mpc/h
POLES = [(1, 1, 1), (1, 2, 2), (2, 1, 2), (2, 2, 1)]  # those with an odd sum, up to degree 2
ARMS = numpy.diag([5.0, 7.0, 9.0])  # in order of length, they are a right-handed set of axes


def mock(power: Any, options: Any, seed: int, right_handed: float) -> Any:
    """Log-normal halos, some of which get three companions at the ends of turned `ARMS`.

    A share `right_handed` of these tetrahedra keep their hand, and the others are mirrored.
    """
    halos = LogNormalCatalog(power, DENSITY, options.BoxSize, options.Nmesh, bias=BIAS, seed=seed)
    position, random = (
        halos["Position"].compute(),
        numpy.random.default_rng([seed, halos.comm.rank]),
    )
    hosts = position[random.random(len(position)) < options.share]
    hands = numpy.where(random.random((len(hosts), 1, 1)) < right_handed, 1, -1)
    turns = Rotation.from_quat(random.normal(size=(len(hosts), 4))).as_matrix()
    companions = (hosts[:, None] + hands * ARMS @ turns).reshape(-1, 3) % options.BoxSize
    return ArrayCatalog({"Position": numpy.vstack([position, companions])}, BoxSize=options.BoxSize)


def significance(zeta: Any, null: Ensemble) -> tuple[float, float]:
    """The chi-square of some odd poles about zero, and its significance in sigma.

    With a covariance from n mocks, the chi-square of p Gaussian values follows Hotelling's
    distribution.
    """
    n, p = len(null), zeta.size
    chi2 = zeta.ravel() @ numpy.linalg.solve(null.cov(), zeta.ravel())
    chance = stats.f.sf(chi2 * (n - p) / (p * (n - 1)), p, n - p)
    return chi2, stats.norm.isf(chance / 2)


def largest_by_chance(null: Ensemble) -> float:
    """The highest significance among the null mocks, which shows if the values are Gaussian."""
    mocks: tuple[Any, ...] = null.results
    others = (Ensemble(mocks[:n] + mocks[n + 1 :]) for n in range(len(mocks)))
    return max(
        significance(x.poles["zeta"], rest)[1] for x, rest in zip(mocks, others, strict=True)
    )


def main() -> None:
    parser = figure_parser(__doc__, "handedness.png")
    parser.add_argument("--BoxSize", type=float, default=600, help="in Mpc/h (default 600)")
    parser.add_argument("--Nmesh", type=int, default=64, help="of the mocks (default 64)")
    parser.add_argument("--realizations", type=int, default=60, help="of the null (default 60)")
    parser.add_argument("--share", type=float, default=0.03, help="of hosts (default 0.03)")
    options = parser.parse_args()
    values = len(POLES) * (len(EDGES) - 1) * (len(EDGES) - 2) * (len(EDGES) - 3) // 6
    if options.realizations < values + 2:
        parser.error(f"the covariance of {values} values needs {values + 2} --realizations or more")
    power = LinearPower(Planck15, 1, transfer="EisensteinHu")

    def measure(seed: int, right_handed: float) -> Multipole4PCF:
        return Multipole4PCF(mock(power, options, seed, right_handed), EDGES, poles=POLES)

    # The null and the control have as many tetrahedra as the planted mock, but of both hands.
    null = Ensemble(measure(seed, 0.5) for seed in range(3, 3 + options.realizations))
    results = {"planted": measure(1, 1.0), "control": measure(2, 0.5)}

    figure, ((left, right),) = panels(1, 2)
    say(f"{values} odd multipoles, with the covariance of {len(null)} mocks")
    say(f"{'':8}{'chi2':>10}{'sigma':>10}")
    for name, result in results.items():
        chi2, sigma = significance(result.poles["zeta"], null)
        say(f"{name:8}{chi2:10.1f}{sigma:10.1f}")
        result.plot(left, pole=POLES[0], label=name, markersize=6)
        pulls = result.poles["zeta"] / null.std["zeta"]
        right.plot(pulls.T.ravel(), "o", label=rf"{name}: {sigma:.1f}$\sigma$")
    say(f"The null mocks, each against the others, reach {largest_by_chance(null):.1f} sigma")
    null.plot(left, pole=POLES[0], label="mocks of both hands", color="0.5", zorder=0)
    right.axhspan(-1, 1, color="0.9", zorder=0)
    middles = (numpy.arange(len(POLES)) + 0.5) * values / len(POLES) - 0.5
    right.set_xticks(middles, ["".join(map(str, pole)) for pole in POLES])
    right.set(xlabel="pole, in each triple of bins", ylabel=r"Im $\zeta$ over its scatter")
    right.legend()
    write(figure, options.output)


if __name__ == "__main__":
    main()
