"""What b1 and b2 does Q of the halos give, and does that b1 agree with the one from xi?"""

from __future__ import annotations

from support.figures import panels, say, write
from support.suite import QUIJOTE, Suite
from support.triangles import SIDES, measure, parse_triangle_flags

from nbodykit_hermes import Ensemble, FilteredCorrelation, TopHat, fit_bias, linear_bias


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

    figure, axes = panels(len(SIDES), len(filters), sharex=True, sharey="row")
    for n, sides in enumerate(SIDES):
        for filter, Q_h, Q_m, ax in zip(filters, halos[n], matter[n], axes[n], strict=True):
            local = fit_bias(Q_h, Q_m, modes=options.modes)
            tidal = fit_bias(Q_h, Q_m, modes=options.modes, tidal=True, power=suite.linear_power)
            say(f"\n{sides} {filter}\n{local}\n{tidal}")
            labels = [
                rf"{name}$b_1$ = {fit.b1:.2f} $\pm$ {fit.b1_error:.2f}, $b_2$ = {fit.b2:.2f}"
                for name, fit in (("", local), ("tidal: ", tidal))
            ]
            Q_m.plot(ax, label="matter", color="0.7")
            curves = dict(zip(labels, (local.model, tidal.model), strict=True))
            Q_h.plot(ax, curves, label="halos", color="C1")
            ax.set_title(f"{sides} Mpc/h, {filter}")
            ax.legend(fontsize="small", loc="upper center")
            ax.label_outer()
    figure.suptitle(rf"From $\xi$: $b_1$ = {b1:.2f} $\pm$ {error:.2f}")
    write(figure, options.output)


if __name__ == "__main__":
    main()
