"""What b1 and b2 does Q of the halos give, and does that b1 agree with the one from xi?"""

from __future__ import annotations

from typing import Any

import numpy
from support.figures import panels, say, write
from support.suite import QUIJOTE, Suite
from support.triangles import SIDES, measure, parse_triangle_flags

from nbodykit_hermes import Ensemble, FilteredCorrelation, TopHat, fit_bias, linear_bias


def fit_tidal(Q_h: Ensemble, Q_m: Ensemble, b1: float, power: Any) -> tuple[Any, Any, Any, float]:
    """Fit b2 and bs2 in Q_h = Q_m / b1 + (b2 Q_2 + bs2 Q_s) / b1^2 to each box, with b1 held.

    Returns their means, the errors of those, the model, and the share of the variation of Q_m that
    Q_2 and Q_s cannot mimic. A fit of all three parameters has only that share to find b1 from.
    """
    model = Q_h.predict(power)
    terms = numpy.transpose([Q_h.predict(power, **{b: 1})["Q"] - model["Q"] for b in ("b2", "bs2")])
    solve = numpy.linalg.pinv(terms)
    left = (model["Q"] - terms @ solve @ model["Q"]).std() / model["Q"].std()
    # The halos and the matter of one box share their cosmic variance, which then cancels.
    matter = Q_m.samples() if len(Q_m) == len(Q_h) else Q_m.mean["Q"]
    fits = b1**2 * (Q_h.samples() - matter / b1) @ solve.T
    model["Q"] = Q_m.mean["Q"] / b1 + terms @ fits.mean(axis=0) / b1**2
    return fits.mean(axis=0), fits.std(axis=0, ddof=1) / len(fits) ** 0.5, model, left


def main() -> None:
    suite = Suite(__doc__, "halo_q.png", ["matter", "halos"], QUIJOTE)
    options = parse_triangle_flags(suite, "halos")
    if suite.count("halos") == 1:
        suite.parser.error(f"the fit needs at least {options.modes + 3} realizations")
    filters = [TopHat(a) for a in options.radii]
    halos, matter = (measure(suite, kind, filters, spheres=2) for kind in ("halos", "matter"))

    xi = [
        Ensemble(FilteredCorrelation(mesh, edges=[20, 50]) for mesh in suite.meshes(kind))
        for kind in ("halos", "matter")
    ]
    ((_, b1, error),) = linear_bias(*xi).data
    say(f"\nFrom xi between 20 and 50 Mpc/h: b1 = {b1:.3f} +- {error:.3f}")
    say(f"Local Lagrangian bias would have bs2 = {-4 / 7 * (b1 - 1):.2f}")

    figure, axes = panels(len(SIDES), len(filters), sharex=True, sharey="row")
    for n, sides in enumerate(SIDES):
        for filter, Q_h, Q_m, ax in zip(filters, halos[n], matter[n], axes[n], strict=True):
            local = fit_bias(Q_h, Q_m, modes=options.modes)
            (b2, bs2), (e2, es2), tidal, left = fit_tidal(Q_h, Q_m, b1, suite.linear_power)
            say(f"\n{sides} {filter}\n{local}")
            say(f"With b1 from xi: b2 = {b2:.2f} +- {e2:.2f}, bs2 = {bs2:.2f} +- {es2:.2f}")
            say(f"The terms of b2 and bs2 can mimic all but {left:.0%} of the matter's Q")
            curves = {
                rf"no tidal term: $b_1$ = {local.b1:.1f} $\pm$ {local.b1_error:.1f}, "
                rf"$\chi^2$ = {local.chi2:.0f} / {local.dof}": local.model,
                rf"$b_1$ from $\xi$: $b_{{s^2}}$ = {bs2:.1f} $\pm$ {es2:.1f}": tidal,
            }
            cov = Q_m.cov() / len(Q_m) if len(Q_m) > 1 else None
            Q_m.plot(ax, cov=cov, label="matter", color="0.7")
            Q_h.plot(ax, curves, cov=Q_h.cov() / len(Q_h), label="halos", color="C1")
            ax.set_title(f"{sides} Mpc/h, {filter}")
            ax.legend(fontsize="small", loc="upper left")
            ax.label_outer()
    figure.suptitle(
        rf"The mean of {suite.count('halos')} boxes and its error. "
        rf"From $\xi$, $b_1$ = {b1:.2f} $\pm$ {error:.2f}."
    )
    write(figure, options.output)


if __name__ == "__main__":
    main()
