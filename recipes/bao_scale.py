"""What is the BAO scale of a survey that is given in RA, Dec, redshift and FKP weights?

Log-normal mocks of a survey are turned into distances with a wrong Omega_m. The fit of each
monopole, with its Gaussian covariance, must find the dilation alpha that this error causes.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy
from nbodykit.cosmology import LinearPower, Planck15
from nbodykit.mpirng import MPIRandomState
from nbodykit.source.catalog import ArrayCatalog, LogNormalCatalog, UniformCatalog
from nbodykit.transform import CartesianToSky, SkyToCartesian
from scipy.interpolate import CubicSpline
from support.figures import figure_parser, legend_on_top, panels, say, write

from nbodykit_hermes import FilteredCorrelation

REDSHIFTS, MIDDLE = (0.4, 0.7), 0.55
DENSITY, BIAS, P_FKP = 3e-4, 2.0, 1e4  # the peak of n(z), in (h/Mpc)^3; and P in (Mpc/h)^3
# Bulk flows blur the peak by 8 Mpc/h, in these mocks as in a real survey, and their cells add 4.
DAMPING = numpy.hypot(8, 4)
EDGES = numpy.arange(48, 153, 8)
ALPHAS = numpy.linspace(0.8, 1.2, 401)


def observe(cat: Any, side: float, seed: int) -> Any:
    """A cap of the sky, as wide as the box allows, with a hole and a peaked n(z)."""
    near, far = Planck15.comoving_distance(numpy.array(REDSHIFTS))
    position = cat["Position"].compute() + numpy.array([far - side, -side / 2, -side / 2])
    distance = numpy.linalg.norm(position, axis=1, keepdims=True)
    if "VelocityOffset" in cat:
        along = (position * cat["VelocityOffset"].compute()).sum(axis=1, keepdims=True)
        position *= 1 + along / distance**2
    distance = numpy.linalg.norm(position, axis=1)
    n = DENSITY * numpy.exp(-(((2 * distance - near - far) / (far - near)) ** 2))
    seen = (distance > near) & (distance < far)
    seen &= numpy.hypot(*position.T[1:]) < distance * side / (2 * far)
    seen &= MPIRandomState(cat.comm, seed, cat.size).uniform() < n / DENSITY
    ra, dec, redshift = CartesianToSky(cat.make_column(position[seen]), Planck15).compute()
    columns = {"RA": ra, "DEC": dec, "Redshift": redshift, "Weight": 1 / (1 + P_FKP * n[seen])}
    hole = numpy.hypot(ra - 6, dec - 4) < 2
    return ArrayCatalog({name: column[~hole] for name, column in columns.items()})


def place(cat: Any, cosmo: Any) -> Any:
    cat["Position"] = SkyToCartesian(cat["RA"], cat["DEC"], cat["Redshift"], cosmo).persist()
    return cat


@cache
def damped_power() -> tuple[Any, Any]:
    k = numpy.geomspace(1e-4, 50, 1500)
    wiggly, smooth = (
        LinearPower(Planck15, MIDDLE, transfer=name)(k)
        for name in ("EisensteinHu", "NoWiggleEisensteinHu")
    )
    return k, smooth + (wiggly - smooth) * numpy.exp(-((k * DAMPING) ** 2) / 2)


def template(alpha: float) -> Any:
    """P(k) with damped wiggles, whose correlation function is xi(alpha r)."""
    k, P = damped_power()
    return CubicSpline(k * alpha, P / alpha**3)


def fit(r: Any, xi: Any, cov: Any, models: Any) -> tuple[float, float, float, Any]:
    """Fit B model(alpha) + a0 + a1 / r + a2 / r^2: alpha, its error, chi^2, and the best curve."""
    whiten, curves = numpy.linalg.inv(numpy.linalg.cholesky(cov)), []
    for model in models:
        design = numpy.column_stack([model, *(r**-n for n in (0.0, 1.0, 2.0))])
        factors = numpy.linalg.lstsq(whiten @ design, whiten @ xi, rcond=None)[0]
        if factors[0] < 0:  # a dip is no baryon peak
            design = design[:, 1:]
            factors = numpy.linalg.lstsq(whiten @ design, whiten @ xi, rcond=None)[0]
        curves.append(design @ factors)
    chi2 = (((xi - numpy.array(curves)) @ whiten.T) ** 2).sum(axis=1)
    best, within = chi2.argmin(), ALPHAS[chi2 <= chi2.min() + 1]
    return ALPHAS[best], numpy.ptp(within) / 2, chi2[best], curves[best]


def volume_distance(cosmo: Any, z: Any) -> Any:
    """D_V, up to a constant."""
    return (z * cosmo.comoving_distance(z) ** 2 / cosmo.efunc(z)) ** (1 / 3)


def main() -> None:
    parser = figure_parser(__doc__, "bao_scale.png")
    parser.add_argument("--BoxSize", type=float, default=1500, help="in Mpc/h (default 1500)")
    parser.add_argument("--Nmesh", type=int, default=160, help="of the mocks (default 160)")
    parser.add_argument("--mocks", type=int, default=12, help="their number (default 12)")
    parser.add_argument("--Omega-m", type=float, default=0.22, help="assumed (default 0.22)")
    options = parser.parse_args()
    if options.mocks < 1 or not 750 <= options.BoxSize <= 3000 or not 0.1 <= options.Omega_m <= 0.6:
        parser.error("give --mocks from 1, --BoxSize from 750 to 3000, --Omega-m from 0.1 to 0.6")
    side, assumed = options.BoxSize, Planck15.match(Omega0_m=options.Omega_m)
    power = LinearPower(Planck15, MIDDLE, transfer="EisensteinHu")
    f = float(Planck15.scale_independent_growth_rate(MIDDLE))

    randoms = place(observe(UniformCatalog(6 * DENSITY, side, seed=1), side, seed=2), assumed)
    results = []
    for seed in range(3, 3 + options.mocks):
        box = LogNormalCatalog(power, DENSITY, side, options.Nmesh, bias=BIAS, seed=seed)
        data = observe(box, side, seed=1000 + seed)

        # With real data, start here.
        survey: dict[str, Any] = {"randoms1": randoms, "periodic": False}
        results.append(
            FilteredCorrelation(place(data, assumed), edges=EDGES, poles=[0, 2], **survey)
        )

    xi, bins = results[0], len(EDGES) - 1
    assert xi.poles is not None
    r, cov = xi.poles["r"], xi.gaussian_cov(template(1), BIAS, f, table="poles")
    nodes = ALPHAS[::25]
    shifted = [xi.predict(template(alpha), BIAS, f, table="poles")["corr_0"] for alpha in nodes]
    models = CubicSpline(nodes, shifted)(ALPHAS)
    monopoles = numpy.array([each.poles["corr_0"] for each in results if each.poles is not None])
    fits = [fit(r, each, cov[:bins, :bins], models) for each in monopoles]
    of_mean = fit(r, monopoles.mean(axis=0), cov[:bins, :bins] / len(results), models)
    truth = float(volume_distance(Planck15, MIDDLE) / volume_distance(assumed, MIDDLE))

    say(f"{xi.attrs['N']} galaxies in the first mock; {bins - 5} degrees of freedom")
    say(f"{'mock':>6}{'alpha':>9}{'error':>9}{'chi2':>9}")
    for name, (alpha, error, chi2, _) in [*enumerate(fits, 1), ("mean", of_mean)]:
        say(f"{name:>6}{alpha:9.3f}{error:9.3f}{chi2:9.1f}")
    say(f"The true alpha is {truth:.3f}")

    figure, ((poles, peak, scatter),) = panels(1, 3)
    kaiser = xi.predict(template(truth), BIAS, f, table="poles")
    xi.plot(poles, {"Kaiser": kaiser}, table="poles", cov=cov)
    poles.set_title("One mock, with Gaussian errors")
    legend_on_top(poles, columns=3)
    errors = numpy.sqrt(cov.diagonal()[:bins] / len(results))
    peak.errorbar(r, r**2 * monopoles.mean(axis=0), r**2 * errors, fmt="o", label="mocks")
    peak.plot(r, r**2 * of_mean[3], label=rf"$\alpha$ = {of_mean[0]:.3f} $\pm$ {of_mean[1]:.3f}")
    peak.set(xlabel=poles.get_xlabel(), ylabel=poles.get_ylabel(), title="The mean monopole")
    alphas, errors = numpy.transpose([each[:2] for each in fits])
    scatter.errorbar(range(1, len(fits) + 1), alphas, errors, fmt="o")
    scatter.axhline(truth, color="C1", label="true")
    scatter.axhline(1, color="0.6", linestyle="--", label="no dilation")
    scatter.set(
        xlabel="mock", ylabel=r"$\alpha$", title=rf"$\Omega_m$ = {options.Omega_m:g} assumed"
    )
    for ax in (peak, scatter):
        ax.legend()
    write(figure, options.output)


if __name__ == "__main__":
    main()
