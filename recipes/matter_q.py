"""Does Q of the matter agree with tree-level theory, and must that theory carry the filters?"""

from __future__ import annotations

from support.figures import panels, say, write
from support.suite import QUIJOTE, Suite
from support.triangles import SIDES, measure, parse_triangle_flags

from nbodykit_hermes import Gaussian, TopHat, theory

SAME_VOLUME = 0.643  # a Gaussian's r over that of the top-hat that holds the same mass


def main() -> None:
    suite = Suite(__doc__, "matter_q.png", ["matter"], QUIJOTE)
    options = parse_triangle_flags(suite, "matter")
    filters: list[TopHat | Gaussian] = [TopHat(a) for a in options.radii]
    filters += [Gaussian(round(SAME_VOLUME * a, 2)) for a in options.radii]
    ensembles, power = measure(suite, "matter", filters, spheres=3), suite.linear_power

    figure, axes = panels(len(SIDES), len(filters), sharex=True, sharey="row")
    count = suite.count("matter")
    say(f"\nrms of Q less tree level, and the mean's chi-square in {options.modes} modes")
    for sides, row, row_axes in zip(SIDES, ensembles, axes, strict=True):
        for filter, ensemble, ax in zip(filters, row, row_axes, strict=True):
            models = {
                "filtered": ensemble.predict(power),
                "unfiltered": theory.three_point(power, *sides),
            }
            curves, line = {}, f"{sides} {filter!s:18}"
            for name, model in models.items():
                line += f"{name:>14} {((ensemble.mean['Q'] - model['Q']) ** 2).mean() ** 0.5:.3f}"
                if count > 1:  # one catalog has no covariance
                    chi2, dof = ensemble.chi2(model, modes=options.modes)
                    line, name = f"{line}{chi2:8.1f}", rf"{name}, $\chi^2$ = {chi2:.0f} / {dof}"
                curves[name] = model
            say(line)
            cov = ensemble.cov() / count if count > 1 else None  # that of the mean, as in chi2
            ensemble.plot(ax, curves, cov=cov, label="matter")
            ax.legend(loc="upper left", fontsize="small")
            ax.set_title(f"{sides} Mpc/h, {filter}")
            ax.label_outer()
    if count > 1:
        figure.suptitle(
            rf"The mean of {count} boxes and its error. An exact theory would have $\chi^2$ near "
            f"{options.modes}, the number of modes, but tree level is only the first term of a "
            "series."
        )
    write(figure, options.output)


if __name__ == "__main__":
    main()
